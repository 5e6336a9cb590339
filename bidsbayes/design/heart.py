"""Finds heartbeats in a pulse wave, an ECG or a column of beat marks, and the stretches that are bad."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.arguments import recorded_trace
from bidsbayes.design.traces import TINY, Cleaned, Rhythm, clean, levels, merge, outside, pieces_of, stretches

_SHORTEST = 0.27  # seconds between beats
_LONGEST = 2.4
_LEAST_RATE = 8  # Hz
_LEAST_ECG_RATE = 40


@dataclass(frozen=True)
class _Candidates:
    """Beats as they are first found, before their intervals are judged."""

    kind: str
    beats: FloatArray
    doubtful: BoolArray  # for each beat
    lost: FloatArray  # (n, 2) stretches that are missing or flat
    times: FloatArray
    signal: FloatArray  # at `times`, with one upward peak for each beat


def _windows(values: FloatArray, rate: float) -> FloatArray:
    """Pieces of two seconds, each of which holds a beat."""
    return pieces_of(values, int(2 * rate))


def _is_ecg(fast: FloatArray, slow: FloatArray, rate: float) -> bool:
    """An ECG's sharp complex stands far above the rest of the fast band, and is not small beside the slow waves."""
    sizes = np.abs(_windows(fast, rate))
    heights = sizes.max(axis=1)
    sharpness = np.median(heights / (np.median(sizes, axis=1) + TINY))
    slow_heights = np.abs(_windows(slow, rate)).max(axis=1)
    return bool(sharpness > 7 and np.median(heights) > 0.35 * np.median(slow_heights))


def _upright(signal: FloatArray, rate: float, margin: float) -> FloatArray:
    """The signal, turned over if its troughs are more than `margin` times as deep as its peaks are high."""
    pieces = _windows(signal, rate)
    depth = np.median(-pieces.min(axis=1))
    height = np.median(pieces.max(axis=1))
    return -signal if depth > margin * height else signal


def _beat_signal(trace: Cleaned) -> tuple[str, FloatArray]:
    """The kind of trace, and the band of it in which each beat is one upward peak."""
    slow = trace.band(0.5, 8)
    if trace.rate >= _LEAST_ECG_RATE:
        fast = trace.band(8, 30)
        if _is_ecg(fast, slow, trace.rate):
            return "ECG", _upright(fast, trace.rate, margin=1)
    return "pulse wave", _upright(slow, trace.rate, margin=1.3)


def _unlike_a_beat(signal: FloatArray, peaks: IntArray, reach: int) -> BoolArray:
    """Peaks in a neighbourhood whose shapes do not match the typical beat, as when the sensor is off."""
    from scipy.ndimage import median_filter

    around = peaks[:, None] + np.arange(-reach, reach + 1)
    shapes = signal[np.clip(around, 0, len(signal) - 1)]
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + TINY
    template = np.median(shapes, axis=0)
    correlation = shapes @ template / (np.linalg.norm(template) + TINY)
    return median_filter(correlation, 7, mode="mirror") < 0.7


def _relative_heights(signal: FloatArray, rate: float) -> FloatArray:
    """At each local maximum, its height over that of the beats around it; 0 elsewhere."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d
    from scipy.signal import find_peaks

    envelope = minimum_filter1d(maximum_filter1d(signal, int(2.8 * rate)), int(0.8 * rate))
    floor = 0.02 * np.percentile(envelope, 75) + TINY
    tops, _ = find_peaks(signal)
    heights = np.zeros(len(signal))
    heights[tops] = signal[tops] / np.maximum(envelope[tops], floor)
    return heights


def _from_waveform(values: FloatArray, rate: float, start: float) -> _Candidates:
    """The clear peaks give the period, which then lets fainter ones be told from a beat's second wave."""
    from scipy.signal import find_peaks

    if rate < _LEAST_RATE:
        raise DataError(f"is sampled at {rate:g} Hz, too slowly to time a heartbeat")
    trace = clean(values, rate, start, keep_rate=125, gap=0.3, flat=1.5)
    kind, signal = _beat_signal(trace)
    heights = _relative_heights(signal, trace.rate)
    least_distance = max(1, _SHORTEST * trace.rate)
    clear, _ = find_peaks(heights, height=0.65, distance=least_distance)
    if len(clear) < 4:
        raise DataError("shows no heartbeat")
    period = np.median(np.diff(clear))
    peaks, _ = find_peaks(heights, height=0.4, distance=max(least_distance, 0.5 * period))
    weak = signal[peaks] < 0.05 * np.percentile(signal[peaks], 75)
    misshapen = _unlike_a_beat(signal, peaks, reach=max(2, int(0.45 * period)))
    return _Candidates(
        kind=kind,
        beats=trace.at_peaks(signal, peaks),
        doubtful=weak | misshapen,
        lost=trace.lost,
        times=trace.times,
        signal=signal,
    )


