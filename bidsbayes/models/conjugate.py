"""The GLM under a normal-inverse-Wishart prior, whose evidence is in closed form (Madsen 2009, section 5.1).

With T dimensions and noise correlation B:

    m = T + 1 + 1/sqrt(T)     b = (m - T - 1) y'y / tr B     v = tr B / tr X'X     A = (I + v X'B^-1 X)^-1
    h = X'B^-1 y              q = y'B^-1 y - v h'A h         beta = v A h
    ln p(y) = constant(T, b, B) + ln|A|/2 - (m + 1)/2 ln(1 + q/b)
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.jit import kernel
from bidsbayes.models.numerics.checks import check_bold, check_finite, check_shape
from bidsbayes.models.numerics.cholesky import factor, solve_backward, solve_forward
from bidsbayes.parallel import each, spans


@dataclass(frozen=True)
class ConjugateFit:
    log_evidence: FloatArray  # (voxels,)
    coefficients: FloatArray  # (columns, voxels), posterior means
    snr: FloatArray  # (voxels,)


@dataclass(frozen=True)
class _Whitened:
    data: FloatArray
    design: FloatArray
    trace: float  # tr B
    log_determinant: float  # ln|B|


def _whiten(data: FloatArray, design: FloatArray, correlation: FloatArray | None) -> _Whitened:
    volumes = len(data)
    if correlation is None:
        return _Whitened(data, design, float(volumes), 0.0)
    check_shape("correlation", correlation, rows=volumes, columns=volumes)
    check_finite("correlation", correlation, "columns")
    try:
        root = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise DataError("`correlation` must be positive definite.") from None
    log_determinant = 2 * np.log(np.diag(root)).sum()
    return _Whitened(np.linalg.solve(root, data), np.linalg.solve(root, design), np.trace(correlation), log_determinant)


def fit_conjugate(data: FloatArray, design: FloatArray, correlation: FloatArray | None = None) -> ConjugateFit:
    """Fit one model to the data as they are: remove the baseline and scale the columns first.

    Parameters
    ----------
    data : (volumes, voxels)
    design : (volumes, columns)
        With no columns, it is the model of noise alone.
    correlation : (volumes, volumes), optional
        Of the noise, which is white by default.

    Returns
    -------
    ConjugateFit
        The (voxels,) natural log of the evidence and ratio of signal to noise power, and the (columns, voxels)
        coefficients in the data's units per unit of each column.
    """
    y = np.asarray(data, np.float64)
    x = np.asarray(design, np.float64)
    check_bold(y, "data")
    check_shape("design", x, volumes=len(y), columns=None)
    check_finite("design", x, "columns")
    volumes, size = x.shape
    if size and not x.any():
        raise DataError("`design` is all 0. For the model of noise alone, give it no columns.")
    energy = np.sum(y**2, axis=0)
    if not energy.all():
        raise DataError(f"`data` is all 0 in voxel {energy.argmin()}, which has no evidence. Leave such voxels out.")
    white = _whiten(y, x, correlation)

    prior_variance = white.trace / np.sum(x**2) if size else 1.0  # v
    root = np.empty((size, size))
    occam = factor(white.design.T @ white.design, np.arange(size), size, prior_variance, root)
    coefficients = white.data.T @ white.design
    explained = np.empty(len(coefficients))
    each(lambda span: _solve(root, coefficients[span], explained[span]), spans(len(coefficients), 2048))

    excess = 1 + volumes**-0.5  # m - T
    power = (volumes + excess + 1) / 2
    b = (excess - 1) * energy / white.trace
    q = np.sum(white.data**2, axis=0) - explained
    constant = (
        scipy.special.gammaln(power)
        - scipy.special.gammaln((excess + 1) / 2)
        - volumes / 2 * np.log(np.pi * b)
        - white.log_determinant / 2
    )
    log_evidence = constant + occam - power * np.log1p(q / b)
    fitted = x @ coefficients.T
    snr = np.sum(fitted**2, axis=0) / (energy - np.sum(y * fitted, axis=0) / excess)
    return ConjugateFit(log_evidence, coefficients.T, snr)


@kernel
def _solve(root: FloatArray, values: FloatArray, explained: FloatArray) -> None:
    """Turn each voxel's h into beta, and note v h'A h."""
    for n in range(len(values)):
        explained[n] = solve_forward(root, len(root), values[n])
        solve_backward(root, len(root), values[n])
