"""What heartbeats and breathing have in common: cleaning a trace, and a rhythm with its bad stretches."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError

TINY = 1e-300  # keeps a divisor away from 0
_LEAST_LEVELS = 12
_LEAST_SECONDS = 10


class PerCycle(NamedTuple):
    """A measure of each good beat or breath."""

    times: FloatArray  # the middle of each cycle
    values: FloatArray


@dataclass(frozen=True)
class Rhythm:
    """Heartbeats or breaths. Times are in seconds from the start of the first volume."""

    kind: str  # pulse wave, ECG, beat marks or belt
    peaks: FloatArray
    bad: FloatArray  # (stretches, 2) starts and ends, in order; the first and the last lie outside the recording
    times: FloatArray
    trace: FloatArray  # filtered, at `times`

    def good(self, times: FloatArray) -> BoolArray:
        """Whether each time lies outside every bad stretch."""
        edges_passed = np.searchsorted(self.bad.ravel(), times, side="right")
        return edges_passed % 2 == 0

    def linear_phase(self, times: FloatArray) -> FloatArray:
        """0 at each peak, rising evenly to 2 pi at the next. The first and last intervals carry on outward."""
        latest = np.searchsorted(self.peaks, times, side="right") - 1
        latest = np.clip(latest, 0, len(self.peaks) - 2)
        cycles = (times - self.peaks[latest]) / np.diff(self.peaks)[latest]
        return 2 * np.pi * (cycles % 1)

    def per_good_cycle(self, values: FloatArray) -> PerCycle:
        """Of a value for each interval between peaks, those of the good intervals."""
        middles = (self.peaks[1:] + self.peaks[:-1]) / 2
        good = self.good(middles)
        return PerCycle(middles[good], values[good])

    def rates(self) -> PerCycle:
        """The rate per minute of each good interval."""
        return self.per_good_cycle(60 / np.diff(self.peaks))


def stretches(flags: BoolArray) -> IntArray:
    """(n, 2) first and one-past-last indices of the runs of True."""
    changes = np.diff(flags, prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2)


def _long_stretches(flags: BoolArray, samples: float) -> IntArray:
    found = stretches(flags)
    lengths = found[:, 1] - found[:, 0]
    return found[lengths > samples]


def merge(intervals: FloatArray) -> FloatArray:
    """The union of (n, 2) intervals, as disjoint ones in order."""
    starts, ends = intervals[np.argsort(intervals[:, 0])].T
    ends = np.maximum.accumulate(ends)
    opens = np.append(True, starts[1:] > ends[:-1])
    closes = np.append(opens[1:], True)
    return np.column_stack([starts[opens], ends[closes]])


def _count_distinct(values: FloatArray) -> int:
    return len(np.unique(values[np.isfinite(values)]))


def levels(values: FloatArray) -> int:
    """How many distinct values a trace takes, counting no further than matters."""
    step = max(1, len(values) // 5000)
    in_sample = _count_distinct(values[::step])
    return in_sample if in_sample >= _LEAST_LEVELS else _count_distinct(values)


@dataclass(frozen=True)
class Cleaned:
    """A trace without gaps, about 0, at a rate that is cheap to filter."""

    values: FloatArray
    times: FloatArray
    rate: float
    lost: FloatArray  # (n, 2) stretches that are missing or flat

    def band(self, low: float, high: float) -> FloatArray:
        """Filtered forward and backward, so that nothing is delayed. The edges are in Hz."""
        from scipy.signal import butter, sosfiltfilt

        high = min(high, 0.45 * self.rate)
        sections = butter(2, [low, high], "bandpass", fs=self.rate, output="sos")
        padding = min(len(self.values) - 1, int(3 * self.rate / low))
        return sosfiltfilt(sections, self.values, padtype="even", padlen=padding)

    def where(self, flags: BoolArray) -> FloatArray:
        """(n, 2) start and end times of the stretches that are flagged."""
        return self.times[0] + stretches(flags) / self.rate

    def at_peaks(self, trace: FloatArray, peaks: IntArray) -> FloatArray:
        """Peak times between samples, from the parabola through three of them."""
        before = trace[peaks - 1]
        after = trace[peaks + 1]
        curvature = before - 2 * trace[peaks] + after
        offset = (before - after) / np.minimum(2 * curvature, -TINY)
        return self.times[peaks] + offset.clip(-0.5, 0.5) / self.rate


def _check_usable(values: FloatArray, rate: float) -> None:
    if len(values) < _LEAST_SECONDS * rate:
        raise DataError(f"lasts only {len(values) / rate:.1f} s")
    count = levels(values)
    if count < 2:
        raise DataError("is flat")
    if count < _LEAST_LEVELS:
        raise DataError(f"is too coarsely quantised, with {count} levels")


def _bridged(values: FloatArray, lost: IntArray) -> FloatArray:
    """A trace with straight lines across its missing samples and its (n, 2) lost stretches."""
    missing = np.isnan(values)
    for first, last in lost:  # a dead sensor's level is far from the signal's, and the step would ring in the filters
        missing[first : last + 1] = True
    if missing.all():
        raise DataError("is flat")
    if not missing.any():
        return values
    index = np.arange(len(values))
    return np.interp(index, index[~missing], values[~missing])


def pieces_of(values: FloatArray, size: int) -> FloatArray:
    """(pieces, size) consecutive samples, without those left over at the end."""
    return values[: len(values) // size * size].reshape(-1, size)


def clean(values: FloatArray, rate: float, start: float, *, keep_rate: float, gap: float, flat: float) -> Cleaned:
    """Bridge missing samples and average down toward `keep_rate`.

    Gaps longer than `gap` seconds are lost, and so are stretches that stay level for longer than `flat` seconds.
    """
    _check_usable(values, rate)
    gaps = _long_stretches(np.isnan(values), gap * rate)
    level = _long_stretches(np.diff(values) == 0, flat * rate)
    lost = np.vstack([gaps, level])
    factor = max(1, int(rate // keep_rate))
    averaged = pieces_of(_bridged(values, lost), factor).mean(axis=1)
    middles = np.arange(len(averaged)) * factor + (factor - 1) / 2
    return Cleaned(
        values=averaged - np.median(averaged),
        times=start + middles / rate,
        rate=rate / factor,
        lost=start + lost / rate,
    )


def outside(peaks: FloatArray, first: float, last: float) -> FloatArray:
    """The two stretches before and after a recording that runs from `first` to `last` and has these peaks."""
    if len(peaks) < 4:
        raise DataError("shows no rhythm")
    reach = 1.6 * np.median(np.diff(peaks))
    begins = max(first - 0.5, peaks[0] - reach)
    ends = min(last + 0.5, peaks[-1] + reach)
    return np.array([[-np.inf, begins], [ends, np.inf]])


def check_rhythm(name: str, rhythm: Rhythm, finder: str) -> None:
    """Refuse a raw trace where the result of the function `finder` belongs."""
    if not isinstance(rhythm, Rhythm):
        raise DataError(f"`{name}` must be what `{finder}` returns, not a {type(rhythm).__name__}.")