def _holds_marks(values: FloatArray) -> bool:
    """Whether a trace rests at one level, and leaves it briefly for one or two others."""
    return 2 <= levels(values) <= 3 and bool(np.mean(values > np.nanmin(values)) < 0.35)


def _from_marks(values: FloatArray, rate: float, start: float) -> _Candidates:
    onsets = start + stretches(values > np.nanmin(values))[:, 0] / rate
    beats = onsets[np.diff(onsets, prepend=-np.inf) > 0.1]
    # The signal is only drawn, so a narrow spike stands for each mark.
    return _Candidates(
        kind="beat marks",
        beats=beats,
        doubtful=np.zeros(len(beats), bool),
        lost=np.empty((0, 2)),
        times=np.add.outer(beats, [-0.02, 0, 0.02]).ravel(),
        signal=np.tile([0.0, 1, 0], len(beats)),
    )


def _typical_intervals(beats: FloatArray) -> FloatArray:
    from scipy.ndimage import median_filter

    return median_filter(np.diff(beats), 15, mode="mirror")


def _without_doubles(beats: FloatArray) -> BoolArray:
    """False for a beat that splits one ordinary interval in two."""
    keep = np.ones(len(beats), bool)
    typical = _typical_intervals(beats)
    crowded = np.flatnonzero(beats[2:] - beats[:-2] < 1.25 * typical[1:]) + 1
    for index in crowded:
        own_misfit = abs(beats[index] - beats[index - 1] - typical[index])
        next_misfit = abs(beats[index + 1] - beats[index - 1] - typical[index])
        keep[index] = not keep[index - 1] or own_misfit < next_misfit
    return keep


def _bad_intervals(beats: FloatArray, doubtful: BoolArray, lost: FloatArray) -> FloatArray:
    """(n, 2) pairs of successive beats between which the phase cannot be trusted."""
    intervals = np.diff(beats)
    ratio = intervals / _typical_intervals(beats)
    irregular = (ratio > 1.6) | (ratio < 0.5)
    impossible = (intervals > _LONGEST) | (intervals < _SHORTEST)
    bad = irregular | impossible | doubtful[1:] | doubtful[:-1]
    for first, last in lost:
        bad |= (beats[1:] > first) & (beats[:-1] < last)
    return np.column_stack([beats[:-1], beats[1:]])[bad]


def find_beats(values: FloatArray, rate: float, start: float = 0.0) -> Rhythm:
    """Find the heartbeats in a trace, and the stretches in which it is of no use.

    Parameters
    ----------
    values : (samples,) array
        A pulse wave or an ECG, either way up, or a column that marks each beat. NaN is a missing sample.
    rate : float
        Samples per second.
    start : float
        The first sample's time, in seconds from the start of the first volume.

    Returns
    -------
    Rhythm
        `peaks` are the beats in seconds, `linear_phase(times)` is the cardiac phase in radians, and `good(times)`
        tells where they can be trusted.

    Raises
    ------
    DataError
        If the trace is too short, too slowly sampled, flat or without a heartbeat.
    """
    values = recorded_trace(values, rate, start)
    find = _from_marks if _holds_marks(values) else _from_waveform
    found = find(values, rate, start)
    beyond = outside(found.beats, start, start + len(values) / rate)
    keep = _without_doubles(found.beats)
    beats = found.beats[keep]
    bad = np.vstack([beyond, found.lost, _bad_intervals(beats, found.doubtful[keep], found.lost)])
    return Rhythm(kind=found.kind, peaks=beats, bad=merge(bad), times=found.times, trace=found.signal)
