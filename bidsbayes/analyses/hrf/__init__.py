"""``--analysis hrf``."""
