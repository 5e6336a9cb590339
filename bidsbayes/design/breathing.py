"""Breaths, respiratory phase and respiration volume, from a belt."""

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.arguments import finite_array, recorded_trace
from bidsbayes.design.traces import Cleaned, PerCycle, Rhythm, check_rhythm, clean, merge, outside

_WINDOW = 10  # seconds that hold a whole breath
_SLOPE_SMOOTHING = 0.15  # the sd, in seconds, of the kernel under which the belt rises or falls
_MARGIN = 5  # seconds before and after a run that count toward its amplitudes


def _drowned(trace: Cleaned, breathing: FloatArray, width: int) -> BoolArray:
    """Where there is nearly as much power above the breathing band as within it."""
    from scipy.ndimage import uniform_filter1d

    within = uniform_filter1d(breathing**2, 2 * width)
    above = uniform_filter1d(trace.band(1.2, 2.2) ** 2, 2 * width)
    return within < 2.5 * above


def find_breaths(values: FloatArray, rate: float, start: float = 0.0) -> Rhythm:
    """Find the breaths in a belt's trace, and the stretches in which it is of no use.

    Parameters
    ----------
    values : (samples,) array
        The trace, in any units, with NaN where a sample is missing.
    rate : float
        Samples per second.
    start : float
        The first sample's time, in seconds from the start of the first volume.

    Returns
    -------
    Rhythm
        `peaks` are the ends of the breaths in, in seconds, and `good(times)` tells where they can be trusted.

    Raises
    ------
    DataError
        If the trace is too short, is flat or shows no breathing.
    """
    from scipy.ndimage import maximum_filter1d, minimum_filter1d
    from scipy.signal import find_peaks

    values = recorded_trace(values, rate, start)
    trace = clean(values, rate, start, keep_rate=25, gap=1.0, flat=5.0)
    breathing = trace.band(0.08, 1.0)
    width = int(_WINDOW * trace.rate)
    depth = maximum_filter1d(breathing, width) - minimum_filter1d(breathing, width)
    typical_depth = np.percentile(depth, 70)
    tops, _ = find_peaks(breathing, prominence=0.2 * typical_depth, distance=max(1, trace.rate))
    peaks = trace.at_peaks(breathing, tops)

    # A belt that has come loose shows next to nothing, or only noise.
    loose = maximum_filter1d(depth < 0.08 * typical_depth, width)
    if trace.rate > 5:
        loose |= _drowned(trace, breathing, width)
    end = start + len(values) / rate
    bad = np.vstack([outside(peaks, start, end), trace.lost, trace.where(loose)])

    per_minute = 60 / np.median(np.diff(peaks))
    if not 3 < per_minute < 60:
        raise DataError("shows no breathing")
    return Rhythm(kind="belt", peaks=peaks, bad=merge(bad), times=trace.times, trace=trace.band(0.02, 2.0))


def amplitude_phase(breaths: Rhythm, times: FloatArray) -> FloatArray:
    """The phase of Glover, Li and Ress (2000): pi times the share of the run spent lower, signed by the slope.

    Parameters
    ----------
    breaths : Rhythm
        From `find_breaths`.
    times : array of any shape
        Seconds from the start of the first volume. The amplitudes are ranked over the stretch that they span.

    Returns
    -------
    array of the shape of `times`
        Radians: rising from 0 to pi while breathing in, and from -pi to 0 while breathing out.
    """
    from scipy.ndimage import gaussian_filter1d

    check_rhythm("breaths", breaths, "find_breaths")
    times = finite_array("times", times)
    during = (breaths.times > times.min() - _MARGIN) & (breaths.times < times.max() + _MARGIN)
    ordered = np.sort(breaths.trace[during & breaths.good(breaths.times)])
    amplitude = np.interp(times, breaths.times, breaths.trace)
    share_lower = np.searchsorted(ordered, amplitude) / max(len(ordered), 1)

    spacing = breaths.times[1] - breaths.times[0]
    slope = gaussian_filter1d(breaths.trace, _SLOPE_SMOOTHING / spacing, order=1, mode="nearest")
    falling = np.interp(times, breaths.times, slope) < 0
    return np.pi * share_lower * np.where(falling, -1, 1)


def volume_per_time(breaths: Rhythm) -> PerCycle:
    """The depth of each good breath over its length."""
    at_peaks = np.searchsorted(breaths.times, breaths.peaks).clip(max=len(breaths.times) - 1)
    tops = breaths.trace[at_peaks]
    troughs = np.minimum.reduceat(breaths.trace, at_peaks)[:-1]
    depth = (tops[1:] + tops[:-1]) / 2 - troughs
    return breaths.per_good_cycle(depth / np.diff(breaths.peaks))
