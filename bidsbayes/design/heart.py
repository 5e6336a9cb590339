"""Finds heartbeats in a pulse wave, an ECG or a column of beat marks, and the stretches that are bad."""

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.traces import Cleaned, Rhythm, clean, levels, merge, outside, stretches

_SHORTEST = 0.27  # seconds between beats


def _windows(values: FloatArray, rate: float) -> FloatArray:
    """Pieces of two seconds, each of which holds a beat."""
    size = int(2 * rate)
    return values[: len(values) // size * size].reshape(-1, size)


def _beat_signal(trace: Cleaned) -> tuple[str, FloatArray]:
    """The kind of trace, and the band of it in which each beat is one upward peak."""
    kind, signal = "pulse wave", trace.band(0.5, 8)
    if trace.rate >= 40:
        fast = trace.band(8, 30)
        pieces = _windows(fast, trace.rate)
        height = np.abs(pieces).max(axis=1)
        # An ECG's sharp complex stands far above the rest of this band, and is not small beside the slow waves.
        sharp = np.median(height / (np.median(np.abs(pieces), axis=1) + 1e-300)) > 7
        if sharp and np.median(height) > 0.35 * np.median(np.abs(_windows(signal, trace.rate)).max(axis=1)):
            kind, signal = "ECG", fast
    pieces = _windows(signal, trace.rate)
    inverted = np.median(-pieces.min(axis=1)) > (1 if kind == "ECG" else 1.3) * np.median(pieces.max(axis=1))
    return kind, -signal if inverted else signal


def _unlike_a_beat(signal: FloatArray, peaks: IntArray, reach: int) -> BoolArray:
    """Peaks in a neighbourhood whose shapes do not match the typical beat, as when the sensor is off."""
    from scipy.ndimage import median_filter

    shapes = signal[np.clip(peaks[:, None] + np.arange(-reach, reach + 1), 0, len(signal) - 1)]
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    template = np.median(shapes, axis=0)
    return median_filter(shapes @ template / (np.linalg.norm(template) + 1e-300), 7, mode="mirror") < 0.7


def _detect(trace: Cleaned, signal: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Beat times, and which of them are doubtful."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d
    from scipy.signal import find_peaks

    envelope = minimum_filter1d(maximum_filter1d(signal, int(2.8 * trace.rate)), int(0.8 * trace.rate))
    height, tops = np.zeros(len(signal)), find_peaks(signal)[0]
    height[tops] = signal[tops] / np.maximum(envelope[tops], 0.02 * np.percentile(envelope, 75) + 1e-300)
    clear, _ = find_peaks(height, height=0.65, distance=max(1, _SHORTEST * trace.rate))
    if len(clear) < 4:
        raise DataError("shows no heartbeat")
    period = np.median(np.diff(clear))
    peaks, _ = find_peaks(height, height=0.4, distance=max(1, _SHORTEST * trace.rate, 0.5 * period))
    weak = signal[peaks] < 0.05 * np.percentile(signal[peaks], 75)
    return trace.at_peaks(signal, peaks), weak | _unlike_a_beat(signal, peaks, max(2, int(0.45 * period)))


def _typical_intervals(beats: FloatArray) -> FloatArray:
    from scipy.ndimage import median_filter

    return median_filter(np.diff(beats), 15, mode="mirror")


def _without_doubles(beats: FloatArray) -> BoolArray:
    """False for a beat that splits one ordinary interval in two."""
    keep, typical = np.ones(len(beats), bool), _typical_intervals(beats)
    for index in np.flatnonzero(beats[2:] - beats[:-2] < 1.25 * typical[1:]) + 1:
        before, after = (abs(beats[i] - beats[index - 1] - typical[index]) for i in (index, index + 1))
        keep[index] = not keep[index - 1] or before < after
    return keep


def find_beats(values: FloatArray, rate: float, start: float = 0.0) -> Rhythm:
    """The heartbeats of a trace that begins at `start` seconds. A trace that shows none raises `DataError`."""
    values, end = np.asarray(values, np.float64), start + len(values) / rate
    if 2 <= levels(values) <= 3 and np.mean(values > np.nanmin(values)) < 0.35:
        marks = values > np.nanmin(values)
        beats = start + stretches(marks)[:, 0] / rate
        beats = beats[np.diff(beats, prepend=-np.inf) > 0.1]
        kind, doubtful, lost = "beat marks", np.zeros(len(beats), bool), np.empty((0, 2))
        times, signal = np.add.outer(beats, [-0.02, 0, 0.02]).ravel(), np.tile([0.0, 1, 0], len(beats))
    else:
        if rate < 8:
            raise DataError(f"is sampled at {rate:g} Hz, too slowly to time a heartbeat")
        trace = clean(values, rate, start, keep_rate=125, gap=0.3, flat=1.5)
        kind, signal = _beat_signal(trace)
        (beats, doubtful), times, lost = _detect(trace, signal), trace.times, trace.lost
    beyond = outside(beats, start, end)
    keep = _without_doubles(beats)
    beats, doubtful = beats[keep], doubtful[keep]
    intervals = np.diff(beats)
    ratio = intervals / _typical_intervals(beats)
    wrong = (ratio > 1.6) | (ratio < 0.5) | (intervals > 2.4) | (intervals < _SHORTEST) | doubtful[1:] | doubtful[:-1]
    for first, last in lost:
        wrong |= (beats[1:] > first) & (beats[:-1] < last)
    bad = np.vstack([beyond, lost, np.column_stack([beats[:-1], beats[1:]])[wrong]])
    return Rhythm(kind, beats, merge(bad), times, signal)
