"""Covariates from ``participants.tsv``, ``phenotype/`` and ``sessions.tsv``, joined to participants by their labels."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError, MissingInputError, listing
from bidsbayes.common.notes import note
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.numerals import is_missing, is_number
from bidsbayes.inputs.tables import Table, one_spelling, read_table
from bidsbayes.inputs.text import read_json

_KEY = ("participant_id", "participant", "subject_id", "subject")
_SESSIONS = "sub-*/sub-*_sessions.tsv"
_LEVELS = {"sex": ("female", "male", "other"), "handedness": ("ambidextrous", "left", "right")}


def _table(path: Path) -> Table:
    if not is_listed(path):
        raise MissingInputError(f"{path} does not exist, and the group design needs it. Add it, with participant_id.")
    return read_table(path, key=_KEY)


def _label(cell: str) -> str:
    return cell[len("sub-") :] if cell.lower().startswith("sub-") else cell


def _loosely(label: str) -> str:
    """A spreadsheet may have changed the case of a label or dropped its zeros."""
    return label.casefold().lstrip("0")


def _differing(columns: Mapping[str, Array], rows: Sequence[int]) -> list[str]:
    return [name for name, values in columns.items() if len({str(values[row]) for row in rows}) > 1]


def _rows(table: Table, subjects: Sequence[str], columns: Mapping[str, Array]) -> dict[str, int]:
    """Each participant's row: the one with their label, or else one with a label like it that is nobody's.

    Someone may have several, as for each session, if these agree in the `columns` that are used.
    """
    column = next(name for name in _KEY if table.find(name))
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    known = set(subjects)
    for row, label in enumerate(map(_label, table.text(column))):
        exact.setdefault(label, []).append(row)
        if label not in known:
            loose.setdefault(_loosely(label), []).append(row)
    found = {}
    for subject in subjects:
        rows = exact.get(subject) or loose.pop(_loosely(subject), [])
        if names := _differing(columns, rows):
            raise table.error(
                names[0], rows[-1], f"sub-{subject} has several rows that differ. Keep one, or analyse one session"
            )
        if rows:
            found[subject] = rows[0]
    return found


def _in_plain_spelling(table: Table, name: str) -> Table:
    """The table with one spelling for each value of a column in which BIDS allows several."""
    cells = table.text(name)
    column = str(table.find(name))
    if column.lower() == "age" and "89+" in cells:
        note(f"{table.path.name}: an age of 89+ is read as 89.")
        cells = ["89" if cell == "89+" else cell for cell in cells]
    words = {spelling: word for word in _LEVELS.get(column.lower(), ()) for spelling in (word, word[0])}
    used = {cell.lower() for cell in cells} & set(words)
    if len({words[spelling] for spelling in used}) < len(used):
        note(f"{table.path.name}: initials in '{column}' are read as the words that they stand for.")
        cells = [words.get(cell.lower(), cell) for cell in cells]
    return replace(table, columns={**table.columns, column: cells})


def _column(table: Table, name: str, categorical: bool) -> Array:
    """Numbers with NaN, or text with None. A column of mostly numbers must be all numbers."""
    table = _in_plain_spelling(table, name)
    filled = [cell for cell in table.text(name) if not is_missing(cell)]
    mostly_numbers = 2 * sum(map(is_number, filled)) >= len(filled)
    if mostly_numbers and not categorical:
        return table.numbers(name)
    return np.array([None if is_missing(cell) else cell for cell in one_spelling(table, name)], object)


def _has_declared_levels(table: Table, name: str) -> bool:
    """Whether the table's sidecar lists a column's numbers as the Levels of a category of more than two."""
    sidecar = table.path.with_suffix(".json")
    values = {cell for cell in table.text(name) if not is_missing(cell)}
    if len(values) <= 2 or not all(map(is_number, values)) or not is_listed(sidecar):
        return False
    entry = read_json(sidecar).get(str(table.find(name)))
    levels = entry.get("Levels") if isinstance(entry, dict) else None
    if not isinstance(levels, dict) or not values <= levels.keys():
        return False
    note(f"{sidecar.name} gives Levels for '{name}', so it is a category. To fit a slope, remove them.")
    return True


def _is_absent(value: str | float | None) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def read_covariates(
    path: Path, names: Sequence[str], categorical: Collection[str], subjects: Sequence[str]
) -> tuple[dict[str, Array], dict[str, str]]:
    return covariates_in(_table(path), names, categorical, subjects)


def covariates_in(
    table: Table, names: Sequence[str], categorical: Collection[str], subjects: Sequence[str]
) -> tuple[dict[str, Array], dict[str, str]]:
    """The covariates of those `subjects` who have them all, in order, and why each of the others has not."""
    path = table.path
    columns = {name: _column(table, name, name in categorical or _has_declared_levels(table, name)) for name in names}
    rows = _rows(table, subjects, columns)
    dropped = {subject: f"has no row in {path.name}" for subject in subjects if subject not in rows}
    for name, values in columns.items():
        absent = [subject for subject, row in rows.items() if _is_absent(values[row])]
        if len(absent) == len(rows):
            raise DataError(
                f"{path} has no value of '{name}' for any participant analysed. Fill it in, or leave it out of "
                "the group formula."
            )
        dropped |= dict.fromkeys(absent, f"has no {name} in {path.name}")
    kept = [rows[subject] for subject in subjects if subject not in dropped]
    return {name: values[kept] for name, values in columns.items()}, dropped


def column_names(path: Path) -> list[str]:
    return list(_table(path).columns)


def further_tables(root: Path) -> list[Path]:
    """The files beside participants.tsv that may hold covariates."""
    return [*sorted(root.glob("phenotype/*.tsv")), *sorted(root.glob(_SESSIONS))]


def _stacked_sessions(root: Path, name: str) -> Table | None:
    """One column of all participants' sessions.tsv as one table."""
    columns: dict[str, list[str]] = {"participant_id": [], "session_id": [], name: []}
    lines: list[int] = []
    for path in sorted(root.glob(_SESSIONS)):
        table = read_table(path, key=["session_id"])
        if table.find(name):
            columns["participant_id"] += [path.parent.name] * len(table)
            columns["session_id"] += table.text("session_id")
            columns[name] += table.text(name)
            lines += table.lines
    return Table(root / _SESSIONS, dict(columns), lines) if lines else None


