"""Columns for drift and for head motion."""

import math

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import UsageError
from bidsbayes.design.arguments import check_order, check_positive, finite_table, rising_times

MOTION_NAMES = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
MOTION_ORDERS = (6,) * 6 + (12,) * 6 + (24,) * 12  # the size of the smallest expansion that holds each column
_MOTION_ENDINGS = ("", "_lag1", "_power2", "_lag1_power2")


def _run_length(starts: FloatArray, tr: float) -> float:
    return starts[-1] - starts[0] + tr


def _fraction(starts: FloatArray, tr: float) -> FloatArray:
    """How far through the run the middle of each volume is."""
    return (starts - starts[0] + tr / 2) / _run_length(starts, tr)


def cosine_drift(starts: FloatArray, tr: float, cutoff: float = 128.0) -> dict[str, FloatArray]:
    """The DCT-II cosines whose periods are `cutoff` and longer.

    Parameters
    ----------
    starts : (volumes,) array
        When each volume begins, in seconds.
    tr : float
        The seconds from one volume to the next.
    cutoff : float
        The shortest period, in seconds.

    Returns
    -------
    dict of (volumes,) arrays
        ``cosine_01``, ``cosine_02`` and so on, of amplitude 1 and without the constant. A short run has none.
    """
    starts = rising_times("starts", starts)
    check_positive("tr", tr, "seconds")
    if cutoff != math.inf:
        check_positive("cutoff", cutoff, "seconds")
    slow_enough = int(2 * _run_length(starts, tr) / cutoff + 1e-9)
    count = min(slow_enough, len(starts) - 1)
    fraction = _fraction(starts, tr)
    return {f"cosine_{order:02d}": np.cos(np.pi * order * fraction) for order in range(1, count + 1)}


def polynomial_drift(starts: FloatArray, tr: float, order: int = 3) -> dict[str, FloatArray]:
    """Legendre polynomials over the run.

    Parameters
    ----------
    starts : (volumes,) array
        When each volume begins, in seconds.
    tr : float
        The seconds from one volume to the next.
    order : int
        The highest degree.

    Returns
    -------
    dict of (volumes,) arrays
        ``polynomial_01`` up to `order`, between -1 and 1 and without the constant.
    """
    starts = rising_times("starts", starts)
    check_positive("tr", tr, "seconds")
    check_order(order)
    values = np.polynomial.legendre.legvander(2 * _fraction(starts, tr) - 1, order)
    return {f"polynomial_{degree:02d}": values[:, degree] for degree in range(1, order + 1)}


def motion_columns(parameters: FloatArray, count: int = 24) -> dict[str, FloatArray]:
    """Friston's expansion of the realignment parameters (Madsen 2009, eq. 4.11).

    Parameters
    ----------
    parameters : (volumes, 6) array
        Translations along x, y and z, then rotations about them, in any units.
    count : {6, 12, 24}
        The parameters alone; with those of the volume before; or with the squares of both too.

    Returns
    -------
    dict of (volumes,) arrays
        ``trans_x`` to ``rot_z``, and the same ending in ``_lag1``, ``_power2`` and ``_lag1_power2``. The parameters
        are centred before they are squared, and the first volume stands in for the one before it.
    """
    parameters = finite_table("parameters", parameters, "volumes", 6)
    if count not in MOTION_ORDERS:
        raise UsageError(f"`count` must be 6, 12 or 24, not {count!r}.")
    mean = parameters.mean(axis=0)
    centred = parameters - mean
    lagged = np.vstack([centred[:1], centred[:-1]])
    values = np.hstack([parameters, lagged + mean, centred**2, lagged**2])
    names = [name + ending for ending in _MOTION_ENDINGS for name in MOTION_NAMES]
    return {names[index]: values[:, index] for index in range(int(count))}
