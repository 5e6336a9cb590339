"""The two k-means classes of a probability map."""

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray


def two_classes(values: FloatArray) -> BoolArray:
    """The upper class of the best two-means split. In one dimension every cut can be tried."""
    ordered = np.sort(values).astype(np.float64)
    if ordered[0] == ordered[-1]:
        return np.zeros(len(values), bool)
    below = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (len(ordered) - below))
    return values > ordered[np.argmax(between)]
