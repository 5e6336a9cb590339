"""NIfTI files: headers that are checked before anything is allocated, and volumes read one at a time."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import BidsBayesError, DataError
from bidsbayes.inputs.away import require_content
from bidsbayes.inputs.gzip_tail import Inflater
from bidsbayes.inputs.text import unreadable
from bidsbayes.space.volume import Grid

MAX_VOXELS = 2**27  # in one volume: 512 x 512 x 512
MAX_VERTICES = 2**22  # of one mesh
MAX_VOLUMES = 100_000
MAX_VALUES = 2**34
_BEST_DEFLATE = 1032  # no gzip file inflates to more than this multiple of its size
_MAX_OFFSET = 2**28
_SPACE_UNIT_BITS = 0x07
_MM_PER_UNIT = {1: 1e3, 3: 1e-3}  # NIfTI's codes for metres and microns
_POSSIBLE_VOXEL = (0.02, 50.0)  # mm, along its longest edge
_TIME_UNIT_BITS = 0x38  # of the header's xyzt_units
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}  # NIfTI's codes for milliseconds and microseconds


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO | Inflater]:
    """The file's bytes, inflated if they are gzipped, whatever its name says."""
    require_content(path)
    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        with file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield Inflater(file, path) if zipped else file
    except BidsBayesError:
        raise
    except (EOFError, OSError) as error:
        raise DataError(f"{path} is truncated or damaged ({error}). Copy it again from its source.") from None


