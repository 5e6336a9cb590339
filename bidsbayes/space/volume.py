"""Where voxels are: an image's grid, and the voxels of a mask on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bidsbayes.common.arrays import Array, BoolArray, FloatArray, IntArray
from bidsbayes.space.domain import Domain, Parcels, placed
from bidsbayes.space.neighbours import lattice_neighbours
from bidsbayes.space.parcels import lattice_parcels, parcel_name
from bidsbayes.space.smoothing import Smoother

_LAST_FORM_CODE = 5


def _has_usable_qform(header: Any) -> bool:
    rotation = sum(float(header[f"quatern_{part}"]) ** 2 for part in "bcd")
    is_known = 0 <= header["qform_code"] <= _LAST_FORM_CODE
    return bool(is_known and rotation <= 1 + abs(header.quaternion_threshold) and np.all(header["pixdim"][1:4] > 0))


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
        x, y, z, *_ = (*map(int, header.get_data_shape()), 1, 1)  # an image may have fewer axes
        if header["pixdim"][0] not in (-1, 1):
            header["pixdim"][0] = 1  # as the NIfTI standard reads any other value
        if header["sform_code"] > 0 and not _has_usable_qform(header):
            header["qform_code"] = 0
        qform, qform_code = header.get_qform(coded=True)
        return cls((x, y, z), header.get_best_affine(), qform, int(qform_code), int(header["sform_code"]))

    def scaled(self, factor: float) -> "Grid":
        """With all lengths multiplied."""
        scaling = np.diag([factor, factor, factor, 1])
        return replace(self, affine=scaling @ self.affine, qform=None if self.qform is None else scaling @ self.qform)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def zooms(self) -> FloatArray:
        """A voxel's edges in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @cached_property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and bool(np.allclose(self.affine, other.affine, atol=1e-3))

    def position(self, indices: Array) -> FloatArray:
        """World coordinates of (n, 3) voxel indices."""
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


@dataclass(frozen=True, eq=False)
class Voxels(Domain):
    """The voxels of a mask, in the order of a NIfTI file (the first axis runs fastest)."""

    grid: Grid
    mask: BoolArray

    @classmethod
    def everywhere(cls, grid: Grid) -> "Voxels":
        return cls(grid, np.broadcast_to(True, grid.shape))

    @cached_property
    def flat(self) -> IntArray:
        """Each voxel's offset within a volume."""
        return np.flatnonzero(self.mask.ravel(order="F"))

    @property
    def indices(self) -> IntArray:
        """(voxels, 3) array indices."""
        return self._indices_of(self.flat)

    def _indices_of(self, flat: IntArray) -> IntArray:
        return np.column_stack(np.unravel_index(flat, self.grid.shape, order="F"))

    def scatter(self, values: Array) -> Array:
        """Turn (voxels,) into a volume, or (n, voxels) into n volumes along a fourth axis, with 0 outside."""
        filled = placed(values, self.flat, self.grid.size)
        return filled.T.reshape(self.grid.shape + values.shape[:-1], order="F")

    def gather(self, volume: Array) -> Array:
        """The inverse of `scatter`."""
        return volume.reshape((self.grid.size, *volume.shape[3:]), order="F")[self.flat].T

    @property
    def ids(self) -> IntArray:
        return self.flat

    @property
    def capacity(self) -> int:
        return self.grid.size

    @property
    def lattice(self) -> IntArray:
        return self.indices

    @cached_property
    def neighbours(self) -> IntArray:
        """Those that share a face."""
        return lattice_neighbours(self.indices)

    def with_ids(self, ids: IntArray) -> "Voxels":
        mask = np.zeros(self.grid.size, bool)
        mask[ids] = True
        return Voxels(self.grid, mask.reshape(self.grid.shape, order="F"))

    def subset(self, keep: BoolArray | IntArray) -> "Voxels":
        return self.with_ids(self.flat[keep])

    def mismatch(self, other: Domain) -> str | None:
        if not isinstance(other, Voxels):
            return "in its kind"
        if other.grid.shape != self.grid.shape:
            return f"({other.grid.shape} against {self.grid.shape})"
        return None if self.grid.matches(other.grid) else "in its affine"

    def positions(self, chosen: IntArray) -> FloatArray:
        return self.grid.position(self._indices_of(self.flat[chosen]))

    def size_of(self, members: IntArray) -> float:
        return len(members) * self.grid.voxel_volume

    def connected(self, chosen: BoolArray) -> IntArray:
        """Voxels are neighbours when they share a face."""
        from scipy import ndimage

        labels, _ = ndimage.label(self.scatter(chosen).T)  # transposed, the volume lies in memory as scipy reads it
        return self.gather(labels.T)

    def smoother(self, fwhm: float) -> Smoother:
        return Smoother(self.indices, self.grid.zooms, fwhm)

    def parcels(self, centre: FloatArray | None = None) -> Parcels:
        if centre is None:
            centre = self.grid.position((np.array(self.grid.shape) - 1) / 2)
        labels = lattice_parcels(self.grid.position(self.indices))
        return Parcels(labels, {int(label): parcel_name(int(label), centre) for label in np.unique(labels)})


def as_voxels(domain: Domain) -> Voxels:
    """For the readers, writers and figures, which alone know a domain's kind."""
    if not isinstance(domain, Voxels):
        raise TypeError(f"{type(domain).__name__} is not a volume.")
    return domain
