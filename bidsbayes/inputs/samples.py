"""The samples of a recording: a large table of numbers without a header, parsed in pieces on threads."""

import io
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.inputs.numerals import MISSING, is_number
from bidsbayes.inputs.text import read_text
from bidsbayes.parallel import each

_SPACES = r"\s+"
_SEPARATORS = ("\t", ";", _SPACES, ",")
_MISSING_SPELLINGS = [*MISSING, *map(str.upper, MISSING), "NaN", " "]
_PIECE = 2**22  # bytes parsed at a time
_MAX_BYTES = 512 * 2**20


class _Layout(NamedTuple):
    separator: str
    skipped: int  # lines of title or header before the samples


def _cells(line: str, separator: str, count: int) -> list[str] | None:
    """A line's cells, if it has that many."""
    cells = [cell.strip().strip('"').lower() for cell in re.split(separator, line.strip(" \n"))]
    if len(cells) < count or any(cells[count:]) or not any(cells):
        return None
    return cells[:count]


def _find_layout(path: Path, text: str, names: list[str], wanted: Sequence[int]) -> _Layout:
    lines = text[:20_000].split("\n")[:60]
    for skipped, line in enumerate(lines):
        for separator in _SEPARATORS:
            cells = _cells(line, separator, len(names))
            if cells is None:
                continue
            if sorted(cells) == sorted(names) and cells != names:
                raise DataError(f"{path} has a header row in another order than its sidecar's Columns. Correct one.")
            if all(is_number(cells[place]) or cells[place] in MISSING for place in wanted):
                return _Layout(separator, skipped)
    raise DataError(
        f"{path} does not hold rows of {len(names)} numbers, for its Columns {listing(names)}. Correct one."
    )


def _plain_rows(path: Path, text: str, layout: _Layout, width: int) -> str:
    """The rows of samples alone, with decimal points."""
    separator = layout.separator
    text = text.split("\n", layout.skipped)[-1]
    if separator != "," and "," in text:
        if "." in text:
            raise DataError(f"{path} mixes commas and points in its numbers. Write decimals with a point.")
        text = text.replace(",", ".")
    if separator != _SPACES and width > 1 and f"\n{separator}" in text:
        text = re.sub(rf"\n[{separator} ]+(?=\n)", "", text)  # a spreadsheet's blank row is not a sample
    return text


def _pieces(raw: bytes) -> list[bytes]:
    """Whole lines, about `_PIECE` bytes at a time."""
    cuts = [0]
    for position in range(_PIECE, len(raw), _PIECE):
        line_end = raw.find(b"\n", position)
        cuts.append(len(raw) if line_end < 0 else line_end + 1)
    pieces = [raw[first:last] for first, last in itertools.pairwise([*cuts, len(raw)])]
    return [piece for piece in pieces if piece.strip()]


def _parse(path: Path, text: str, separator: str) -> Any:
    """A pandas frame whose columns are numbered."""
    import pandas as pd

    def parse_piece(piece: bytes) -> Any:
        return pd.read_csv(
            io.BytesIO(piece),
            sep=separator,
            header=None,
            na_values=_MISSING_SPELLINGS,
            skipinitialspace=True,
            low_memory=False,
        )

    try:
        return pd.concat(each(parse_piece, _pieces(text.encode())))
    except ValueError as error:
        raise DataError(
            f"{path} cannot be read as a table ({str(error).strip()}). Give each row the same number of values."
        ) from None


def _column(path: Path, frame: Any, place: int, name: str) -> FloatArray:
    import pandas as pd

    if place not in frame:
        return np.empty(0)
    column = frame[place]
    if column.dtype.kind not in "fiub":
        cells = column.astype("string").str.strip()
        column = pd.to_numeric(cells, errors="coerce")
        unread = cells[column.isna() & cells.notna() & ~cells.str.lower().isin(MISSING)]
        if len(unread):
            raise DataError(f"{path}, column '{name}': '{unread.iloc[0]}' is not a number. Correct it, or write n/a.")
    values = column.to_numpy(np.float64, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def read_samples(path: Path, names: list[str], places: Mapping[str, int]) -> dict[str, FloatArray]:
    """The columns at some places among `names`, under the keys of `places`, with NaN where a sample is missing."""
    text = read_text(path, _MAX_BYTES).replace("\u2212", "-")
    layout = _find_layout(path, text, names, list(places.values()))
    text = _plain_rows(path, text, layout, len(names))
    frame = _parse(path, text, layout.separator)
    return {key: _column(path, frame, place, names[place]) for key, place in places.items()}
