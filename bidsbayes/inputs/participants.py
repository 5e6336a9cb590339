"""Covariates from ``participants.tsv``, joined to participants by their labels."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError, MissingInputError
from bidsbayes.inputs.tables import MISSING, Table, is_number, one_spelling, read_table

_KEY = ("participant_id", "participant", "subject_id", "subject")


def _table(path: Path) -> Table:
    if not path.exists():
        raise MissingInputError(f"{path} does not exist, and the group design needs it. Add it, with participant_id.")
    return read_table(path, key=_KEY)


def _rows(table: Table, subjects: Sequence[str]) -> dict[str, int]:
    """Each participant's row. A spreadsheet may have changed the case of a label or dropped its zeros."""
    column = next(name for name in _KEY if table.find(name))
    labels = [cell[4:] if cell.lower().startswith("sub-") else cell for cell in table.text(column)]
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    known = set(subjects)
    for row, label in enumerate(labels):
        exact.setdefault(label, []).append(row)
        if label not in known:
            loose.setdefault(label.casefold().lstrip("0"), []).append(row)
    found = {}
    for subject in subjects:
        rows = exact.get(subject) or loose.pop(subject.casefold().lstrip("0"), [])
        if len({tuple(cells[row] for cells in table.columns.values()) for row in rows}) > 1:
            raise table.error(column, rows[-1], f"sub-{subject} has several rows that differ. Keep one")
        if rows:
            found[subject] = rows[0]
    return found


def _column(table: Table, name: str, categorical: bool) -> Array:
    """Numbers with NaN, or text with None. A column of mostly numbers must be all numbers."""
    cells = table.text(name)
    filled = [cell for cell in cells if cell.casefold() not in MISSING]
    if not categorical and 2 * sum(map(is_number, filled)) >= len(filled):
        return table.numbers(name)
    return np.array([None if cell.casefold() in MISSING else cell for cell in one_spelling(table, name)], object)


def read_covariates(
    path: Path, names: Sequence[str], categorical: Collection[str], subjects: Sequence[str]
) -> tuple[dict[str, Array], dict[str, str]]:
    """The covariates of those `subjects` who have them all, in order, and why each of the others has not."""
    table = _table(path)
    columns, rows = {name: _column(table, name, name in categorical) for name in names}, _rows(table, subjects)
    dropped = {subject: f"has no row in {path.name}" for subject in subjects if subject not in rows}
    for name, values in columns.items():
        absent = [subject for subject, row in rows.items() if values[row] is None or values[row] != values[row]]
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
