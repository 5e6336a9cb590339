"""Brings slice-wise data under one design, so that slices can be mixed by smoothing or pooled in a region."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, blocks_of
from bidsbayes.parallel import each


@dataclass(frozen=True)
class _Move:
    """From one slice's design to the reference."""

    basis: Basis  # of the slice's design
    inward: FloatArray  # (rank, volumes): gives the part of the residuals that the reference spans
    outward: FloatArray  # (volumes, 2 rank): from the coefficients and that part to what is added to the residuals

    @classmethod
    def of(cls, design: FloatArray, reference: FloatArray, reference_vectors: FloatArray) -> "_Move":
        basis = Basis.of(design)
        # The principal vectors pair the two spans' directions, and each pair is rotated in its own plane.
        left, cosines, right = np.linalg.svd(basis.vectors.T @ reference_vectors, full_matrices=False)
        own = basis.vectors @ left
        theirs = reference_vectors @ right.T
        rotation = -(own + theirs) / (1 + cosines)
        return cls(basis, theirs.T.astype(np.float32), np.hstack([reference @ basis.inverse, rotation]))

    def apply(self, values: FloatArray) -> FloatArray:
        coefficients, residuals = self.basis.split(values)
        return residuals + self.outward @ np.vstack([coefficients, self.inward @ residuals])


def to_reference(bold: FloatArray, designs: FloatArray, reference: FloatArray, groups: IntArray) -> None:
    """Change (volumes, voxels) data in place so that `reference` gives each voxel its own design's coefficients.

    The residuals take the smallest rotation that makes them orthogonal to `reference`, which keeps their size and
    their degrees of freedom. Smoothing the result smooths the coefficients' maps, and smooths the noise that sets
    their variance along with them.
    """
    reference_vectors = Basis.of(reference).vectors
    moves = each(lambda design: _Move.of(design, reference, reference_vectors), designs)

    def move(block: Block) -> None:
        bold[:, block.voxels] = moves[block.group].apply(block.of(bold))

    each(move, blocks_of(groups))
