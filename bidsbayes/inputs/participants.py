"""Covariates from ``participants.tsv``, joined to participants by their labels."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError, MissingInputError
from bidsbayes.inputs.numerals import is_missing, is_number
from bidsbayes.inputs.tables import Table, one_spelling, read_table

_KEY = ("participant_id", "participant", "subject_id", "subject")


def _table(path: Path) -> Table:
    if not path.exists():
        raise MissingInputError(f"{path} does not exist, and the group design needs it. Add it, with participant_id.")
    return read_table(path, key=_KEY)


def _label(cell: str) -> str:
    return cell[len("sub-") :] if cell.lower().startswith("sub-") else cell


def _loosely(label: str) -> str:
    """A spreadsheet may have changed the case of a label or dropped its zeros."""
    return label.casefold().lstrip("0")


def _rows_differ(table: Table, rows: Sequence[int]) -> bool:
    return any(len({cells[row] for row in rows}) > 1 for cells in table.columns.values())


def _rows(table: Table, subjects: Sequence[str]) -> dict[str, int]:
    """Each participant's row: the one with their label, or else one with a label like it that is nobody's."""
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
        if _rows_differ(table, rows):
            raise table.error(column, rows[-1], f"sub-{subject} has several rows that differ. Keep one")
        if rows:
            found[subject] = rows[0]
    return found


def _column(table: Table, name: str, categorical: bool) -> Array:
    """Numbers with NaN, or text with None. A column of mostly numbers must be all numbers."""
    filled = [cell for cell in table.text(name) if not is_missing(cell)]
    mostly_numbers = 2 * sum(map(is_number, filled)) >= len(filled)
    if mostly_numbers and not categorical:
        return table.numbers(name)
    return np.array([None if is_missing(cell) else cell for cell in one_spelling(table, name)], object)


def _is_absent(value: str | float | None) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def read_covariates(
    path: Path, names: Sequence[str], categorical: Collection[str], subjects: Sequence[str]
) -> tuple[dict[str, Array], dict[str, str]]:
    """The covariates of those `subjects` who have them all, in order, and why each of the others has not."""
    table = _table(path)
    columns = {name: _column(table, name, name in categorical) for name in names}
    rows = _rows(table, subjects)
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