@dataclass(frozen=True)
class Header:
    """What is needed to read an image's volumes."""

    path: Path
    grid: Grid
    volumes: int
    tr: float  # seconds, or 0 if the header gives none
    dtype: np.dtype[Any]
    offset: int
    slope: float
    intercept: float
    slice_axis: int | None = None  # if the header names one
    mm_per_unit: float = 1.0  # of the header's lengths; the grid is in mm
    doubt: str | None = None  # a warning, if its orientation is a guess

    def stream(self) -> Iterator[Array]:
        """Each volume as a flat, read-only array of stored values."""
        length = self.grid.size * self.dtype.itemsize
        with _opened(self.path) as file:
            file.read(self.offset)
            for index in range(self.volumes):
                content = file.read(length)
                if len(content) < length:
                    raise EOFError(f"it ends in volume {index + 1} of {self.volumes}")
                yield np.frombuffer(content, self.dtype)
            file.read(1)  # reaching the end verifies gzip's checksum

    def scaled(self, stored: Array) -> FloatArray:
        """Stored values as the float32 values that they stand for."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.slope == 1 and self.intercept == 0:
                return stored.astype(np.float32)
            return (stored * np.float64(self.slope) + self.intercept).astype(np.float32)


def _parse(path: Path, start: bytes) -> Any:
    # A header begins with its own size, in either byte order.
    stated_sizes = (int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big"))
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        size = kind.sizeof_hdr
        if len(start) >= size and size in stated_sizes:
            return kind(start[:size], check=False)
    raise DataError(f"{path} is not a NIfTI image, or is empty. Copy it again from its source.")


def _seconds_per_volume(fields: Any) -> float:
    unit = int(fields["xyzt_units"]) & _TIME_UNIT_BITS
    return float(np.nan_to_num(fields["pixdim"][4])) * _SECONDS_PER_UNIT.get(unit, 1.0)


def _mm_per_unit(fields: Any, grid: Grid) -> float:
    """A unit under which the voxels would have no possible size is a mistake for mm."""
    factor = _MM_PER_UNIT.get(int(fields["xyzt_units"]) & _SPACE_UNIT_BITS, 1.0)
    least, most = _POSSIBLE_VOXEL
    return factor if least <= factor * grid.zooms.max() <= most else 1.0


def _doubt_of_sides(path: Path, grid: Grid) -> str | None:
    remedy = "so left and right are a guess. Check them, and correct the header."
    if not grid.qform_code and not grid.sform_code:
        return f"{path.name} has no orientation in its header, {remedy}"
    if grid.sform_code and grid.qform is not None and np.linalg.det(grid.qform) * np.linalg.det(grid.affine) < 0:
        return f"The qform and the sform of {path.name} mirror each other, {remedy} The sform's orientation is used."
    return None


def _check(header: Header, shape: tuple[int, ...], most_bytes: int) -> None:
    """Refuse an image that is no series of volumes, or whose header claims more than its file can hold."""
    path = header.path
    size = " x ".join(map(str, shape))
    time_axes = sum(length != 1 for length in shape[3:])
    if header.dtype.kind not in "iuf" or time_axes > 1 or min(shape, default=0) < 1:
        raise DataError(
            f"{path} holds {size} values of type {header.dtype}, not volumes of real numbers. Convert it again."
        )
    if not np.isfinite(header.grid.affine).all() or header.grid.voxel_volume == 0:
        raise DataError(f"{path} has an affine that gives its voxels no size. Correct its header.")
    values = header.grid.size * header.volumes
    if header.grid.size > MAX_VOXELS or header.volumes > MAX_VOLUMES or values > MAX_VALUES:
        raise DataError(
            f"{path} claims a size of {size}, past the limit of {MAX_VOXELS:,} voxels, {MAX_VOLUMES:,} volumes and "
            f"{MAX_VALUES:,} values in all. Check its header."
        )
    if header.offset + values * header.dtype.itemsize > most_bytes or header.offset > _MAX_OFFSET:
        raise DataError(f"{path} is truncated: it is too small for the {size} values in its header. Copy it again.")


def read_header(path: Path) -> Header:
    """Read and check a NIfTI-1 or NIfTI-2 header."""
    with _opened(path) as file:
        fields = _parse(path, file.read(nib.Nifti2Header.sizeof_hdr))
        most_bytes = path.stat().st_size
        if isinstance(file, Inflater):
            most_bytes *= _BEST_DEFLATE
    try:
        with warnings.catch_warnings(action="ignore"):
            shape = tuple(map(int, fields.get_data_shape()))
            dtype = fields.get_data_dtype()
            slope, intercept = fields.get_slope_inter()
            grid = Grid.of(fields)
            mm_per_unit = _mm_per_unit(fields, grid)
        offset = max(int(fields["vox_offset"]), fields.sizeof_hdr + 4)
    except (KeyError, ValueError, OverflowError, nib.spatialimages.HeaderDataError) as error:
        raise DataError(f"{path} has a damaged header ({error}). Convert the image again.") from None
    header = Header(
        path=path,
        grid=grid.scaled(mm_per_unit),
        volumes=math.prod(shape[3:]),
        tr=_seconds_per_volume(fields),
        dtype=dtype,
        offset=offset,
        slope=slope or 1.0,
        intercept=intercept or 0.0,
        slice_axis=fields.get_dim_info()[2],
        mm_per_unit=mm_per_unit,
        doubt=_doubt_of_sides(path, grid),
    )
    _check(header, shape, most_bytes)
    return header


def read_volume(path: Path) -> tuple[Grid, FloatArray]:
    """A 3-D image, such as a mask, an atlas or a map."""
    if path.name.endswith((".dscalar.nii", ".dlabel.nii", ".gii")):
        raise DataError(f"{path} is on a surface, and the data are volumes. Give a NIfTI image, or another --space.")
    header = read_header(path)
    if header.volumes > 1:
        raise DataError(f"{path} holds {header.volumes} volumes where one is needed. Give a 3-D image.")
    (stored,) = header.stream()
    return header.grid, header.scaled(stored).reshape(header.grid.shape, order="F")


def resample_nearest(volume: Array, source: Grid, target: Grid) -> Array:
    """A volume on another grid by nearest neighbour, with 0 where it does not reach."""
    if source.matches(target):
        return volume
    from scipy.ndimage import affine_transform

    mapping = np.linalg.solve(source.affine, target.affine)
    return affine_transform(volume, mapping, output_shape=target.shape, order=0, mode="grid-constant")
