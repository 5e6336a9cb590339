"""A run's events, by condition."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array, BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.tables import NO_NAME, Table, one_spelling, read_table

DEFAULT_CONDITION = "event"
EVERY_CONDITION = "*"
_LONGEST_RESPONSE = 60  # seconds; an event that ends earlier than this before the run leaves no trace


def modulated_name(condition: str, modulator: str) -> str:
    return f"{condition}_x_{modulator}"


@dataclass(frozen=True)
class Events:
    """The rows of an events file that have an onset. Times are in seconds from the start of the first volume."""

    table: Table
    rows: BoolArray
    onsets: FloatArray
    durations: FloatArray

    def _rows_by_condition(self, column: str) -> dict[str, list[int]]:
        """In alphabetical order."""
        rows_of: dict[str, list[int]] = {}
        unnamed = 0
        for row, name in enumerate(self._names(column)):
            if name.casefold() in NO_NAME:
                unnamed += 1
            else:
                rows_of.setdefault(name, []).append(row)
        if unnamed:
            note(f"{self.table.path.name}: {unnamed} events with n/a in {column} were dropped.")
        return dict(sorted(rows_of.items()))

    def conditions(self, column: str, modulators: Mapping[str, Sequence[str]] | None = None) -> dict[str, FloatArray]:
        """For each condition, an (events, 3) array of onset, duration and amplitude.

        `modulators` names columns of numbers by condition, or by "*" for all. Each follows its condition as another.
        """
        modulators = modulators or {}
        rows_of = self._rows_by_condition(column)
        triples = np.column_stack([self.onsets, self.durations, self._modulation()])
        conditions = {}
        for name, rows in rows_of.items():
            conditions[name] = self._with_amplitudes(name, triples[rows])
            for modulator in dict.fromkeys([*modulators.get(name, ()), *modulators.get(EVERY_CONDITION, ())]):
                if modulated_name(name, modulator) in rows_of:
                    raise DataError(
                        f"{self.table.path} has a condition '{modulated_name(name, modulator)}' already, so "
                        "design.modulators cannot make it. Rename the condition or the column."
                    )
                if (events := self._modulated(name, rows, modulator)) is not None:
                    conditions[modulated_name(name, modulator)] = events
        return conditions

    def _modulation(self) -> FloatArray:
        if self.table.find("modulation") is None:
            return np.full(len(self.onsets), np.nan)
        return self.table.numbers("modulation")[self.rows]

    def _with_amplitudes(self, name: str, events: FloatArray) -> FloatArray:
        """A condition without any modulation has an amplitude of 1. Otherwise an event without one is left out."""
        known = ~np.isnan(events[:, 2])
        if not known.any():
            return np.column_stack([events[:, :2], np.ones(len(events))])
        self._tell_of_gaps(known, "modulation", name)
        return events[known]

    def _modulated(self, name: str, rows: Sequence[int], modulator: str) -> FloatArray | None:
        """A condition's events that have a value of a modulator, with the centred values as their amplitudes."""
        made = modulated_name(name, modulator)
        if self.table.find(modulator) is None:
            warn(f"{self.table.path.name} has no column '{modulator}', so the run has no '{made}'.")
            return None
        values = self.table.numbers(modulator)[self.rows][rows]
        known = ~np.isnan(values)
        if len(np.unique(values[known])) < 2:
            warn(f"{self.table.path.name}: {modulator} does not vary in '{name}', so the run has no '{made}'.")
            return None
        self._tell_of_gaps(known, modulator, made)
        centred = values - values[known].mean()
        return np.column_stack([self.onsets[rows], self.durations[rows], centred])[known]

    def _tell_of_gaps(self, known: BoolArray, column: str, name: str) -> None:
        if not known.all():
            note(f"{self.table.path.name}: {np.sum(~known)} events with n/a in {column} are left out of '{name}'.")

    def delayed(self, seconds: float) -> "Events":
        return replace(self, onsets=self.onsets + seconds)

    def _names(self, column: str) -> Array:
        if self.table.find(column) is None and column == "trial_type":
            note(f"{self.table.path.name} has no trial_type: all events form one condition, '{DEFAULT_CONDITION}'.")
            return np.full(len(self.onsets), DEFAULT_CONDITION, object)
        names = one_spelling(self.table, column, shortest=2)  # A and a may differ
        return np.array(names, object)[self.rows]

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


def _warn_of_repeats(table: Table, rows: BoolArray) -> None:
    counts = Counter(itertools.compress(zip(*table.columns.values(), strict=True), rows))
    if repeats := counts.total() - len(counts):
        warn(
            f"{table.path.name}: {repeats} rows repeat another. Each counts as an event of its own, which doubles the "
            "regressor there and lowers the effect. Remove them, unless that is meant."
        )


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
    _warn_of_repeats(table, rows)
    return Events(table, rows, onsets[rows], np.nan_to_num(durations[rows]))
