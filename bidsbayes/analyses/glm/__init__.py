"""``--analysis glm``."""
