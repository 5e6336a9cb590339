"""A run's events, by condition."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array, BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.tables import NO_NAME, Table, one_spelling, read_table

DEFAULT_CONDITION = "event"
_LONGEST_RESPONSE = 60  # seconds; an event that ends earlier than this before the run leaves no trace


@dataclass(frozen=True)
class Events:
    """The rows of an events file that have an onset. Times are in seconds from the start of the first volume."""

    table: Table
    rows: BoolArray
    onsets: FloatArray
    durations: FloatArray

    def conditions(self, column: str) -> dict[str, FloatArray]:
        """For each condition in alphabetical order, an (events, 3) array of onset, duration and amplitude."""
        names = self._names(column)
        named = np.array([name.casefold() not in NO_NAME for name in names], bool)
        if not named.all():
            note(f"{self.table.path.name}: {np.sum(~named)} events with n/a in {column} were dropped.")
        triples = np.column_stack([self.onsets, self.durations, self._amplitudes(named)])
        rows_of: dict[str, list[int]] = {}
        for row in np.flatnonzero(named).tolist():
            rows_of.setdefault(names[row], []).append(row)
        return {name: triples[rows_of[name]] for name in sorted(rows_of)}

    def delayed(self, seconds: float) -> "Events":
        return replace(self, onsets=self.onsets + seconds)

    def _names(self, column: str) -> Array:
        if self.table.find(column) is None and column == "trial_type":
            note(f"{self.table.path.name} has no trial_type: all events form one condition, '{DEFAULT_CONDITION}'.")
            return np.full(len(self.onsets), DEFAULT_CONDITION, object)
        names = one_spelling(self.table, column, shortest=2)  # A and a may differ
        return np.array(names, object)[self.rows]

    def _amplitudes(self, used: BoolArray) -> FloatArray:
        if self.table.find("modulation") is None:
            return np.ones(len(self.onsets))
        amplitudes = self.table.numbers("modulation")[self.rows]
        if absent := np.sum(np.isnan(amplitudes[used])):
            warn(f"{self.table.path.name}: {absent} events with n/a in modulation have an amplitude of 1.")
        return np.nan_to_num(amplitudes, nan=1.0)

    def check_within(self, run_length: float, delay: float = 0.0) -> None:
        """Warn of events that a delay leaves after the run, and refuse a file that mostly misses it."""
        onsets = self.onsets + delay
        late = int(np.sum(onsets >= run_length))
        early = int(np.sum(onsets + self.durations < -_LONGEST_RESPONSE))
        if late + early > len(onsets) / 2:
            raise DataError(
                f"{self.table.path}: {late + early} of {len(onsets)} events fall outside the run, which lasts "
                f"{run_length:g} s. {self._remedy(run_length, delay)} onsets and durations in seconds from the "
                "first volume."
            )
        if late:
            warn(f"{self.table.path.name}: {late} events start after the end of the run ({run_length:g} s).")
        if len(self.onsets) > 1 and np.median(self.durations) > run_length and np.ptp(self.onsets) > 0:
            raise DataError(
                f"{self.table.path}: most events last longer than the run ({run_length:g} s). "
                "The durations look like milliseconds: give them in seconds."
            )

    def _remedy(self, run_length: float, delay: float) -> str:
        last = np.max(self.onsets)
        if last / 1000 < 1.5 * run_length < last / 20:
            return "They look like milliseconds: give"
        if delay:
            return f"Check design.delay ({delay:g} s) and RepetitionTime, and give"
        return "Check RepetitionTime, and give"


def read_events(path: Path) -> Events:
    """Read an events file. An event without an onset is dropped, and one without a duration is an impulse."""
    table = read_table(path, key=["onset"])
    onsets = table.numbers("onset")
    rows = ~np.isnan(onsets)
    if not rows.all():
        note(f"{path.name}: {np.sum(~rows)} events with n/a in onset were dropped.")
    durations = table.numbers("duration")
    if unknown := np.sum(np.isnan(durations[rows])):
        note(f"{path.name}: {unknown} events with n/a in duration count as impulses.")
    negative = np.flatnonzero(rows & (durations < 0))
    if len(negative):
        raise table.error("duration", negative[0], "a duration cannot be negative. Correct it, or write n/a")
    return Events(table, rows, onsets[rows], np.nan_to_num(durations[rows]))
