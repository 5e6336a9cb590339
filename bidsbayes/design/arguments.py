"""Checks of what a caller hands to the public functions. Bad arrays raise `DataError`, bad settings `UsageError`."""

import math
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from bidsbayes.common.arrays import Array, BoolArray, FloatArray
from bidsbayes.common.errors import DataError, UsageError


def _numbers(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"`{name}` must be an array of numbers, with rows of one length.") from None
    if array.dtype.kind not in "biuf":
        raise DataError(f"`{name}` must hold real numbers, not values of type {array.dtype}.")
    return array


def finite_array(name: str, values: ArrayLike) -> FloatArray:
    """An array of any shape that holds at least one number, and neither NaN nor infinity."""
    array = _numbers(name, values)
    if not array.size:
        raise DataError(f"`{name}` is empty.")
    if not np.isfinite(array).all():
        raise DataError(f"`{name}` holds NaN or infinity. Fill those values in, or leave them out.")
    return array


def finite_table(name: str, values: ArrayLike, rows: str, width: int) -> FloatArray:
    """A finite array of `width` columns, with a row for each of `rows`."""
    array = finite_array(name, values)
    if array.ndim != 2 or array.shape[1] != width:
        raise DataError(f"`{name}` must have the shape ({rows}, {width}), not {array.shape}.")
    return array


def event_table(events: ArrayLike) -> FloatArray:
    """(events, 3) onsets, durations and amplitudes, of which there may be none."""
    if not _numbers("events", events).size:
        return np.empty((0, 3))
    table = finite_table("events", events, "events", 3)
    if np.any(table[:, 1] < 0):
        raise DataError("`events` has a negative duration. Its columns are onset, duration and amplitude.")
    return table


def rising_times(name: str, values: ArrayLike) -> FloatArray:
    """(volumes,) times, each later than the one before."""
    times = finite_array(name, values)
    if times.ndim != 1:
        raise DataError(f"`{name}` must have the shape (volumes,), not {times.shape}.")
    if np.any(times[1:] <= times[:-1]):
        raise DataError(f"`{name}` must rise from each volume to the next.")
    return times


def recorded_trace(values: ArrayLike, rate: float, start: float) -> FloatArray:
    """(samples,) of a recording as float64, in which NaN marks a missing sample."""
    check_positive("rate", rate, "Hz")
    if not isinstance(start, Real) or not math.isfinite(start):
        raise UsageError(f"`start` must be a number of seconds, not {start!r}.")
    trace = _numbers("values", values)
    if trace.ndim != 1:
        raise DataError(f"`values` must have the shape (samples,), not {trace.shape}.")
    if np.isinf(trace).any():
        raise DataError("`values` holds infinity. Mark a missing sample with NaN.")
    return trace.astype(np.float64, copy=False)


def good_flags(good: ArrayLike, phase: FloatArray) -> BoolArray:
    """A flag for each value of a phase."""
    flags = _numbers("good", good)
    if flags.shape != phase.shape:
        raise DataError(f"`good` must have the phase's shape, {phase.shape}, not {flags.shape}.")
    if not np.isin(flags, (0, 1)).all():
        raise DataError("`good` must hold only True and False.")
    return flags


def check_positive(name: str, value: float, unit: str) -> None:
    if not isinstance(value, Real) or not 0 < value < math.inf:
        raise UsageError(f"`{name}` must be a positive number of {unit}, not {value!r}.")


def check_order(order: int) -> None:
    if not isinstance(order, Integral) or order < 0:
        raise UsageError(f"`order` must be a whole number, 0 or more, not {order!r}.")
