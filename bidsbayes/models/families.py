"""The share of each voxel's variance that a family of columns explains, and no other does."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.models.numerics.basis import Basis


class Families:
    """The directions of a design that each family alone spans."""

    def __init__(self, basis: Basis, members: Sequence[BoolArray]) -> None:
        """`members` marks each family's columns."""
        self._dof = basis.dof
        self._own = [Basis.of(basis.loadings[:, ~columns]).complement.T for columns in members]

    def shares(self, coefficients: FloatArray, residuals: FloatArray) -> FloatArray:
        """(families, voxels) partial R squared of a least-squares fit, less what as many idle columns would take."""
        left = np.einsum("tn,tn->n", residuals, residuals) + 1e-30
        variance_without = []
        for own in self._own:
            explained = np.sum((own @ coefficients) ** 2, axis=0)
            variance_without.append((left + explained) / (self._dof + len(own)))
        return 1 - left / self._dof / np.array(variance_without)
