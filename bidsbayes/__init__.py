"""Bayesian analysis of fMRI datasets in BIDS format."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"
__all__ = ["first_level", "load", "second_level"]


def __getattr__(name: str) -> Any:
    """The notebook functions are imported when first used, so that the command starts at once."""
    if name in __all__:
        return getattr(import_module("bidsbayes.api"), name)
    raise AttributeError(f"module 'bidsbayes' has no attribute '{name}'")
