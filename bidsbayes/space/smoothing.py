"""Gaussian smoothing inside a mask: nothing leaks in from outside, and the edge is not dimmed."""

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray

_FWHM_IN_SDS = np.sqrt(8 * np.log(2))


def _kernel(length: int, zoom: float, fwhm: float) -> FloatArray:
    """The (length, length) weights along one axis, cut off at five sds."""
    distance = np.subtract.outer(np.arange(length), np.arange(length)) * zoom / (fwhm / _FWHM_IN_SDS)
    return np.where(np.abs(distance) < 5, np.exp(-(distance**2) / 2), 0).astype(np.float32)


class Smoother:
    """A separable kernel of `fwhm` mm, as three matrix products on the bounding box of (voxels, 3) `indices`."""

    def __init__(self, indices: IntArray, zooms: FloatArray, fwhm: float) -> None:
        in_box = (indices - indices.min(axis=0))[:, ::-1]  # as z, y, x
        self._shape = tuple(in_box.max(axis=0) + 1)
        self._flat = np.ravel_multi_index(tuple(in_box.T), self._shape)
        self._kernels = [_kernel(length, zoom, fwhm) for length, zoom in zip(self._shape, zooms[::-1], strict=True)]
        self._total = self._filter(np.ones(len(indices), np.float32))

    def _filter(self, values: FloatArray) -> FloatArray:
        box = np.zeros(self._shape, np.float32)
        box.reshape(-1)[self._flat] = values
        along_z, along_y, along_x = self._kernels
        box = (box.reshape(-1, len(along_x)) @ along_x).reshape(self._shape)
        box = along_y @ box
        return (along_z @ box.reshape(len(along_z), -1)).take(self._flat)

    def __call__(self, values: FloatArray) -> FloatArray:
        """Smooth one (voxels,) map."""
        return self._filter(values) / self._total
