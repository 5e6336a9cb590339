"""``--analysis evidence``."""
