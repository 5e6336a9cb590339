"""Numbers as people and spreadsheets spell them, with either decimal mark and with thousands in groups."""

import re
from collections.abc import Iterable

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a"})
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)  # 1234.5
AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+", re.ASCII)  # 1,234
AMBIGUOUS_POINT = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+", re.ASCII)  # 1.234
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+),\d+([eE][+-]?\d+)?", re.ASCII)  # 1.234,5
_GROUPING_COMMA = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII)  # 1,234.5
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}(\D|$))")  # 1 234 and 1'234


def tidy(cell: str) -> str:
    """With a plain minus, and without the spaces or apostrophes that group thousands."""
    return _GROUPING_SPACE.sub("", cell.replace("\u2212", "-"))


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_number(cell: str) -> bool:
    """Whether a cell spells a number, with either decimal mark."""
    return any(pattern.fullmatch(tidy(cell)) for pattern in (PLAIN, _DECIMAL_COMMA, _GROUPING_COMMA))


def without_commas(cell: str) -> str:
    """A tidy cell whose commas can mean only one thing, with a decimal point and no grouping."""
    if _DECIMAL_COMMA.fullmatch(cell):
        return cell.replace(".", "").replace(",", ".")
    if _GROUPING_COMMA.fullmatch(cell):
        return cell.replace(",", "")
    return cell


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that can only be decimal in some cell."""
    marks = set()
    for cell in map(tidy, set(cells)):
        if _DECIMAL_COMMA.fullmatch(cell) and not AMBIGUOUS_COMMA.fullmatch(cell):
            marks.add(",")
        elif "." in cell and is_number(cell) and not AMBIGUOUS_POINT.fullmatch(cell):
            marks.add(".")
    return marks
