"""The one reader of tables. It finds the separator, the header row and the decimal mark, and keeps cells as text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, listing, suggest
from bidsbayes.common.notes import warn
from bidsbayes.inputs.text import read_text

MAX_ROWS = 200_000
MAX_COLUMNS = 20_000
MISSING = frozenset({"", "n/a", "na", "nan", "#n/a"})
NO_NAME = MISSING - {"na"}  # "NA" may well be a condition, such as negative affect
_SEPARATORS = ("\t", ";", ",", "|", " ")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", re.ASCII) for mark in ",."}
_GROUPED_POINT = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)
_SPACED = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}(\D|$))")


def _tidy(cell: str) -> str:
    return _SPACED.sub("", cell.replace("\u2212", "-"))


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
        matches = [column for column in self.columns if _fold(column) == _fold(name)]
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
        return all(cell.casefold() in MISSING or is_number(cell) for cell in self.text(name))

    def numbers(self, name: str) -> FloatArray:
        """A column as numbers, with NaN where a value is missing."""
        cells = self.text(name)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell.casefold() in MISSING:
                continue
            plain = self._plain(_tidy(cell), name, row)
            if not _PLAIN.fullmatch(plain) or not np.isfinite(float(plain)):
                raise self.error(name, row, f"'{cell}' is not a number. Correct it, or write n/a")
            values[row] = float(plain)
        return values

    def error(self, name: str, row: int, problem: str) -> DataError:
        return DataError(f"{self.path}, line {self.lines[row]}, column '{name}': {problem}.")

    def _plain(self, cell: str, name: str, row: int) -> str:
        """A number with a decimal point and no grouping. The rest of the file settles what 1,234 and 1.234 mean."""
        if "," not in cell and not _GROUPED["."].fullmatch(cell):
            return cell
        if "," not in cell:
            if self._decimal_marks(name) != {","}:
                return cell
        elif not _GROUPED[","].fullmatch(cell):
            if _COMMA.fullmatch(cell):
                return cell.replace(".", "").replace(",", ".")
            return cell.replace(",", "") if _GROUPED_POINT.fullmatch(cell) else cell
        elif self._decimal_marks(name) == {","}:
            return cell.replace(",", ".")
        elif self._decimal_marks(name) == {"."} and any("." in other for other in self.text(name)):
            return cell.replace(",", "")
        problem = f"'{cell}' could hold a decimal mark or a thousands separator. Write it with a decimal point alone"
        raise self.error(name, row, problem)

    @cached_property
    def _marks(self) -> dict[str, set[str]]:
        return {}

    def _decimal_marks(self, name: str) -> set[str]:
        """The marks that can only be decimal in some cell of the column, or failing that of the file."""
        if name not in self._marks:
            self._marks[name] = _marks_in(self.text(name)) or _marks_in(itertools.chain(*self.columns.values()))
        return self._marks[name]


def _marks_in(cells: Iterable[str]) -> set[str]:
    marks = set()
    for cell in map(_tidy, set(cells)):
        if _COMMA.fullmatch(cell) and not _GROUPED[","].fullmatch(cell):
            marks.add(",")
        elif "." in cell and is_number(cell) and not _GROUPED["."].fullmatch(cell):
            marks.add(".")
    return marks


def is_number(cell: str) -> bool:
    """Whether a cell spells a number, with either decimal mark."""
    return any(pattern.fullmatch(_tidy(cell)) for pattern in (_PLAIN, _COMMA, _GROUPED_POINT))


def one_spelling(table: Table, name: str, shortest: int = 0) -> list[str]:
    """A column of names, in which those that differ only in case take their most common spelling.

    Names no longer than `shortest` are left alone.
    """
    cells, usual = table.text(name), dict[str, str]()
    for cell, _ in sorted(Counter(cells).items(), key=lambda item: (-item[1], item[0])):
        if len(cell) > shortest and usual.setdefault(cell.casefold(), cell) != cell:
            warn(f"{table.path.name}, column '{name}': '{cell}' is read as '{usual[cell.casefold()]}'.")
    return [usual.get(cell.casefold(), cell) for cell in cells]


def _fold(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.casefold())


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Line numbers and cells, without the blank rows."""
    if separator == " ":
        text = re.sub(r"[ \t]+", " ", re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=False)
    for row in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _header_row(rows: Sequence[list[str]], key: Sequence[str]) -> int | None:
    """The first row that holds a key column; without keys, the first that names every column in use."""
    if key:
        wanted = set(map(_fold, key))
        return next((index for index, row in enumerate(rows) if wanted & set(map(_fold, row))), None)
    width = Counter(sum(map(bool, row)) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    for index, row in enumerate(rows):
        names = [cell for cell in row if cell]
        # One name may be absent: pandas and R leave their index column unnamed.
        if len(names) >= max(width - 1, min(width, 2)) and not row[0].startswith("#"):
            title = width == 1 and index + 2 < len(rows) and not _has_value(rows[index + 1]) and _has_value(rows[-1])
            if not title:
                return None if all(map(is_number, names)) else index
    return None


def _has_value(row: Sequence[str]) -> bool:
    return any(is_number(cell) or cell.casefold() in MISSING for cell in row if cell)


def _layout(text: str, key: Sequence[str]) -> tuple[str, int] | None:
    """The separator and header row under which the top of the file looks most like a table."""
    head = "\n".join(itertools.islice((line for line in io.StringIO(text) if line.strip()), 60))
    best: tuple[tuple[bool, float], str, int] | None = None
    for separator in _SEPARATORS:
        try:
            rows = [cells for _, cells in _rows(head, separator)]
        except csv.Error:  # under the wrong separator, a wide row is one overlong cell
            continue
        header = _header_row(rows, key) if rows else None
        if header is None:
            continue
        width = len(rows[header])
        fits = float(np.mean([len(row) == width for row in rows[header:]]))
        score = (width > 1 and (separator == "\t" or fits > 0.5), fits if separator != "\t" else 1.0)
        if best is None or score > best[0]:
            best = (score, separator, header)
    return best[1:] if best else None


def read_table(path: Path, key: Sequence[str] = ()) -> Table:
    """Read a table. `key` holds names of which its header has at least one, which helps to find that row."""
    text = read_text(path, 64 * 2**20)
    if text.count("\n") > 2 * MAX_ROWS:
        raise _too_long(path)
    if any(max(map(line.count, "\t;,|")) > MAX_COLUMNS for line in text.split("\n", 60)[:60]):
        raise DataError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns. Remove those not needed.")
    text = re.sub(r"\Asep=.\n", "\n", text)
    try:
        layout = _layout(text, key)
        if layout is None:
            wanted = f"a column '{key[0]}'" if key else "column names"
            raise DataError(f"{path} has no header row with {wanted}. Add one, with tabs between the names.")
        rows = _rows(text, layout[0])
        _, names = next(itertools.islice(rows, layout[1], None))
        body = list(itertools.islice(rows, MAX_ROWS + 1))
    except csv.Error as error:
        raise DataError(f"{path} cannot be read as a table ({error}). Check it for an unclosed quote.") from None
    if len(body) > MAX_ROWS or len(body) * len(names) > 100 * MAX_ROWS:
        raise _too_long(path)
    return _assemble(path, names, [(line, cells) for line, cells in body if cells != names])


def _too_long(path: Path) -> DataError:
    limit = f"{MAX_ROWS:,} rows or {100 * MAX_ROWS:,} cells"
    return DataError(f"{path} has more than the limit of {limit}. Check that it is the right file.")


def _assemble(path: Path, names: list[str], body: list[tuple[int, list[str]]]) -> Table:
    for line, cells in body:
        if any(cells[len(names) :]):
            raise DataError(
                f"{path}, line {line}: {len(cells)} values stand under {len(names)} column names. "
                "Separate the columns with tabs, and write decimals with a point."
            )
        if any("\n" in cell and "\t" in cell for cell in cells):
            raise DataError(f"{path}, line {line}: a quote runs on over several rows. Close or remove it.")
    columns: dict[str, Sequence[str]] = {}
    repeated = set()
    for index, name in enumerate(names):
        column = [cells[index] if index < len(cells) else "" for _, cells in body]
        if name and columns.setdefault(name, column) != column:
            repeated.add(name)
    return Table(path, columns, [line for line, _ in body], frozenset(repeated))
