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
from isal import igzip, isal_zlib

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import BidsBayesError, DataError
from bidsbayes.inputs.text import unreadable
from bidsbayes.space.volume import Grid

MAX_VOXELS = 2**27  # in one volume: 512 x 512 x 512
MAX_VOLUMES = 100_000
MAX_VALUES = 2**34
_BEST_DEFLATE = 1032  # no gzip file inflates to more than this multiple of its size


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, inflated if they are gzipped, whatever its name says."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise unreadable(path, error) from None
    try:
        with file:
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield igzip.IGzipFile(fileobj=file) if zipped else file  # type: ignore[misc]
    except BidsBayesError:
        raise
    except (EOFError, OSError, isal_zlib.error) as error:  # type: ignore[misc]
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

    def stream(self) -> Iterator[Array]:
        """Each volume as a flat array of stored values, which the next one overwrites."""
        volume = np.empty(self.grid.size, self.dtype)
        buffer = volume.view(np.uint8).data
        with _opened(self.path) as file:
            file.read(self.offset)
            for index in range(self.volumes):
                if file.readinto(buffer) < len(buffer):  # type: ignore[attr-defined]
                    raise EOFError(f"it ends in volume {index + 1} of {self.volumes}")
                yield volume
            file.read(1)  # reaching the end verifies gzip's checksum

    def scaled(self, stored: Array) -> FloatArray:
        """Stored values as the float32 values that they stand for."""
        with np.errstate(over="ignore", invalid="ignore"):
            plain = self.slope == 1 and self.intercept == 0
            return (stored if plain else stored * np.float64(self.slope) + self.intercept).astype(np.float32)


def _parse(path: Path, start: bytes) -> Any:
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        size = kind.sizeof_hdr
        if len(start) >= size and size in (int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")):
            return kind(start[:size], check=False)
    raise DataError(f"{path} is not a NIfTI image, or is empty. Copy it again from its source.")


def read_header(path: Path) -> Header:
    """Read and check a NIfTI-1 or NIfTI-2 header."""
    with _opened(path) as file:
        header = _parse(path, file.read(540))
        room = path.stat().st_size * (_BEST_DEFLATE if isinstance(file, igzip.IGzipFile) else 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
            slope, intercept = header.get_slope_inter()
            grid = Grid.of(header)
        offset = max(int(header["vox_offset"]), header.sizeof_hdr + 4)
    except (KeyError, ValueError, OverflowError, nib.spatialimages.HeaderDataError) as error:
        raise DataError(f"{path} has a damaged header ({error}). Convert the image again.") from None
    extra = [length for length in shape[3:] if length != 1]
    size = " x ".join(map(str, shape))
    if dtype.kind not in "iuf" or len(extra) > 1 or min(shape, default=0) < 1:
        raise DataError(f"{path} holds {size} values of type {dtype}, not volumes of real numbers. Convert it again.")
    if not np.isfinite(grid.affine).all() or grid.voxel_volume == 0:
        raise DataError(f"{path} has an affine that gives its voxels no size. Correct its header.")
    volumes = math.prod(extra)
    if grid.size > MAX_VOXELS or volumes > MAX_VOLUMES or grid.size * volumes > MAX_VALUES:
        raise DataError(
            f"{path} claims a size of {size}, past the limit of {MAX_VOXELS:,} voxels, {MAX_VOLUMES:,} volumes and "
            f"{MAX_VALUES:,} values in all. Check its header."
        )
    if offset + grid.size * volumes * dtype.itemsize > room or offset > 2**28:
        raise DataError(f"{path} is truncated: it is too small for the {size} values in its header. Copy it again.")
    unit = {16: 1e-3, 24: 1e-6}.get(int(header["xyzt_units"]) & 0x38, 1.0)
    tr = float(np.nan_to_num(header["pixdim"][4])) * unit
    return Header(path, grid, volumes, tr, dtype, offset, slope or 1.0, intercept or 0.0)


def read_bold_header(path: Path) -> Header:
    header = read_header(path)
    if header.volumes < 2:
        raise DataError(f"{path} holds a single 3-D volume, not a time series. Use the run's 4-D image.")
    return header


def read_volume(path: Path) -> tuple[Grid, FloatArray]:
    """A 3-D image, such as a mask, an atlas or a map."""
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
