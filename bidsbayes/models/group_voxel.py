"""One voxel of the group model at a given tau: weighted least squares, and the weights of a heavy-tailed model."""

import math
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import inner_kernel

_STUDENT_DOF = 4.0
_EM_ROUNDS = 40
_EM_TOLERANCE = 0.003
_SINGULAR = 1e-11  # a pivot over its diagonal entry


class Voxel(NamedTuple):
    """Each array is (participants,). A missing participant has an effect of 0 and a variance of 1."""

    effect: FloatArray
    variance: FloatArray
    present: FloatArray  # 1 or 0
    spread: FloatArray  # multiplies tau^2: 1 over the latent weight, which is 1 unless the errors are Student's


class WeightedFit(NamedTuple):
    """The arrays that `refit` fills."""

    weights: FloatArray  # (participants,), the diagonal of W
    coefficients: FloatArray  # (columns,)
    covariance: FloatArray  # (columns, columns), the inverse of X'WX
    residuals: FloatArray  # (participants,)


@inner_kernel
def _fill_gram(columns: FloatArray, weights: FloatArray, gram: FloatArray) -> None:
    """X'WX."""
    for i in range(len(columns)):
        for j in range(i + 1):
            total = 0.0
            for s in range(len(weights)):
                total += columns[i, s] * columns[j, s] * weights[s]
            gram[i, j] = total
            gram[j, i] = total


@inner_kernel
def _invert(matrix: FloatArray, diagonal: FloatArray) -> float:
    """Gauss-Jordan in place, with `diagonal` as scratch. Gives the log determinant, or -inf if it is singular."""
    size = len(matrix)
    for i in range(size):
        diagonal[i] = matrix[i, i]
    log_determinant = 0.0
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > _SINGULAR * diagonal[k]:
            return -np.inf
        log_determinant += math.log(pivot)
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@inner_kernel
def _fill_coefficients(effect: FloatArray, columns: FloatArray, fit: WeightedFit) -> None:
    """g = (X'WX)^-1 X'Wy."""
    size = len(columns)
    for i in range(size):
        fit.coefficients[i] = 0.0
    for j in range(size):
        total = 0.0
        for s in range(len(effect)):
            total += columns[j, s] * fit.weights[s] * effect[s]
        for i in range(size):
            fit.coefficients[i] += fit.covariance[i, j] * total


@inner_kernel
def _fill_residuals(effect: FloatArray, columns: FloatArray, fit: WeightedFit) -> float:
    """r = y - Xg. Gives r'Wr."""
    for s in range(len(effect)):
        fit.residuals[s] = effect[s]
    for i in range(len(columns)):
        for s in range(len(effect)):
            fit.residuals[s] -= columns[i, s] * fit.coefficients[i]
    squares = 0.0
    for s in range(len(effect)):
        squares += fit.weights[s] * fit.residuals[s] * fit.residuals[s]
    return squares


@inner_kernel
def refit(effect: FloatArray, columns: FloatArray, fit: WeightedFit) -> tuple[float, float]:
    """Fit (columns, participants) regressors under `fit.weights`. Gives ln|X'WX|, or -inf if singular, and r'Wr."""
    _fill_gram(columns, fit.weights, fit.covariance)
    log_determinant = _invert(fit.covariance, fit.coefficients)
    if log_determinant == -np.inf:
        return log_determinant, 0.0
    _fill_coefficients(effect, columns, fit)
    return log_determinant, _fill_residuals(effect, columns, fit)


@inner_kernel
def set_weights(voxel: Voxel, tau2: float, weights: FloatArray) -> None:
    """w = 1/(variance + tau^2 spread), or 0 for a missing participant."""
    for s in range(len(weights)):
        weights[s] = voxel.present[s] / (voxel.variance[s] + tau2 * voxel.spread[s])


@inner_kernel
def _leverage(columns: FloatArray, covariance: FloatArray, s: int, weight: float) -> float:
    """w_s x_s'(X'WX)^-1 x_s."""
    leverage = 0.0
    for i in range(len(columns)):
        for j in range(len(columns)):
            leverage += columns[i, s] * covariance[i, j] * columns[j, s] * weight
    return leverage


class _Round(NamedTuple):
    """Sums over the participants in one round of EM."""

    seen: float  # the squared residuals that are put down to the random effect
    expected: float  # their expectation, if tau is right
    change: float  # the largest relative change of a spread
    working: float  # the precision of a mean, if the weights were known
    information: float  # the same, given that a weight falls as its residual grows: the sum of d(w r)/dr


@inner_kernel
def _update_spreads(voxel: Voxel, columns: FloatArray, tau2: float, fit: WeightedFit) -> _Round:
    """spread = (dof + <u^2>/tau^2)/(dof + 1), for each participant's random effect u."""
    seen = expected = change = working = information = 0.0
    for s in range(len(voxel.effect)):
        weight = fit.weights[s]
        spread = voxel.spread[s]
        leverage = _leverage(columns, fit.covariance, s, weight)
        share = tau2 * spread * weight  # of this participant's variance that is the random effect's
        misfit = share * weight * fit.residuals[s] * fit.residuals[s]
        seen += misfit
        expected += share * (1 - leverage)
        updated = (_STUDENT_DOF + spread * (misfit + 1 - share + share * leverage)) / (_STUDENT_DOF + 1)
        change = max(change, abs(updated / spread - 1))
        voxel.spread[s] = updated
        information += weight * (1 - 2 * share * misfit / (_STUDENT_DOF + 1))
        working += weight
    return _Round(seen, expected, change, working, information)


@inner_kernel
def _inflation(last: _Round, count: float) -> float:
    """The factor by which treating the weights as known understates the coefficients' variance.

    An M-estimate has the variance sum (w r)^2 / information^2, where known weights give 1/working. The numerator is
    too noisy to take from a few participants. If the random effect is a t it equals `information`, which makes the
    factor (working/information)^1. With lighter tails it lies nearer `working`, which would make the power 2.

    The power of 1.5 lies between these. It is a choice, and so is the further caution for small groups. With a normal
    random effect, a power of 1 puts up to 5.8% of null voxels past z = 1.645, and this one about 4%.
    """
    ratio = last.working / max(last.information, 0.4 * last.working)
    return ratio ** (1.5 + 3 / count)


@inner_kernel
def learn_spreads(
    voxel: Voxel, columns: FloatArray, tau2: float, scale: float, fit: WeightedFit
) -> tuple[float, float]:
    """EM for `voxel.spread` and tau^2 under a t-distributed random effect. Gives tau^2 and the variance's inflation.

    `scale` is that of tau's half-Cauchy prior, or 0 for the prior 1/tau.
    """
    for _ in range(_EM_ROUNDS):
        set_weights(voxel, tau2, fit.weights)
        refit(voxel.effect, columns, fit)
        sums = _update_spreads(voxel, columns, tau2, fit)
        prior = tau2 / (tau2 + scale * scale) if scale > 0 else 0.5
        step = (sums.seen + 1) / (sums.expected + 2 * prior)
        tau2 *= step
        if max(sums.change, abs(step - 1)) < _EM_TOLERANCE:
            break
    return tau2, _inflation(sums, voxel.present.sum())
