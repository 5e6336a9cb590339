"""``--analysis nulls``."""