def table_with(root: Path, name: str) -> Table | None:
    """The table that has a column: participants.tsv, else one under phenotype/, else the sessions.tsv files."""
    if is_listed(root / "participants.tsv") and (table := _table(root / "participants.tsv")).find(name):
        return table
    holding = []
    for path in sorted(root.glob("phenotype/*.tsv")):
        with suppress(DataError):  # a fault in another questionnaire does no harm
            if (table := _table(path)).find(name):
                holding.append(table)
    if len(holding) > 1:
        raise DataError(f"{listing(table.path for table in holding)} all have a column '{name}'. Rename all but one.")
    return holding[0] if holding else _stacked_sessions(root, name)


def of_sessions(table: Table, sessions: Mapping[str, Collection[str]]) -> Table:
    """A table without the rows of other sessions than those that are analysed, which are given by participant."""
    if table.find("session_id") is None:
        return table
    key = next(name for name in _KEY if table.find(name))
    kept = []
    for row, (subject, session) in enumerate(zip(table.text(key), table.text("session_id"), strict=True)):
        analysed = sessions.get(_label(subject))
        if not analysed or is_missing(session) or session.removeprefix("ses-") in analysed:
            kept.append(row)
    columns = {name: [cells[row] for row in kept] for name, cells in table.columns.items()}
    return replace(table, columns=dict(columns), lines=[table.lines[row] for row in kept])
