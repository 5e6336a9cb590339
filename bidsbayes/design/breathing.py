"""Breaths, respiratory phase and respiration volume, from a belt."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.traces import Rhythm, clean, merge, outside


def find_breaths(values: FloatArray, rate: float, start: float = 0.0) -> Rhythm:
    """The breaths of a trace whose first sample is at `start` seconds. A trace that shows none raises `DataError`."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d
    from scipy.signal import find_peaks

    trace = clean(np.asarray(values, np.float64), rate, start, keep_rate=25, gap=1.0, flat=5.0)
    signal, breaths, width = trace.band(0.02, 2.0), trace.band(0.08, 1.0), int(10 * trace.rate)
    depth = maximum_filter1d(breaths, width) - minimum_filter1d(breaths, width)
    typical = np.percentile(depth, 70)
    peaks, _ = find_peaks(breaths, prominence=0.2 * typical, distance=max(1, trace.rate))
    # A belt that has come loose shows next to nothing, or as much above the breathing band as within it.
    silent = maximum_filter1d(depth < 0.08 * typical, width)
    if trace.rate > 5:
        inside, above = (uniform_filter1d(part**2, 2 * width) for part in (breaths, trace.band(1.2, 2.2)))
        silent |= inside < 2.5 * above
    times = trace.at_peaks(breaths, peaks)
    bad = np.vstack([outside(times, start, start + len(values) / rate), trace.lost, trace.where(silent)])
    if not 3 < 60 / np.median(np.diff(times)) < 60:
        raise DataError("shows no breathing")
    return Rhythm("belt", times, merge(bad), trace.times, signal)


def amplitude_phase(breaths: Rhythm, times: FloatArray) -> FloatArray:
    """The phase of Glover, Li and Ress (2000): pi times the share of the run spent lower, signed by the slope."""
    from scipy.ndimage import gaussian_filter1d

    during = breaths.good(breaths.times) & (breaths.times > times.min() - 5) & (breaths.times < times.max() + 5)
    ordered = np.sort(breaths.trace[during])
    slope = gaussian_filter1d(breaths.trace, 0.15 / (breaths.times[1] - breaths.times[0]), order=1, mode="nearest")
    share = np.searchsorted(ordered, np.interp(times, breaths.times, breaths.trace)) / max(len(ordered), 1)
    return np.pi * share * np.where(np.interp(times, breaths.times, slope) < 0, -1, 1)


def volume_per_time(breaths: Rhythm) -> tuple[FloatArray, FloatArray]:
    """The middle of each good breath, and its depth over its length."""
    edges = np.searchsorted(breaths.times, breaths.peaks).clip(max=len(breaths.times) - 1)
    depth = (breaths.trace[edges[1:]] + breaths.trace[edges[:-1]]) / 2 - np.minimum.reduceat(breaths.trace, edges)[:-1]
    middles = (breaths.peaks[1:] + breaths.peaks[:-1]) / 2
    good = breaths.good(middles)
    return middles[good], (depth / np.diff(breaths.peaks))[good]
