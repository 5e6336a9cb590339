"""Bayesian analysis of fMRI datasets in BIDS format."""

__version__ = "0.1.0"
