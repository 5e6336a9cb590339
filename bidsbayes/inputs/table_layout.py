"""Finds a table's separator and its header row, below any title or comment."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bidsbayes.inputs.numerals import is_missing, is_number

HEAD_LINES = 60  # how much of a file decides its layout
_SEPARATORS = ("\t", ";", ",", "|", " ")  # in order of preference


class Row(NamedTuple):
    line: int  # in the file, from 1
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    header: int  # among the rows that are not blank
    has_columns: bool  # whether the separator splits the rows into several columns, and mostly evenly
    evenness: float  # the share of rows that are as wide as the header


def fold(name: str) -> str:
    """A column's name without what does not tell columns apart: letter case, and spaces for underscores."""
    return re.sub(r"[\s_-]+", "_", name.casefold())


def split_rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not blank."""
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text)
        text = re.sub(r"[ \t]+", " ", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=False)
    for row in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
        if any(cells):
            yield Row(reader.line_num, cells)


def _filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell]


def _has_value(row: Sequence[str]) -> bool:
    return any(is_number(cell) or is_missing(cell) for cell in _filled(row))


def _row_with_key(rows: Sequence[list[str]], key: Sequence[str]) -> int | None:
    wanted = set(map(fold, key))
    for index, row in enumerate(rows):
        if not wanted.isdisjoint(map(fold, row)):
            return index
    return None


def _is_title(rows: Sequence[list[str]], index: int) -> bool:
    """In a single column of numbers, only the last row of text is its name."""
    return index + 2 < len(rows) and not _has_value(rows[index + 1]) and _has_value(rows[-1])


def _row_of_names(rows: Sequence[list[str]]) -> int | None:
    """The first row that names every column in use."""
    widths = Counter(len(_filled(row)) for row in rows[len(rows) // 2 :])
    width = max(widths, key=widths.__getitem__)
    # One name may be absent: pandas and R leave their index column unnamed.
    least_names = width - 1 if width > 2 else width
    for index, row in enumerate(rows):
        names = _filled(row)
        if len(names) < least_names or row[0].startswith("#"):
            continue
        if width == 1 and _is_title(rows, index):
            continue
        return None if all(map(is_number, names)) else index
    return None


def _layout_under(separator: str, head: str, key: Sequence[str]) -> Layout | None:
    try:
        rows = [row.cells for row in split_rows(head, separator)]
    except csv.Error:  # under the wrong separator, a wide row is one overlong cell
        return None
    if not rows:
        return None
    header = _row_with_key(rows, key) if key else _row_of_names(rows)
    if header is None:
        return None
    width = len(rows[header])
    as_wide = [len(row) == width for row in rows[header:]]
    # Tabs are the standard, and do not turn up in text, so ragged rows do not count against them.
    evenness = 1.0 if separator == "\t" else sum(as_wide) / len(as_wide)
    return Layout(separator, header, has_columns=width > 1 and evenness > 0.5, evenness=evenness)


def find_layout(text: str, key: Sequence[str]) -> Layout | None:
    """The layout under which the top of a file looks most like a table. Its header holds one of `key`, if given."""
    lines = (line for line in io.StringIO(text) if line.strip())
    head = "\n".join(itertools.islice(lines, HEAD_LINES))
    layouts = [layout for separator in _SEPARATORS if (layout := _layout_under(separator, head, key))]
    return max(layouts, key=lambda layout: (layout.has_columns, layout.evenness), default=None)
