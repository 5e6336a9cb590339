"""What is known of each of a participant's runs: its entities, and its rows of ``scans.tsv`` and ``sessions.tsv``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.index import File, comparable
from bidsbayes.inputs.numerals import is_missing
from bidsbayes.inputs.tables import Table, read_table

_ENTITIES = {"session": "ses", "task": "task", "run": "run", "acquisition": "acq", "direction": "dir"}

Entities = Mapping[str, str]


@dataclass(frozen=True)
class _Row:
    table: Table
    index: int

    def value(self, name: str) -> str | float | None:
        if not self.table.find(name) or is_missing(self.table.text(name)[self.index]):
            return None
        column = self.table.numbers(name) if self.table.is_numeric(name) else self.table.text(name)
        return column[self.index]


def _is_source(filename: str, run: Entities) -> bool:
    file = File.named(Path(filename))
    return file.suffix == "bold" and all(
        comparable(key, file.entities.get(key)) == comparable(key, run.get(key)) for key in _ENTITIES.values()
    )


def _rows_in(path: Path, key: str, is_wanted: Callable[[str], bool]) -> list[_Row]:
    if not is_listed(path):
        return []
    table = read_table(path, key=[key])
    return [_Row(table, index) for index, cell in enumerate(table.text(key)) if is_wanted(cell)]


def _rows_of(root: Path, run: Entities) -> list[_Row]:
    subject = f"sub-{run['sub']}"
    folders = [subject, f"ses-{run['ses']}"] if "ses" in run else [subject]
    scans = root.joinpath(*folders, "_".join([*folders, "scans.tsv"]))
    sessions = root / subject / f"{subject}_sessions.tsv"
    return [
        *_rows_in(scans, "filename", lambda cell: _is_source(cell, run)),
        *_rows_in(sessions, "session_id", lambda cell: cell.removeprefix("ses-") == run.get("ses")),
    ]


def _value(name: str, run: Entities, rows: Sequence[_Row]) -> str | float | None:
    if name not in _ENTITIES:
        return next((value for row in rows if (value := row.value(name)) is not None), None)
    label = run.get(_ENTITIES[name])
    return float(label) if name == "run" and label and label.isdecimal() else label


def run_covariates(root: Path, runs: Sequence[Entities], choose: Callable[[list[str]], list[str]]) -> dict[str, Array]:
    """The (runs,) numbers or texts of the variables that are chosen from all those that there are."""
    rows = [_rows_of(root, run) for run in runs]
    columns = [name for own in rows for row in own for name in row.table.columns]
    covariates = {}
    for name in choose(list(dict.fromkeys([*_ENTITIES, *columns]))):
        values = [_value(name, run, own) for run, own in zip(runs, rows, strict=True)]
        if None in values:
            lacking = "_".join(f"{key}-{label}" for key, label in runs[values.index(None)].items())
            raise DataError(f"{lacking} has no '{name}' in its name, its scans.tsv or sessions.tsv. Add it there.")
        is_text = any(isinstance(value, str) for value in values)
        covariates[name] = np.array(list(map(str, values)), object) if is_text else np.array(values, float)
    return covariates
