"""One module for each ``--analysis``: its settings, and how a run becomes named maps and tables."""
