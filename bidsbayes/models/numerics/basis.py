"""An orthonormal basis of a design, which makes its conditioning and its rank a matter for one place."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray


class _Single(NamedTuple):
    """What `Basis.split` needs to work in float32."""

    vectors: FloatArray  # (volumes, rank)
    constant: FloatArray  # (rank,): the coefficients of a column of ones
    left_over: FloatArray | None  # (volumes,): what the basis leaves of that column, if anything


@dataclass(frozen=True)
class Basis:
    vectors: FloatArray  # (volumes, rank)
    loadings: FloatArray  # (rank, columns): the design is vectors @ loadings
    inverse: FloatArray  # (columns, rank): the design's coefficients are inverse @ the basis's
    lengths: FloatArray  # (columns,): of the design's columns, with 1 for a column of zeros

    @classmethod
    def of(cls, design: FloatArray) -> "Basis":
        """The columns are scaled to one length first, so that their units have no say in the rank."""
        lengths = np.linalg.norm(design, axis=0)
        lengths[lengths == 0] = 1
        left, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
        rank = int(np.sum(singular > 1e-7 * singular.max(initial=0)))
        singular = singular[:rank, None]
        right = right[:rank]
        return cls(
            vectors=np.ascontiguousarray(left[:, :rank]),
            loadings=singular * right * lengths,
            inverse=(right / singular / lengths).T,
            lengths=lengths,
        )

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

    def determines(self, weights: FloatArray) -> bool:
        """Whether (rows, columns) weights lie in the span of the design's rows, so that data can tell their value."""
        missed = (weights - weights @ self.inverse @ self.loadings) / self.lengths
        return bool(np.all(np.linalg.norm(missed, axis=1) <= 1e-4 * np.linalg.norm(weights / self.lengths, axis=1)))

    @cached_property
    def _single(self) -> _Single:
        constant = self.vectors.sum(axis=0)
        left_over = 1 - self.vectors @ constant
        spanned = np.abs(left_over).max() < 1e-6
        return _Single(self.vectors.astype(np.float32), constant, None if spanned else left_over.astype(np.float32))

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
