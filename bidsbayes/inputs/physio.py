"""BIDS physiological recordings: headerless tables of samples, each file on its own clock."""

import io
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.sidecars import Metadata
from bidsbayes.inputs.tables import MISSING, is_number
from bidsbayes.inputs.text import read_text
from bidsbayes.inputs.timing import Timing
from bidsbayes.parallel import each

# In order of preference: the magnet distorts an ECG more than a pulse wave.
_NAMES = {
    "cardiac": ("cardiac", "pulse", "puls", "ppg", "ppu", "pleth", "card", "ecg", "ekg"),
    "respiratory": ("respiratory", "respiration", "resp", "rsp", "breathing", "belt"),
    "trigger": ("trigger", "triggers", "trig", "scanner_trigger"),
}
_PIECE = 2**22  # bytes parsed at a time
_MAX_BYTES = 512 * 2**20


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
        places = {kind: next((names.index(n) for n in known if n in names), None) for kind, known in _NAMES.items()}
        if places["cardiac"] is None and places["respiratory"] is None:
            return {}
        rate, start = metadata.number("SamplingFrequency"), metadata.number("StartTime")
        if rate is None or start is None:
            raise self._lacks("SamplingFrequency" if rate is None else "StartTime")
        if not 1 <= rate <= 1e5:
            raise metadata.error("SamplingFrequency", f"is {rate:g}. Give it in Hz")
        used = {kind: place for kind, place in places.items() if place is not None}
        columns = _read_samples(self.path, names, list(used.values()))
        traces = {kind: Trace(self.path, values, rate, start) for kind, values in zip(used, columns, strict=True)}
        shift = _trigger_shift(traces.pop("trigger", None), timing, align)
        return {kind: replace(trace, start=start - shift) for kind, trace in traces.items()}

    def _lacks(self, field: str) -> DataError:
        return DataError(f"{self.path} has no {field} in any sidecar. Add it to the recording's .json file.")


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip().strip('"').lower() for cell in re.split(separator, line.strip(" \n"))]


def _find_samples(path: Path, text: str, names: list[str], wanted: Sequence[int]) -> tuple[str, int]:
    """The separator, and how many lines of title or header come before the samples."""
    lines = text[:20_000].split("\n")[:60]
    for skipped, line in enumerate(lines):
        for separator in ("\t", ";", r"\s+", ","):
            cells = _cells(line, separator)
            cells, beyond = cells[: len(names)], cells[len(names) :]
            if len(cells) < len(names) or any(beyond) or not any(cells):
                continue
            if sorted(cells) == sorted(names) and cells != names:
                raise DataError(f"{path} has a header row in another order than its sidecar's Columns. Correct one.")
            if all(is_number(cells[place]) or cells[place] in MISSING for place in wanted):
                return separator, skipped
    raise DataError(
        f"{path} does not hold rows of {len(names)} numbers, for its Columns {listing(names)}. Correct one."
    )


def _read_samples(path: Path, names: list[str], wanted: Sequence[int]) -> list[FloatArray]:
    import pandas as pd

    text = read_text(path, _MAX_BYTES).replace("\u2212", "-")
    separator, skipped = _find_samples(path, text, names, wanted)
    text = text.split("\n", skipped)[-1]
    if separator != "," and "," in text:
        if "." in text:
            raise DataError(f"{path} mixes commas and points in its numbers. Write decimals with a point.")
        text = text.replace(",", ".")
    if separator != r"\s+" and len(names) > 1 and f"\n{separator}" in text:
        text = re.sub(rf"\n[{separator} ]+(?=\n)", "", text)  # a spreadsheet's blank row is not a sample
    spellings = [*itertools.chain.from_iterable((word, word.upper()) for word in MISSING), "NaN", " "]
    raw = text.encode()
    cuts = [0, *(raw.find(b"\n", at) + 1 or len(raw) for at in range(_PIECE, len(raw), _PIECE)), len(raw)]
    options = {"sep": separator, "header": None, "na_values": spellings, "skipinitialspace": True, "low_memory": False}
    try:
        pieces = [raw[first:last] for first, last in itertools.pairwise(cuts)]
        frame = pd.concat(each(lambda piece: pd.read_csv(io.BytesIO(piece), **options), filter(bytes.strip, pieces)))
    except ValueError as error:
        raise DataError(
            f"{path} cannot be read as a table ({str(error).strip()}). Give each row the same number of values."
        ) from None
    columns = []
    for place in wanted:
        column = frame[place] if place in frame else pd.Series([], dtype=float)
        if column.dtype.kind not in "fiub":
            cells = column.astype("string").str.strip()
            column = pd.to_numeric(cells, errors="coerce")
            if len(odd := cells[column.isna() & cells.notna() & ~cells.str.lower().isin(MISSING)]):
                raise DataError(
                    f"{path}, column '{names[place]}': '{odd.iloc[0]}' is not a number. Correct it, or write n/a."
                )
        values = column.to_numpy(np.float64, na_value=np.nan)
        columns.append(np.where(np.isfinite(values), values, np.nan))
    return columns


def _trigger_shift(trigger: Trace | None, timing: Timing, align: str) -> float:
    """By how much the recording's clock is to be put back so that the first volume's trigger falls at 0."""
    if trigger is None or not np.isfinite(trigger.values).any():
        return 0.0
    low, high = np.nanmin(trigger.values), np.nanmax(trigger.values)
    on = trigger.values > (low + high) / 2
    onsets = [np.flatnonzero(level & ~np.append(False, level[:-1])) for level in (on, ~on)]
    edges = onsets[1] if on.mean() > 0.5 and on[0] and on[-1] else onsets[0]  # some triggers rest high
    if low == high or not len(edges):
        return 0.0
    times = trigger.start + edges / trigger.rate
    tolerance = max(0.05, 2 / trigger.rate)
    # Triggers before 0 are right if they belong to discarded volumes, in which case the rest still cover the run.
    end = min(timing.starts[-1], trigger.start + len(on) / trigger.rate - timing.tr)
    covered = times[-1] > end - tolerance or len(times) < len(timing.starts)
    nearest = timing.starts[np.abs(timing.starts - times[0]).argmin()] if trigger.start > 0 else 0.0
    if covered and np.abs(times - nearest).min() <= tolerance:
        return 0.0
    disagreement = (
        f"{trigger.path.name}: StartTime puts the first volume {-trigger.start:.3f} s into the recording, "
        f"and the first trigger is at {edges[0] / trigger.rate:.3f} s."
    )
    if align == "trigger":
        note(f"{disagreement} The trigger is used.")
        return float(times[0])
    warn(f"{disagreement} StartTime is used; --set physio.align=trigger uses the trigger.")
    return 0.0
