"""The one reader of tables. It keeps cells as text, and reads them as numbers when asked."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, listing, suggest
from bidsbayes.common.notes import warn
from bidsbayes.inputs import numerals
from bidsbayes.inputs.numerals import MISSING, is_missing, is_number
from bidsbayes.inputs.table_layout import HEAD_LINES, Row, find_layout, fold, split_rows
from bidsbayes.inputs.text import read_text

MAX_ROWS = 200_000
MAX_COLUMNS = 20_000
_MAX_CELLS = 100 * MAX_ROWS
_MAX_BYTES = 64 * 2**20
NO_NAME = MISSING - {"na"}  # "NA" may well be a condition, such as negative affect


@dataclass(frozen=True)
class Table:
    """Named columns of text."""

    path: Path
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]  # each row's line in the file
    repeated: frozenset[str] = frozenset()  # names of several columns that differ

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, name: str) -> str | None:
        """The column of that name, or failing that the one that differs only in case or in spaces for underscores."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if fold(column) == fold(name)]
        if len(matches) > 1:
            raise DataError(f"{self.path}: '{name}' could be any of the columns {listing(matches)}. Rename one.")
        return matches[0] if matches else None

    def text(self, name: str) -> Sequence[str]:
        column = self.find(name)
        if column is None:
            raise DataError(f"{self.path} has no column '{name}'. {suggest(name, self.columns)}")
        if column in self.repeated:
            raise DataError(f"{self.path} has several different columns named '{column}'. Rename or remove one.")
        return self.columns[column]

    def is_numeric(self, name: str) -> bool:
        """Whether every cell is a number or missing."""
        return all(is_missing(cell) or is_number(cell) for cell in self.text(name))

    def numbers(self, name: str) -> FloatArray:
        """A column as numbers, with NaN where a value is missing."""
        cells = self.text(name)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            plain = self._plain(numerals.tidy(cell), name, row)
            if not numerals.PLAIN.fullmatch(plain) or not np.isfinite(float(plain)):
                raise self.error(name, row, f"'{cell}' is not a number. Correct it, or write n/a")
            values[row] = float(plain)
        return values

    def error(self, name: str, row: int, problem: str) -> DataError:
        return DataError(f"{self.path}, line {self.lines[row]}, column '{name}': {problem}.")

    def _plain(self, cell: str, name: str, row: int) -> str:
        """A number with a decimal point and no grouping. The rest of the file settles what 1,234 and 1.234 mean."""
        if numerals.AMBIGUOUS_POINT.fullmatch(cell):
            if self._decimal_marks(name) != {","}:
                return cell
        elif numerals.AMBIGUOUS_COMMA.fullmatch(cell):
            marks = self._decimal_marks(name)
            if marks == {","}:
                return cell.replace(",", ".")
            if marks == {"."} and any("." in other for other in self.text(name)):
                return cell.replace(",", "")
        else:
            return numerals.without_commas(cell)
        problem = f"'{cell}' could hold a decimal mark or a thousands separator. Write it with a decimal point alone"
        raise self.error(name, row, problem)

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        return {}

    def _decimal_marks(self, name: str) -> set[str]:
        """The marks that can only be decimal in some cell of the column, or failing that of the file."""
        if name not in self._marks:
            of_column = numerals.decimal_marks(self.text(name))
            self._marks[name] = of_column or numerals.decimal_marks(itertools.chain(*self.columns.values()))
        return self._marks[name]


def one_spelling(table: Table, name: str, shortest: int = 0) -> list[str]:
    """A column of names, in which those that differ only in case take their most common spelling.

    Names no longer than `shortest` are left alone.
    """
    cells = table.text(name)
    counts = Counter(cell for cell in cells if len(cell) > shortest)
    usual: dict[str, str] = {}
    for cell in sorted(counts, key=lambda cell: (-counts[cell], cell)):
        spelling = usual.setdefault(cell.casefold(), cell)
        if spelling != cell:
            warn(f"{table.path.name}, column '{name}': '{cell}' is read as '{spelling}'.")
    return [usual.get(cell.casefold(), cell) for cell in cells]


def _too_long(path: Path) -> DataError:
    limit = f"{MAX_ROWS:,} rows or {_MAX_CELLS:,} cells"
    return DataError(f"{path} has more than the limit of {limit}. Check that it is the right file.")


def _check_size(path: Path, text: str) -> None:
    """Refuse a file that is far too large before any of it is split into cells."""
    if text.count("\n") > 2 * MAX_ROWS:
        raise _too_long(path)
    head = text.split("\n", HEAD_LINES)[:HEAD_LINES]
    if any(line.count(separator) > MAX_COLUMNS for line in head for separator in "\t;,|"):
        raise DataError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns. Remove those not needed.")


def _check_row(path: Path, row: Row, width: int) -> None:
    if any(row.cells[width:]):
        raise DataError(
            f"{path}, line {row.line}: {len(row.cells)} values stand under {width} column names. "
            "Separate the columns with tabs, and write decimals with a point."
        )
    if any("\n" in cell and "\t" in cell for cell in row.cells):
        raise DataError(f"{path}, line {row.line}: a quote runs on over several rows. Close or remove it.")


def _assemble(path: Path, names: list[str], body: list[Row]) -> Table:
    for row in body:
        _check_row(path, row, len(names))
    columns: dict[str, Sequence[str]] = {}
    repeated = set()
    for index, name in enumerate(names):
        if not name:
            continue
        column = [row.cells[index] if index < len(row.cells) else "" for row in body]
        first_of_name = columns.setdefault(name, column)
        if first_of_name != column:
            repeated.add(name)
    return Table(path, columns, lines=[row.line for row in body], repeated=frozenset(repeated))


def read_table(path: Path, key: Sequence[str] = ()) -> Table:
    """Read a table. `key` holds names of which its header has at least one, which helps to find that row."""
    text = read_text(path, _MAX_BYTES)
    _check_size(path, text)
    text = re.sub(r"\Asep=.\n", "\n", text)  # Excel's hint
    layout = find_layout(text, key)
    if layout is None:
        wanted = f"a column '{key[0]}'" if key else "column names"
        raise DataError(f"{path} has no header row with {wanted}. Add one, with tabs between the names.")
    rows = itertools.islice(split_rows(text, layout.separator), layout.header, None)
    try:
        names = next(rows).cells
        body = list(itertools.islice(rows, MAX_ROWS + 1))
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table ({error}). Check it for an unclosed quote.") from None
    if len(body) > MAX_ROWS or len(body) * len(names) > _MAX_CELLS:
        raise _too_long(path)
    # Files that were joined end to end repeat their header.
    return _assemble(path, names, [row for row in body if row.cells != names])
