"""Contrasts in a block of voxels, as mixtures over the classes of noise with responsibilities r.

effect = sum_c r_c effect_c        covariance = sum_c r_c (covariance_c + (effect_c - effect)(effect_c - effect)')
"""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import ordered_kernel
from bidsbayes.models.numerics.gls import Projector, Scores


def _row_by_row(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """``rows @ matrix``. In one product, a contrast's last bits would depend on which others are asked for."""
    return (rows[..., None, :] @ matrix[..., None, :, :])[..., 0, :]


@dataclass(frozen=True)
class Rows:
    """The rows of all contrasts under one design."""

    on_basis: FloatArray  # (rows, rank): weights of the least-squares coefficients
    loadings: FloatArray  # (classes, rows, rank): weights of each class's projections
    unit_variance: FloatArray  # (rows, classes), for noise of variance 1
    dof: int

    @classmethod
    def of(cls, weights: FloatArray, projector: Projector) -> "Rows":
        on_basis = _row_by_row(weights, projector.basis.inverse)
        loadings = _row_by_row(on_basis, projector.inverse_root)
        return cls(on_basis, loadings, np.sum(loadings**2, axis=2).T.copy(), projector.basis.dof)


class OverClasses:
    """All rows at once. `effect` and `variance` are (rows, voxels)."""

    def __init__(self, rows: Rows, scores: Scores, responsibility: FloatArray) -> None:
        self._rows = rows
        self._responsibility = responsibility
        self._level = responsibility * scores.energy / rows.dof  # r_c times the noise's variance
        self._shifts = _row_by_row(rows.loadings.astype(np.float32), scores.projections)  # from least squares
        self._mean_shift, between = _mean_and_variance(self._shifts, responsibility)
        self.effect = _row_by_row(rows.on_basis, scores.coefficients) + self._mean_shift
        self.variance = _row_by_row(rows.unit_variance, self._level) + between

    def covariance(self, chosen: slice) -> FloatArray:
        """(voxels, rows, rows) of some rows."""
        loadings = self._rows.loadings[:, chosen]
        within = np.tensordot(self._level, loadings @ loadings.mT, (0, 0))
        spread = (self._shifts[:, chosen] - self._mean_shift[chosen]) * np.sqrt(self._responsibility)[:, None]
        return within + spread.transpose(2, 1, 0) @ spread.transpose(2, 0, 1)


@ordered_kernel
def _mean_and_variance(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Over the classes of (classes, rows, voxels) values, with (classes, voxels) weights."""
    classes, rows, voxels = values.shape
    mean = np.zeros((rows, voxels))
    variance = np.zeros((rows, voxels))
    for i in range(rows):
        for c in range(classes):
            for n in range(voxels):
                mean[i, n] += weights[c, n] * values[c, i, n]
        for c in range(classes):
            for n in range(voxels):
                distance = values[c, i, n] - mean[i, n]
                variance[i, n] += weights[c, n] * distance * distance
    return mean, variance
