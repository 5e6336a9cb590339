"""Generalised least squares under every class of noise at once, with no solve per voxel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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


class Whitened(NamedTuple):
    """Some voxels' data, each whitened under its most probable class."""

    classes: IntArray  # (voxels,)
    coordinates: FloatArray  # (rank, voxels): along that class's Q
    rest: FloatArray  # (voxels,): the sum of squares outside Q


class Projector:
    """One design under each class of noise. The whitened basis is Q @ root, with Q orthonormal."""

    def __init__(self, basis: Basis, filters: Filters) -> None:
        self.basis = basis
        self.filters = filters
        whitened = np.stack([filters.whiten(index, basis.vectors) for index in range(len(filters))])
        # The basis is orthonormal, so its whitened Gram matrix is no worse conditioned than V, and Cholesky is safe.
        self.root = np.linalg.cholesky(whitened.mT @ whitened).mT
        self.inverse_root = np.linalg.inv(self.root)
        orthonormal = (whitened @ self.inverse_root).astype(np.float32)
        self.dual = np.ascontiguousarray([filters.transposed(index, q).T for index, q in enumerate(orthonormal)])  # Q'W
        log_root = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)
        self._constant = -filters.log_determinant / 2 - log_root  # -ln|V|/2 - ln|X'V^-1 X|/2

    def orthonormal(self, index: int) -> FloatArray:
        """Q under one class, (volumes, rank)."""
        return self.filters.whiten(index, self.basis.vectors) @ self.inverse_root[index]

    def score(self, bold: FloatArray) -> Scores:
        """Fit (volumes, voxels) data under each class."""
        coefficients, residuals = self.basis.split(bold)
        stacked = self.dual.reshape(-1, len(residuals)) @ residuals
        projections = stacked.reshape(len(self.dual), self.basis.rank, bold.shape[1])
        total = self.filters.energy(residuals)
        explained = np.einsum("crn,crn->cn", projections, projections)
        # The floor is what float32 can resolve of the difference.
        energy = np.maximum(total - explained, 1e-6 * total + 1e-30).astype(np.float64)
        log_likelihood = self._constant[:, None] - self.basis.dof / 2 * np.log(energy)
        return Scores(coefficients, residuals, projections, energy, log_likelihood)

    def most_probable(self, bold: FloatArray, weights: FloatArray) -> Whitened:
        """Whiten each voxel under its most probable class, given the classes' prior weights."""
        scores = self.score(bold)
        classes = (scores.log_likelihood + np.log(weights)[:, None]).argmax(axis=0)
        voxels = np.arange(len(classes))
        coordinates = scores.projections[classes, :, voxels].T.astype(np.float64)
        for index in np.unique(classes):
            members = classes == index
            coordinates[:, members] += self.root[index] @ scores.coefficients[:, members]
        return Whitened(classes, coordinates, scores.energy[classes, voxels])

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
