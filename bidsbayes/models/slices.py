"""Brings slice-wise data under one design, so that slices can be mixed by smoothing or pooled in a region."""

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, blocks_of
from bidsbayes.parallel import each


def to_reference(bold: FloatArray, designs: FloatArray, reference: FloatArray, groups: IntArray) -> None:
    """Change (volumes, voxels) data in place so that `reference` gives each voxel its own design's coefficients.

    The residuals take the smallest rotation that makes them orthogonal to `reference`, which keeps their size and
    their degrees of freedom. Smoothing the result smooths the coefficients' maps, and smooths the noise that sets
    their variance along with them.
    """
    target = Basis.of(reference).vectors

    def prepare(design: FloatArray) -> tuple[Basis, FloatArray, FloatArray]:
        basis = Basis.of(design)
        left, cosines, right = np.linalg.svd(basis.vectors.T @ target, full_matrices=False)
        own, theirs = basis.vectors @ left, target @ right.T
        return (
            basis,
            np.hstack([reference @ basis.inverse, -(own + theirs) / (1 + cosines)]),
            theirs.T.astype(np.float32),
        )

    prepared = each(prepare, designs)

    def move(block: Block) -> None:
        basis, outward, inward = prepared[block.group]
        coefficients, residuals = basis.split(block.of(bold))
        bold[:, block.voxels] = residuals + outward @ np.vstack([coefficients, inward @ residuals])

    each(move, blocks_of(groups))
