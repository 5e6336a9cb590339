"""Columns for drift and for head motion."""

import numpy as np

from bidsbayes.common.arrays import FloatArray

MOTION_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
MOTION_ORDERS = (6,) * 6 + (12,) * 6 + (24,) * 12  # the size of the smallest expansion that holds each column
MOTION_ENDINGS = ("", "_lag1", "_power2", "_lag1_power2")


def _fraction(starts: FloatArray, tr: float) -> FloatArray:
    """How far through the run the middle of each volume is."""
    return (starts - starts[0] + tr / 2) / (starts[-1] - starts[0] + tr)


def cosine_drift(starts: FloatArray, tr: float, cutoff: float = 128.0) -> dict[str, FloatArray]:
    """The DCT-II cosines with periods of `cutoff` seconds and longer, for volumes that begin at `starts`."""
    count = min(int(2 * (starts[-1] - starts[0] + tr) / cutoff + 1e-9), len(starts) - 1)
    return {f"cosine_{order:02d}": np.cos(np.pi * order * _fraction(starts, tr)) for order in range(1, count + 1)}


def polynomial_drift(starts: FloatArray, tr: float, order: int = 3) -> dict[str, FloatArray]:
    """Legendre polynomials of degree 1 to `order`."""
    values = np.polynomial.legendre.legvander(2 * _fraction(starts, tr) - 1, order)
    return {f"polynomial_{degree:02d}": values[:, degree] for degree in range(1, order + 1)}


def motion_columns(parameters: FloatArray, count: int = 24) -> dict[str, FloatArray]:
    """The first 6, 12 or 24 of: the (volumes, 6) parameters, those of the volume before, and the squares of both.

    This is Friston's expansion (Madsen 2009, eq. 4.11). The parameters are centred before they are squared.
    """
    centred = parameters - parameters.mean(axis=0)
    lagged = np.vstack([centred[:1], centred[:-1]])
    values = np.hstack([parameters, lagged + parameters.mean(axis=0), centred**2, lagged**2])
    names = [name + ending for ending in MOTION_ENDINGS for name in MOTION_NAMES]
    return dict(zip(names[:count], values.T, strict=False))
