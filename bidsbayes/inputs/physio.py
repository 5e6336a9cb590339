"""BIDS physiological recordings: headerless tables of samples, each file on its own clock."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.samples import read_samples
from bidsbayes.inputs.sidecars import Metadata
from bidsbayes.inputs.timing import Timing

# In order of preference: the magnet distorts an ECG more than a pulse wave.
_NAMES = {
    "cardiac": ("cardiac", "pulse", "puls", "ppg", "ppu", "pleth", "card", "ecg", "ekg"),
    "respiratory": ("respiratory", "respiration", "resp", "rsp", "breathing", "belt"),
    "trigger": ("trigger", "triggers", "trig", "scanner_trigger"),
}
_OF_THE_EYES = re.compile("pupil|gaze|eye|coordinate")
_TRIGGER = re.compile(r"(?<![a-z])(trig|ttl|scanner(?![a-z]))")  # anywhere in a name, as in "MR TRIGGER - HLT100C"
_OF_THE_BODY = re.compile("card|puls|ecg|ekg|ppg|resp|breath|stim")  # whose triggers are not the scanner's
_DERIVED = re.compile("rate|phase|trig|peak|beat|rvt|hrv|ox|volume|variab")  # columns that were computed from a trace


@dataclass(frozen=True)
class Trace:
    path: Path
    values: FloatArray  # NaN where a sample is missing
    rate: float  # Hz
    start: float  # the first sample's time, in seconds from the start of the first volume


@dataclass(frozen=True)
class Recording:
    path: Path
    sidecars: tuple[Path, ...]

    def read(self, timing: Timing, align: str = "start_time") -> dict[str, Trace]:
        """Its ``cardiac`` and ``respiratory`` traces, where it has them."""
        metadata = Metadata(self.sidecars)
        if str(metadata.get("PhysioType", "generic")).lower() == "eyetrack":
            return {}
        names = metadata.get("Columns")
        if not isinstance(names, list):
            raise self._lacks("Columns")
        names = [str(name).strip().lower() for name in names]
        places = _places(names)
        if "cardiac" not in places and "respiratory" not in places:
            _tell_of_unknown(self.path, names)
            return {}
        rate = metadata.number("SamplingFrequency")
        start = metadata.number("StartTime")
        if rate is None:
            raise self._lacks("SamplingFrequency")
        if start is None:
            raise self._lacks("StartTime")
        if not 1 <= rate <= 1e5:
            raise metadata.error("SamplingFrequency", f"is {rate:g}. Give it in Hz")
        columns = read_samples(self.path, names, places)
        if align == "trigger" and "trigger" not in columns:
            warn(f"{self.path.name} has no trigger among {listing(names)}, so StartTime is used despite physio.align.")
        if "trigger" in columns:
            trigger = Trace(self.path, columns.pop("trigger"), rate, start)
            start -= _trigger_shift(trigger, timing, align)
        return {kind: Trace(self.path, values, rate, start) for kind, values in columns.items()}

    def _lacks(self, field: str) -> DataError:
        return DataError(f"{self.path} has no {field} in any sidecar. Add it to the recording's .json file.")


def _tell_of_unknown(path: Path, names: Sequence[str]) -> None:
    """Warn of a recording without a pulse or a belt, unless it is plainly of the eyes or of triggers alone."""
    if any(map(_OF_THE_EYES.search, names)) or set(names) <= {"time", *_NAMES["trigger"]}:
        return
    accepted = listing([*_NAMES["cardiac"], *_NAMES["respiratory"]], most=20)
    warn(
        f"{path.name} is not used, because none of its columns ({listing(names)}) is a pulse or a belt by name. "
        f"These names are: {accepted}."
    )


def _places(names: Sequence[str]) -> dict[str, int]:
    """The column of each kind of trace that a recording has, by its whole name or else by the letters that start it.

    The second finds those named by their amplifier or with their unit, such as ``ppg100c`` and ``resp (v)``.
    """
    starts = [re.split("[^a-z]", name)[0] for name in names]
    places = {}
    for kind, spellings in _NAMES.items():
        exact = [names.index(name) for name in spellings if name in names]
        loose = [index for name in spellings for index, start in enumerate(starts) if start == name]
        if found := exact or [index for index in loose if not _DERIVED.search(names[index])]:
            places[kind] = found[0]
    triggers = [index for index, name in enumerate(names) if _TRIGGER.search(name) and not _OF_THE_BODY.search(name)]
    if triggers:
        places.setdefault("trigger", triggers[0])
    return places


def _onsets(flags: BoolArray) -> IntArray:
    before = np.append(False, flags[:-1])
    return np.flatnonzero(flags & ~before)


def _pulses(values: FloatArray) -> IntArray:
    """The sample at which each pulse of a trigger begins."""
    if not np.isfinite(values).any():
        return np.empty(0, int)
    is_high = values > (np.nanmin(values) + np.nanmax(values)) / 2
    rests_high = is_high.mean() > 0.5 and is_high[0] and is_high[-1]
    return _onsets(~is_high if rests_high else is_high)


def _agrees_with_start_time(trigger: Trace, pulse_times: FloatArray, timing: Timing) -> bool:
    tolerance = max(0.05, 2 / trigger.rate)
    recording_end = trigger.start + len(trigger.values) / trigger.rate
    last_expected = min(timing.starts[-1], recording_end - timing.tr)
    # Triggers before 0 are right if they belong to discarded volumes, in which case the rest still cover the run.
    covered = pulse_times[-1] > last_expected - tolerance or len(pulse_times) < len(timing.starts)
    first_expected = 0.0
    if trigger.start > 0:  # a recording that began late has missed the first volumes
        first_expected = timing.starts[np.abs(timing.starts - pulse_times[0]).argmin()]
    return bool(covered and np.abs(pulse_times - first_expected).min() <= tolerance)


def _trigger_shift(trigger: Trace, timing: Timing, align: str) -> float:
    """By how much the recording's clock is to be put back so that the first volume's trigger falls at 0."""
    into_recording = _pulses(trigger.values) / trigger.rate
    times = trigger.start + into_recording
    if not len(times) or _agrees_with_start_time(trigger, times, timing):
        return 0.0
    disagreement = (
        f"{trigger.path.name}: StartTime puts the first volume {-trigger.start:.3f} s into the recording, "
        f"and the first trigger is at {into_recording[0]:.3f} s."
    )
    if align == "trigger":
        note(f"{disagreement} The trigger is used.")
        return float(times[0])
    warn(f"{disagreement} StartTime is used; --set physio.align=trigger uses the trigger.")
    return 0.0
