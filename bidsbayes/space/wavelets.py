"""An orthogonal 3-D wavelet transform of the voxels of a mask."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.parallel import each

_SHORTEST = 6  # an axis is halved only while it has this many samples


def _apply(matrices: Sequence[FloatArray], volume: FloatArray) -> FloatArray:
    first, second, third = matrices
    volume = second @ (volume.reshape(-1, volume.shape[2]) @ third.T).reshape(*volume.shape[:2], -1)
    return (first @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])


def _axis(length: int, levels: int) -> list[tuple[FloatArray, int]]:
    """For each level, the matrix from an axis's zero-padded samples to its coefficients, and how many are coarse."""
    import pywt

    depth = min(levels, max(0, int(np.log2(2 * length / _SHORTEST))))
    coarse, out = np.eye(-(-length // 2**depth) * 2**depth)[:, :length], []
    for level in range(levels):
        parts = pywt.dwt(coarse, "sym4", "periodization", axis=0) if level < depth else (coarse,)
        coarse = parts[0]
        out.append((np.vstack(parts), len(coarse)))
    return out


class Wavelets:
    """Periodised sym4 wavelets on a mask's bounding box.

    A basis function is kept if over half of its energy is inside the mask, and is rescaled so that white noise keeps
    its variance. Coefficients are in order of `level`: 0 is the coarse band, and the last the finest details.
    """

    def __init__(self, indices: IntArray, levels: int = 2) -> None:
        """`indices` holds the (voxels, 3) positions of the mask's voxels."""
        indices = indices - indices.min(axis=0)
        self._shape = tuple(indices.max(axis=0) + 1)
        self._flat = np.ravel_multi_index(tuple(indices.T), self._shape)
        mask = self._box(np.ones(len(indices)))
        self._bands: list[tuple[list[FloatArray], BoolArray, FloatArray]] = []
        for depth, axes in enumerate(zip(*(_axis(length, levels) for length in self._shape), strict=True)):
            matrices, corner = [matrix for matrix, _ in axes], tuple(slice(size) for _, size in axes)
            energy = _apply([matrix**2 for matrix in matrices], mask)
            details = np.ones(energy.shape, bool)
            details[corner] = False
            bands = [details, ~details] if depth == levels - 1 else [details]
            for band in bands:
                kept = band & (energy > 0.5)
                self._bands.insert(
                    0, ([m.astype(np.float32) for m in matrices], kept, np.sqrt(energy[kept]).astype(np.float32))
                )
        self.level = np.concatenate([np.full(len(root), index) for index, (_, _, root) in enumerate(self._bands)])

    def _box(self, values: FloatArray) -> FloatArray:
        box = np.zeros(self._shape, values.dtype)
        box.reshape(-1)[self._flat] = values
        return box

    def forward(self, data: FloatArray) -> FloatArray:
        """(n, voxels) to (n, coefficients)."""
        out = np.empty((len(data), len(self.level)), data.dtype)

        def transform(row: int) -> None:
            box = self._box(data[row])
            out[row] = np.concatenate([_apply(matrices, box)[kept] / root for matrices, kept, root in self._bands])

        each(transform, range(len(data)))
        return out

    def inverse(self, coefficients: FloatArray, power: int = 1) -> FloatArray:
        """(n, coefficients) to (n, voxels). With a `power` of 2, independent coefficients' variances to the voxels'."""

        def transform(row: FloatArray) -> FloatArray:
            box = np.zeros(self._shape)
            for index, (matrices, kept, root) in enumerate(self._bands):
                band = np.zeros(kept.shape, row.dtype)
                band[kept] = row[self.level == index] * root**power
                box += _apply([matrix.T**power for matrix in matrices], band)
            return box.take(self._flat)

        return np.array(each(transform, coefficients))
