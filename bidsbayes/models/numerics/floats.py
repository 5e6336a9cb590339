"""The precision that the models work in."""

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray


def as_floats(values: Array) -> FloatArray:
    """float32 and float64 arrays as they are, and others as float64: products of raw integers would overflow."""
    if values.dtype in (np.float32, np.float64):
        return values
    return values.astype(np.float64)
