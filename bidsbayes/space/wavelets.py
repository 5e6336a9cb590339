"""An orthogonal 3-D wavelet transform of the voxels of a mask."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.parallel import each

_SHORTEST = 6  # an axis is halved only while it has this many samples


class _Step(NamedTuple):
    """One level of the transform along one axis."""

    matrix: FloatArray  # (coefficients, samples), from the axis's own samples
    coarse: int  # so many coefficients come first, and the rest are details


class _Band(NamedTuple):
    matrices: list[FloatArray]  # one for each axis
    kept: BoolArray  # which of the box of coefficients belong to the band, and lie in the mask
    norms: FloatArray  # of the kept basis functions within the mask


def _apply(matrices: Sequence[FloatArray], volume: FloatArray) -> FloatArray:
    """Multiply a volume by one matrix along each axis."""
    first, second, third = matrices
    x, y, z = volume.shape
    volume = (volume.reshape(-1, z) @ third.T).reshape(x, y, -1)
    volume = second @ volume
    return (first @ volume.reshape(x, -1)).reshape(-1, *volume.shape[1:])


def _steps(length: int, levels: int) -> list[_Step]:
    """Each level along an axis, which is padded with zeros so that it can be halved."""
    import pywt

    halvings = min(levels, max(0, int(np.log2(2 * length / _SHORTEST))))
    padded = math.ceil(length / 2**halvings) * 2**halvings
    coarse = np.eye(padded)[:, :length]
    steps = []
    for level in range(levels):
        if level < halvings:
            coarse, details = pywt.dwt(coarse, "sym4", "periodization", axis=0)
            steps.append(_Step(np.vstack([coarse, details]), len(coarse)))
        else:
            steps.append(_Step(np.ascontiguousarray(coarse), len(coarse)))
    return steps


def _bands(steps: Sequence[_Step], mask: FloatArray) -> tuple[_Band, _Band]:
    """The coarse band and the details of one level, from its step along each axis."""
    matrices = [step.matrix.astype(np.float32) for step in steps]
    energy = _apply([step.matrix**2 for step in steps], mask)
    is_coarse = np.zeros(energy.shape, bool)
    is_coarse[tuple(slice(step.coarse) for step in steps)] = True

    def band(members: BoolArray) -> _Band:
        kept = members & (energy > 0.5)
        return _Band(matrices, kept, norms=np.sqrt(energy[kept]).astype(np.float32))

    return band(is_coarse), band(~is_coarse)


class Wavelets:
    """Periodised sym4 wavelets on a mask's bounding box.

    A basis function is kept if over half of its energy is inside the mask, and is rescaled so that white noise keeps
    its variance. Coefficients are in order of `level`: 0 is the coarse band, and the last the finest details.
    """

    def __init__(self, indices: IntArray, levels: int = 2) -> None:
        """`indices` holds the (voxels, 3) positions of the mask's voxels."""
        indices = indices.astype(np.intp)
        indices -= indices.min(axis=0)
        self._shape = tuple(indices.max(axis=0) + 1)
        self._flat = np.ravel_multi_index(tuple(indices.T), self._shape)
        mask = self._box(np.ones(len(indices)))
        along_axes = [_steps(length, levels) for length in self._shape]
        self._bands: list[_Band] = []
        for steps in zip(*along_axes, strict=True):  # from the finest level on
            coarse, details = _bands(steps, mask)
            self._bands.insert(0, details)
        self._bands.insert(0, coarse)
        self.level = np.repeat(np.arange(len(self._bands)), [len(band.norms) for band in self._bands])

    def _box(self, values: FloatArray) -> FloatArray:
        box = np.zeros(self._shape, values.dtype)
        box.reshape(-1)[self._flat] = values
        return box

    def forward(self, data: FloatArray) -> FloatArray:
        """(n, voxels) to (n, coefficients)."""
        out = np.empty((len(data), len(self.level)), data.dtype)

        def transform(row: int) -> None:
            box = self._box(data[row])
            out[row] = np.concatenate([_apply(band.matrices, box)[band.kept] / band.norms for band in self._bands])

        each(transform, range(len(data)))
        return out

    def inverse(self, coefficients: FloatArray, power: int = 1) -> FloatArray:
        """(n, coefficients) to (n, voxels). With a `power` of 2, independent coefficients' variances to the voxels'."""

        def transform(row: FloatArray) -> FloatArray:
            box = np.zeros(self._shape)
            for index, band in enumerate(self._bands):
                values = np.zeros(band.kept.shape, row.dtype)
                values[band.kept] = row[self.level == index] * band.norms**power
                box += _apply([matrix.T**power for matrix in band.matrices], values)
            return box.take(self._flat)

        return np.array(each(transform, coefficients))
