"""Images, tables and JSON as bytes, and back. The same content always gives the same bytes."""

import csv
import io
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import isal_zlib

from bidsbayes.common.arrays import Array
from bidsbayes.space.volume import Grid

Columns = Mapping[str, Any]
_GZIP = 31  # zlib's code for that wrapper
_MOST_AT_ONCE = 2**28  # bytes that are reserved on a file's own word
_FORMULA = re.compile(r"'*[=+\-@]")
_NUMBER = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?")


def image_bytes(volume: Array, grid: Grid, tr: float | None = None) -> bytes:
    """A gzipped NIfTI file with the grid's affine and codes."""
    header = nib.Nifti1Header()
    header.set_data_dtype(volume.dtype)
    header.set_data_shape(volume.shape)
    header.set_qform(grid.affine if grid.qform is None else grid.qform, grid.qform_code)
    header.set_sform(grid.affine, grid.sform_code)
    header.set_xyzt_units("mm", "sec" if tr else None)
    if tr:
        header["pixdim"][4] = tr
    header["vox_offset"] = 352
    header.set_slope_inter(1, 0)
    deflater = isal_zlib.compressobj(1, wbits=_GZIP)
    start = deflater.compress(header.binaryblock + bytes(4))
    return b"".join([start, deflater.compress(volume.ravel(order="F").data), deflater.flush()])


def load_image(path: Path) -> Array:
    """The values of a file from `image_bytes`."""
    packed = path.read_bytes()
    stated_size = int.from_bytes(packed[-4:], "little")  # knowing it saves copies
    content = isal_zlib.decompress(packed, _GZIP, min(stated_size, _MOST_AT_ONCE) + 1)
    header = nib.Nifti1Header(content[: nib.Nifti1Header.sizeof_hdr])
    values = np.frombuffer(content, header.get_data_dtype(), offset=header.get_data_offset())
    return values.reshape(header.get_data_shape(), order="F")


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.9g}" if np.isfinite(value) else "n/a"
    text = "n/a" if value is None else re.sub(r"[\t\r\n]", " ", str(value))
    # A spreadsheet would run a dataset's "=..." as a formula; the apostrophe keeps it text.
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def table_bytes(columns: Columns) -> bytes:
    out = io.StringIO()
    writer = csv.writer(out, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))
    return out.getvalue().encode()


def _as_written(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def load_table(path: Path) -> dict[str, list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = ([_as_written(cell) for cell in row] for row in csv.reader(file, delimiter="\t"))
    return {name: [row[index] for row in rows] for index, name in enumerate(header)}


def json_bytes(content: Any) -> bytes:
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False, default=lambda value: value.tolist())
    return (text + "\n").encode(errors="backslashreplace")
