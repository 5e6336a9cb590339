"""The share of each voxel's variance that a family of columns explains, and no other does."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.models.numerics.basis import Basis


class Families:
    def __init__(self, basis: Basis, members: Sequence[BoolArray]) -> None:
        """`members` marks each family's columns."""
        self._dof = basis.dof
        self._own = [Basis.of(basis.loadings[:, ~columns]).complement.T for columns in members]

    def shares(self, coefficients: FloatArray, residuals: FloatArray) -> FloatArray:
        """(families, voxels) partial R squared of a least-squares fit, less what as many idle columns would take."""
        left = np.einsum("tn,tn->n", residuals, residuals) + 1e-30
        without = [(left + np.sum((own @ coefficients) ** 2, axis=0)) / (self._dof + len(own)) for own in self._own]
        return 1 - left / self._dof / np.array(without)
