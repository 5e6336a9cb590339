"""Gaussian smoothing inside a mask: nothing leaks in from outside, and the edge is not dimmed."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.parallel import each
from bidsbayes.space.volume import Voxels


class Smoother:
    """A separable kernel of `fwhm` mm, as three matrix products on the mask's bounding box."""

    def __init__(self, voxels: Voxels, fwhm: float) -> None:
        indices = voxels.indices
        indices = indices - indices.min(axis=0)
        self._shape = tuple(indices.max(axis=0)[::-1] + 1)
        self._flat = np.ravel_multi_index(tuple(indices.T[::-1]), self._shape)
        self._kernels = []
        for length, zoom in zip(self._shape, voxels.grid.zooms[::-1], strict=True):
            distance = np.subtract.outer(np.arange(length), np.arange(length)) * zoom / (fwhm / np.sqrt(8 * np.log(2)))
            self._kernels.append(np.where(np.abs(distance) < 5, np.exp(-(distance**2) / 2), 0).astype(np.float32))
        self._total = self._filter(np.ones(len(voxels), np.float32), 1)

    def _filter(self, values: FloatArray, power: int) -> FloatArray:
        box = np.zeros(self._shape, np.float32)
        box.reshape(-1)[self._flat] = values
        along_z, along_y, along_x = (kernel**power for kernel in self._kernels)
        box = along_y @ (box.reshape(-1, len(along_x)) @ along_x).reshape(self._shape)
        return (along_z @ box.reshape(len(along_z), -1)).take(self._flat)

    def __call__(self, values: FloatArray) -> FloatArray:
        """Smooth one (voxels,) map."""
        return self._filter(values, 1) / self._total

    def in_place(self, bold: FloatArray) -> None:
        """Smooth each row of (volumes, voxels) data."""
        each(lambda row: np.copyto(row, self(row)), bold)
