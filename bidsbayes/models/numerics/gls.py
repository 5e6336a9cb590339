"""Generalised least squares under every class of noise at once, with no solve per voxel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, batches_of
from bidsbayes.models.numerics.kalman import Filters
from bidsbayes.parallel import Value, each


@dataclass(frozen=True)
class Scores:
    """A block's fit under each class."""

    coefficients: FloatArray  # (rank, voxels): ordinary least squares on the basis
    residuals: FloatArray  # (volumes, voxels): what that leaves
    projections: FloatArray  # (classes, rank, voxels): the whitened residuals on the whitened design, orthonormalised
    energy: FloatArray  # (classes, voxels): y'Py, the whitened residual sum of squares
    log_likelihood: FloatArray  # (classes, voxels), with flat priors on the coefficients and the log noise level

    def responsibilities(self, weights: FloatArray) -> FloatArray:
        """Each class's posterior probability in each voxel, given its prior weight."""
        log_joint = self.log_likelihood + np.log(weights)[:, None]
        joint = np.exp(log_joint - log_joint.max(axis=0))
        return joint / joint.sum(axis=0)


class Projector:
    """One design under each class of noise."""

    def __init__(self, basis: Basis, filters: Filters) -> None:
        self.basis, self.filters = basis, filters
        whitened = np.stack([filters.whiten(index, basis.vectors) for index in range(len(filters))])
        # The basis is orthonormal, so its whitened Gram matrix is no worse conditioned than V, and Cholesky is safe.
        self.root = np.linalg.cholesky(whitened.mT @ whitened).mT  # whitened = Q @ root
        self.inverse_root = np.linalg.inv(self.root)
        orthonormal = (whitened @ self.inverse_root).astype(np.float32)
        self.dual = np.ascontiguousarray([filters.transposed(index, q).T for index, q in enumerate(orthonormal)])  # Q'W
        self._constant = -filters.log_determinant / 2 - np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)

    def score(self, bold: FloatArray) -> Scores:
        coefficients, residuals = self.basis.split(bold)
        stacked = self.dual.reshape(-1, len(residuals)) @ residuals
        projections = stacked.reshape(len(self.dual), self.basis.rank, bold.shape[1])
        total = self.filters.energy(residuals)
        explained = np.einsum("crn,crn->cn", projections, projections)
        energy = np.maximum(total - explained, 1e-6 * total + 1e-30).astype(np.float64)
        log_likelihood = self._constant[:, None] - self.basis.dof / 2 * np.log(energy)
        return Scores(coefficients, residuals, projections, energy, log_likelihood)

    def most_probable(self, bold: FloatArray, weights: FloatArray) -> tuple[IntArray, FloatArray, FloatArray]:
        """Each voxel's most probable class and, under it, the whitened data along Q (rank, voxels) and its energy."""
        scores = self.score(bold)
        which = (scores.log_likelihood + np.log(weights)[:, None]).argmax(axis=0)
        voxels = np.arange(len(which))
        coordinates = scores.projections[which, :, voxels].T.astype(np.float64)
        for index in np.unique(which):
            coordinates[:, which == index] += self.root[index] @ scores.coefficients[:, which == index]
        return which, coordinates, scores.energy[which, voxels]

    def whitened_residuals(self, scores: Scores, index: int, voxels: slice | FloatArray = slice(None)) -> FloatArray:
        """W (y - X b) under one class, for some voxels of a block."""
        correction = self.inverse_root[index] @ scores.projections[index][:, voxels]
        fitted = (self.basis.vectors @ correction).astype(np.float32)
        return self.filters.whiten(index, scores.residuals[:, voxels] - fitted)


def each_block(
    function: Callable[[Block, Projector], Value], designs: FloatArray, groups: IntArray, filters: Filters
) -> list[Value]:
    """Apply a function to every block of voxels and the projector of its design, on threads."""

    def batch(blocks: list[Block]) -> list[Value]:
        projector = Projector(Basis.of(designs[blocks[0].group]), filters)
        return [function(block, projector) for block in blocks]

    return [value for values in each(batch, batches_of(groups)) for value in values]
