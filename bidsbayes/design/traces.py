"""What heartbeats and breathing have in common: cleaning a trace, and a rhythm with its bad stretches."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError

_LEAST_LEVELS = 12


@dataclass(frozen=True)
class Rhythm:
    """Heartbeats or breaths. Times are in seconds from the start of the first volume."""

    kind: str  # pulse wave, ECG, beat marks or belt
    peaks: FloatArray
    bad: FloatArray  # (stretches, 2) starts and ends, in order; the first and the last lie outside the recording
    times: FloatArray
    trace: FloatArray  # filtered, at `times`

    def good(self, times: FloatArray) -> BoolArray:
        return np.searchsorted(self.bad.ravel(), times, side="right") % 2 == 0

    def linear_phase(self, times: FloatArray) -> FloatArray:
        """0 at each peak, rising evenly to 2 pi at the next. The first and last intervals carry on outward."""
        index = np.clip(np.searchsorted(self.peaks, times, side="right") - 1, 0, len(self.peaks) - 2)
        return 2 * np.pi * ((times - self.peaks[index]) / np.diff(self.peaks)[index] % 1)

    def rates(self) -> tuple[FloatArray, FloatArray]:
        """The middle of each good interval, and its rate per minute."""
        middles = (self.peaks[1:] + self.peaks[:-1]) / 2
        good = self.good(middles)
        return middles[good], 60 / np.diff(self.peaks)[good]


def stretches(flags: BoolArray) -> IntArray:
    """(n, 2) first and one-past-last indices of the runs of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def merge(intervals: FloatArray) -> FloatArray:
    """The union of (n, 2) intervals, as disjoint ones in order."""
    starts, ends = intervals[np.argsort(intervals[:, 0])].T
    ends = np.maximum.accumulate(ends)
    fresh = np.append(True, starts[1:] > ends[:-1])
    return np.column_stack([starts[fresh], ends[np.append(fresh[1:], True)]])


def levels(values: FloatArray) -> int:
    """How many distinct values a trace takes, counting no further than matters."""
    for part in (values[:: max(1, len(values) // 5000)], values):
        if (count := len(np.unique(part[np.isfinite(part)]))) >= _LEAST_LEVELS:
            break
    return count


@dataclass(frozen=True)
class Cleaned:
    values: FloatArray
    times: FloatArray
    rate: float
    lost: FloatArray  # (n, 2) stretches that are missing or flat

    def band(self, low: float, high: float) -> FloatArray:
        """Filtered forward and backward, so that nothing is delayed."""
        from scipy.signal import butter, sosfiltfilt

        sections = butter(2, [low, min(high, 0.45 * self.rate)], "bandpass", fs=self.rate, output="sos")
        return sosfiltfilt(
            sections, self.values, padtype="even", padlen=min(len(self.values) - 1, int(3 * self.rate / low))
        )

    def where(self, flags: BoolArray) -> FloatArray:
        return self.times[0] + stretches(flags) / self.rate

    def at_peaks(self, trace: FloatArray, peaks: IntArray) -> FloatArray:
        """Peak times between samples, from the parabola through three of them."""
        before, top, after = trace[peaks - 1], trace[peaks], trace[peaks + 1]
        offset = (before - after) / np.minimum(2 * (before - 2 * top + after), -1e-300)
        return self.times[peaks] + offset.clip(-0.5, 0.5) / self.rate


def clean(values: FloatArray, rate: float, start: float, *, keep_rate: float, gap: float, flat: float) -> Cleaned:
    """Bridge missing samples and average down toward `keep_rate`. Long gaps and flat stretches are lost."""
    if len(values) < 10 * rate:
        raise DataError(f"lasts only {len(values) / rate:.1f} s")
    if (count := levels(values)) < _LEAST_LEVELS:
        raise DataError("is flat" if count < 2 else f"is too coarsely quantised, with {count} levels")
    missing, index = np.isnan(values), np.arange(len(values))
    gaps, still = stretches(missing), stretches(np.diff(values) == 0)
    lost = np.vstack([gaps[np.diff(gaps)[:, 0] > gap * rate], still[np.diff(still)[:, 0] > flat * rate]])
    for first, last in lost:  # a dead sensor's level is far from the signal's, and the step would ring in the filters
        missing[first : last + 1] = True
    if missing.all():
        raise DataError("is flat")
    values = np.interp(index, index[~missing], values[~missing]) if missing.any() else values
    factor = max(1, int(rate // keep_rate))
    values = values[: len(values) // factor * factor].reshape(-1, factor).mean(axis=1)
    times = start + (np.arange(len(values)) * factor + (factor - 1) / 2) / rate
    return Cleaned(values - np.median(values), times, rate / factor, start + lost / rate)


def outside(peaks: FloatArray, first: float, last: float) -> FloatArray:
    """The two stretches before and after a recording that runs from `first` to `last` and has these peaks."""
    if len(peaks) < 4:
        raise DataError("shows no rhythm")
    reach = 1.6 * np.median(np.diff(peaks))
    return np.array([[-np.inf, max(first - 0.5, peaks[0] - reach)], [min(last + 0.5, peaks[-1] + reach), np.inf]])
