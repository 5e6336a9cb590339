"""GIFTI files: one hemisphere's series, map, labels or mesh."""

import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.away import is_listed, require_content
from bidsbayes.inputs.images import MAX_VERTICES, MAX_VOLUMES
from bidsbayes.inputs.text import unreadable
from bidsbayes.space.layout import CORTEX, Format, Layout, Structure

_NODE_INDEX = 2002  # the intent of an array that lists vertices, and is no volume
_STATED = {"CortexLeft": "L", "CortexRight": "R"}
# How BIDS, Workbench and FreeSurfer name a hemisphere.
_SIDE_IN_NAME = re.compile(r"(?<=hemi-)[LR](?=[_.])|(?<![^._])[LR](?=[._])|(?<![^._])[lr](?=h[._])")
_DAMAGE = (LookupError, ValueError, TypeError, SyntaxError, EOFError, AssertionError, ExpatError, zlib.error)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    require_content(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except OSError as error:
        raise unreadable(path, error) from None
    except (*_DAMAGE, nib.filebasedimages.ImageFileError) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again from its source.") from None


def _arrays(path: Path) -> Any:
    return nib.GiftiImage.from_filename(path).darrays


def other_hemisphere(path: Path) -> Path | None:
    """The file whose name differs only in its side, if there is one."""
    name = _SIDE_IN_NAME.sub(lambda side: side[0].translate(str.maketrans("LRlr", "RLrl")), path.name)
    return path.with_name(name) if name != path.name and is_listed(path.with_name(name)) else None


@dataclass(frozen=True)
class GiftiHeader:
    path: Path
    layout: Layout
    volumes: int
    names: dict[int, str]  # of a label file's keys
    tr: float = 0.0  # GIFTI's own is not to be trusted

    def fill(self, values: FloatArray, keep: BoolArray, ids: IntArray) -> None:
        """Read the kept volumes of some vertices into a (kept volumes, vertices) array."""
        with _reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            every = _arrays(self.path)
            arrays = [array for array in every if array.intent != _NODE_INDEX]
            volumes = [row for array in arrays for row in array.data.reshape(self.layout.size, -1).T]
            rows = self._rows_of(ids, [array.data for array in every if array.intent == _NODE_INDEX])
            for row, index in enumerate(np.flatnonzero(keep)):
                values[row] = volumes[index][rows]

    def _rows_of(self, ids: IntArray, indices: list[IntArray]) -> IntArray:
        """Where some vertices lie in the arrays, which an index array may list in another order."""
        if not indices:
            return ids
        listed = indices[0].ravel()
        if not np.array_equal(np.sort(listed), np.arange(self.layout.size)):
            raise DataError(f"{self.path} holds only some of its mesh's vertices. Save it with all of them.")
        return np.argsort(listed)[ids]


def _hemisphere(path: Path, stated: str | None) -> str:
    match = _SIDE_IN_NAME.search(path.name)
    named = match[0].upper() if match else None
    if named and stated and named != stated:
        raise DataError(f"{path} is named for one hemisphere, and says inside that it is the other. Check the file.")
    side = named or stated
    if side is None:
        raise DataError(f"{path} does not say which hemisphere it is. Put hemi-L or hemi-R in its name.")
    return side


def read_gifti_header(path: Path) -> GiftiHeader:
    """The whole file is passed through, but none of its values is decoded."""
    lengths = set()
    volumes = 0
    names = {}
    stated = None
    with _reading(path), path.open("rb") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == "DataArray" and element.get("Intent") == "NIFTI_INTENT_NODE_INDEX":
                element.clear()
            elif element.tag == "DataArray":
                lengths.add(int(element.attrib["Dim0"]))
                volumes += int(element.attrib["Dim1"]) if element.get("Dimensionality") == "2" else 1
                element.clear()
            elif element.tag == "Label":
                names[int(element.get("Key") or element.attrib["Index"])] = element.text or ""
            elif element.tag == "MD" and element.findtext("Name") == "AnatomicalStructurePrimary":
                stated = _STATED.get(element.findtext("Value", ""), stated)
    if len(lengths) != 1 or not 0 < min(lengths) <= MAX_VERTICES or not 0 < volumes <= MAX_VOLUMES:
        raise DataError(f"{path} does not hold maps with one value for each vertex. Give a func.gii or label.gii file.")
    (vertices,) = lengths
    structure = Structure(CORTEX[_hemisphere(path, stated)], np.arange(vertices), vertices)
    return GiftiHeader(path, Layout(Format.GIFTI, [structure]), volumes, names)


def read_shape(path: Path) -> FloatArray:
    """A file's first array, such as its vertices' areas."""
    with _reading(path):
        return _arrays(path)[0].data.astype(np.float64)


def read_triangles(path: Path) -> tuple[FloatArray, IntArray]:
    """A mesh's (vertices, 3) coordinates and (triangles, 3) faces."""
    with _reading(path):
        by_intent = {nib.nifti1.intent_codes.label[array.intent]: array.data for array in _arrays(path)}
    points = np.asarray(by_intent.get("pointset", ()), np.float32)
    faces = np.asarray(by_intent.get("triangle", ()), np.int32)
    is_shaped = points.shape[1:] == faces.shape[1:] == (3,) and len(faces) > 0
    if not is_shaped or not np.isfinite(points).all() or not 0 <= faces.min() <= faces.max() < len(points):
        raise DataError(f"{path} is no mesh of triangles. Replace it with the surface's surf.gii file.")
    return points, faces
