"""A brain-shaped phantom in the coordinates of the MNI template."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.space.volume import Grid, Voxels

_CENTRE, _RADII = np.array([0, -18, 12]), np.array([68, 86, 62])


def box(shape: tuple[int, int, int], size: float = 3.0) -> Voxels:
    """Every voxel of a grid."""
    return Voxels(Grid(shape, np.diag([size, size, size, 1.0])), np.ones(shape, bool))


def brain(size: float = 5.0) -> Voxels:
    """An ellipsoid on a grid of voxels of `size` mm."""
    x, y, z = (2 * (_RADII // size + 2) + 1).astype(int).tolist()
    affine = np.diag([size, size, size, 1.0])
    affine[:3, 3] = _CENTRE - size * (np.array([x, y, z]) // 2)
    everywhere = Voxels(Grid((x, y, z), affine, affine, 4, 4), np.ones((x, y, z), bool))
    return everywhere.subset(_depth(everywhere) < 1)


def positions(voxels: Voxels) -> FloatArray:
    return voxels.grid.position(voxels.indices)


def _depth(voxels: Voxels) -> FloatArray:
    return np.linalg.norm((positions(voxels) - _CENTRE) / _RADII, axis=1)


def blob(voxels: Voxels, centre: tuple[float, float, float], radius: float) -> FloatArray:
    """A pair of spheres, mirrored left to right, with a value of 1 at their centres and a soft edge."""
    where = positions(voxels)
    where[:, 0] = np.abs(where[:, 0])
    return np.clip(2 * (1 - np.linalg.norm(where - centre, axis=1) / radius), 0, 1)


def anatomy(voxels: Voxels) -> FloatArray:
    """Mean intensities: a folded cortex, darker white matter, and bright ventricles."""
    x, y, z = positions(voxels).T
    folds = 0.07 * np.sin(np.abs(x) / 5) * np.sin(y / 6) + 0.04 * np.sin(z / 4)
    cortex = 1 / (1 + np.exp(-(_depth(voxels) + folds - 0.72) / 0.04))
    return 620 + 260 * cortex + 500 * blob(voxels, (10, -14, 18), 14) - 180 * np.exp(-((x / 3) ** 2)) * cortex
