"""An orthonormal basis of a design, which makes its conditioning and its rank a matter for one place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsbayes.common.arrays import FloatArray


@dataclass(frozen=True)
class Basis:
    vectors: FloatArray  # (volumes, rank)
    loadings: FloatArray  # (rank, columns): the design is vectors @ loadings
    inverse: FloatArray  # (columns, rank): the design's coefficients are inverse @ the basis's

    @classmethod
    def of(cls, design: FloatArray) -> "Basis":
        scale = np.linalg.norm(design, axis=0)
        scale[scale == 0] = 1
        left, singular, right = np.linalg.svd(design / scale, full_matrices=False)
        rank = int(np.sum(singular > 1e-7 * singular.max(initial=0)))
        singular, right = singular[:rank, None], right[:rank]
        return cls(np.ascontiguousarray(left[:, :rank]), singular * right * scale, (right / singular / scale).T)

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]

    @property
    def dof(self) -> int:
        return len(self.vectors) - self.rank

    @property
    def complement(self) -> FloatArray:
        """An orthonormal basis of what the design does not span."""
        return np.linalg.qr(self.vectors, mode="complete")[0][:, self.rank :]

    @cached_property
    def _single(self) -> tuple[FloatArray, FloatArray, FloatArray | None]:
        """The vectors in float32, the coefficients of a constant, and what they leave of it if anything."""
        constant = self.vectors.sum(axis=0)
        left_over = 1 - self.vectors @ constant
        spanned = np.abs(left_over).max() < 1e-6
        return self.vectors.astype(np.float32), constant, None if spanned else left_over.astype(np.float32)

    def split(self, bold: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Least-squares coefficients (rank, voxels) and float32 residuals. Centring first makes float32 enough."""
        vectors, constant, left_over = self._single
        centred = np.array(bold, np.result_type(bold, np.float32), order="C")  # one pass over a strided block
        mean = centred.mean(axis=0)
        centred -= mean
        residuals = centred.astype(np.float32, copy=False)
        coefficients = vectors.T @ residuals
        residuals -= vectors @ coefficients
        if left_over is not None:
            residuals += np.outer(left_over, mean)
        return coefficients + np.outer(constant, mean), residuals

    def remove(self, values: FloatArray) -> FloatArray:
        """What the design leaves of some columns, in their own precision."""
        return values - self.vectors @ (self.vectors.T @ values)
