"""Where voxels are: an image's grid, and the voxels of a mask on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bidsbayes.common.arrays import Array, BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Grid:
    """The spatial part of a NIfTI header."""

    shape: tuple[int, int, int]
    affine: FloatArray
    qform: FloatArray | None = None
    qform_code: int = 0
    sform_code: int = 2

    @classmethod
    def of(cls, header: Any) -> "Grid":
        """The grid that a nibabel header describes."""
        x, y, z = (*map(int, header.get_data_shape()), 1, 1)[:3]
        if header["pixdim"][0] not in (-1, 1):
            header["pixdim"][0] = 1  # as the NIfTI standard reads any other value
        qform, qform_code = header.get_qform(coded=True)
        return cls((x, y, z), header.get_best_affine(), qform, int(qform_code), int(header["sform_code"]))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def zooms(self) -> FloatArray:
        """A voxel's edges in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and bool(np.allclose(self.affine, other.affine, atol=1e-3))

    def position(self, indices: Array) -> FloatArray:
        """World coordinates of (n, 3) voxel indices."""
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


@dataclass(frozen=True, eq=False)
class Voxels:
    """The voxels of a mask, in the order of a NIfTI file (the first axis runs fastest)."""

    grid: Grid
    mask: BoolArray

    @classmethod
    def union(cls, parts: Sequence["Voxels"]) -> "Voxels":
        """The voxels that any of the parts has. They share a grid."""
        return cls(parts[0].grid, np.any([part.mask for part in parts], axis=0))

    @cached_property
    def flat(self) -> IntArray:
        """Each voxel's offset within a volume."""
        return np.flatnonzero(self.mask.ravel(order="F"))

    @property
    def indices(self) -> IntArray:
        """(voxels, 3) array indices."""
        return np.column_stack(np.unravel_index(self.flat, self.grid.shape, order="F"))

    def __len__(self) -> int:
        return len(self.flat)

    def scatter(self, values: Array) -> Array:
        """Turn (voxels,) into a volume, or (n, voxels) into n volumes along a fourth axis, with 0 outside."""
        filled = np.zeros((*values.shape[:-1], self.grid.size), values.dtype)
        filled[..., self.flat] = values
        return filled.T.reshape(self.grid.shape + values.shape[:-1], order="F")

    def gather(self, volume: Array) -> Array:
        """The inverse of `scatter`."""
        return volume.reshape((self.grid.size, *volume.shape[3:]), order="F")[self.flat].T

    def sample(self, size: int) -> IntArray:
        """The positions of an even sample. Masks on one grid choose the same voxels, as far as they overlap."""
        if size >= len(self):
            return np.arange(len(self))
        scattered = self.flat * 0.6180339887498949 % 1  # multiples of the golden ratio never bunch
        return np.sort(np.argpartition(scattered, size)[:size])

    def subset(self, keep: BoolArray) -> "Voxels":
        return Voxels(self.grid, self.scatter(keep))
