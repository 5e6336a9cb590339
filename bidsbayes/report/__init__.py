"""Figures and templates. A report is made from the output folder alone."""
