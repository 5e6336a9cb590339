"""The variational GLM of Oikonomou, Tripoliti and Fotiadis, with automatic relevance determination (ARD).

y_n = X b_n + e_n      e_nt ~ N(0, 1/(s_n w_t))      b_nk ~ N(0, 1/a_nk)      s, w, a ~ Gamma(1e-6, 1e-6)
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, blocks_of
from bidsbayes.models.numerics.gls import Projector, each_block
from bidsbayes.parallel import each

VAGUE = 1e-6  # the shape and the rate of every gamma prior
LANES = 32  # voxels side by side in the last axis, so that the compiler vectorises across them
_PLAIN_SWEEPS, _FAST_SWEEPS = 3, 9


@dataclass(frozen=True)
class VariationalGlm:
    coefficients: FloatArray  # (columns, voxels), posterior means
    noise_precision: FloatArray  # (voxels,), s
    volume_precision: FloatArray  # (volumes,), w, with geometric mean 1
    free_energy: FloatArray  # after each sweep


@dataclass(frozen=True)
class ArdPosterior:
    mean: FloatArray  # (contrasts, voxels)
    variance: FloatArray  # (contrasts, voxels)
    noise_ratio: FloatArray  # (voxels,): this fit's noise variance over that of the fit with a flat prior


class _Voxels:
    """The factors q(b), q(a) and q(s) of a block of voxels."""

    def __init__(self, gram: FloatArray, which: IntArray, noise_variance: FloatArray, volumes: int) -> None:
        self.which, self.volumes = which.astype(np.intp), volumes
        self.noise_precision = 1 / np.maximum(noise_variance, 1e-30)
        scale = np.diagonal(gram, axis1=1, axis2=2)[which].T
        self.relevance = np.ascontiguousarray(1e-9 * scale * self.noise_precision + 1e-30)
        self.mean, self.variance = np.empty((2, *self.relevance.shape))
        self.log_determinant = np.empty(len(which))

    def sweep(
        self, gram: FloatArray, cross: FloatArray, energy: FloatArray, rows: FloatArray, fast: bool = False
    ) -> FloatArray:
        """Update b, a and s from X'WX, X'Wy and y'Wy, and give the posterior variance of each of `rows` @ b."""
        spread = np.zeros((len(rows), len(self.which)))
        _posterior(
            gram, self.which, cross, self.noise_precision, self.relevance, rows,
            self.mean, self.variance, self.log_determinant, spread,
        )  # fmt: skip
        shrunk = self.relevance * self.variance
        # (s X'WX + diag a) C = I turns the trace and the quadratic form into sums over columns.
        penalty = np.sum(self.relevance * self.mean**2 + shrunk - 1, axis=0) / self.noise_precision
        squares = np.maximum(energy - np.sum(self.mean * cross, axis=0) - penalty, 1e-14 * energy)
        self.noise_precision = (VAGUE + self.volumes / 2) / (VAGUE + squares / 2)
        if fast:  # MacKay's form has the same fixed point, and nears it geometrically
            self.relevance = (2 * VAGUE + np.maximum(1 - shrunk, 0)) / (2 * VAGUE + self.mean**2)
        else:
            self.relevance = (VAGUE + 0.5) / (VAGUE + (self.mean**2 + self.variance) / 2)
        return spread


def gamma_terms(shape: FloatArray | float, mean: FloatArray, vague: float = VAGUE) -> float:
    """(shape - vague) <ln x> minus the divergence from the prior, summed over gamma factors with these means."""
    rate = shape / mean
    return float(
        np.sum(gammaln(shape) - shape * np.log(rate) + vague * np.log(vague) - gammaln(vague) + shape - vague * mean)
    )


def fit_variational_glm(
    bold: FloatArray, design: FloatArray, *, sweeps: int = 25, groups: IntArray | None = None
) -> VariationalGlm:
    """Run the published updates of b, a, s and w on all of (volumes, voxels) data, from least squares and w = 1."""
    designs, groups = as_groups(bold, design, groups)
    volumes, count = bold.shape
    blocks = blocks_of(groups)

    def start(block: Block) -> tuple[FloatArray, FloatArray, _Voxels]:
        matrix, data = designs[block.group], block.of(bold).astype(np.float64)
        basis = Basis.of(matrix)
        variance = np.sum(basis.remove(data) ** 2, axis=0) / basis.dof
        return matrix, data, _Voxels((matrix.T @ matrix)[None], np.zeros(data.shape[1], int), variance, volumes)

    def sweep(part: tuple[FloatArray, FloatArray, _Voxels]) -> tuple[FloatArray, float]:
        matrix, data, voxels = part
        weighted = matrix.T * weights
        spread = voxels.sweep((weighted @ matrix)[None], weighted @ data, weights @ data**2, matrix)
        squares = ((data - matrix @ voxels.mean) ** 2 + spread) @ voxels.noise_precision
        prior = voxels.mean.size - np.sum(voxels.relevance * (voxels.mean**2 + voxels.variance))
        bound = (prior + voxels.log_determinant.sum()) / 2 + gamma_terms(VAGUE + 0.5, voxels.relevance)
        return squares, bound + gamma_terms(VAGUE + volumes / 2, voxels.noise_precision)

    parts, weights, free_energy = each(start, blocks), np.ones(volumes), []
    for _ in range(sweeps):
        results = each(sweep, parts)
        squares = np.sum([squares for squares, _ in results], axis=0)
        weights = (VAGUE + count / 2) / (VAGUE + squares / 2)
        shared = gamma_terms(VAGUE + count / 2, weights) - (weights @ squares + bold.size * np.log(2 * np.pi)) / 2
        free_energy.append(shared + sum(bound for _, bound in results))

    scale = np.exp(np.mean(np.log(weights)))
    coefficients, noise_precision = np.empty((designs.shape[2], count)), np.empty(count)
    for block, (_, _, voxels) in zip(blocks, parts, strict=True):
        coefficients[:, block.voxels], noise_precision[block.voxels] = voxels.mean, voxels.noise_precision * scale
    return VariationalGlm(coefficients, noise_precision, weights / scale, np.array(free_energy))


def ard_posterior(
    bold: FloatArray, design: FloatArray, contrasts: FloatArray, noise: NoiseModel, *, groups: IntArray | None = None
) -> ArdPosterior:
    """The posterior of (contrasts, columns) weights, from the updates of b, a and s on each voxel's whitened data."""
    designs, groups = as_groups(bold, design, groups)
    rows = np.ascontiguousarray(contrasts, np.float64)
    mean, variance = np.empty((2, len(rows), bold.shape[1]))
    noise_ratio = np.empty(bold.shape[1])

    def fit(block: Block, projector: Projector) -> None:
        which, coordinates, residual = projector.most_probable(block.of(bold), noise.weights)
        whitened = projector.root @ projector.basis.loadings  # the whitened design, in its own orthonormal basis
        cross, energy = np.empty((designs.shape[2], len(which))), residual + np.sum(coordinates**2, axis=0)
        for index in np.unique(which):
            cross[:, which == index] = whitened[index].T @ coordinates[:, which == index]
        gram = whitened.mT @ whitened
        voxels = _Voxels(gram, which, residual / projector.basis.dof, len(bold))
        for index in range(_PLAIN_SWEEPS + _FAST_SWEEPS):
            voxels.sweep(gram, cross, energy, rows[:0], fast=index >= _PLAIN_SWEEPS)
        variance[:, block.voxels] = voxels.sweep(gram, cross, energy, rows)
        mean[:, block.voxels] = rows @ voxels.mean
        noise_ratio[block.voxels] = projector.basis.dof / (residual * voxels.noise_precision)

    each_block(fit, designs, groups, noise.filters)
    return ArdPosterior(mean, variance, noise_ratio)


@kernel
def invert_root(matrix: FloatArray) -> None:
    """Overwrite the lower triangle of (columns, columns, lanes) matrices with the inverse of their Cholesky factor."""
    size, lanes = matrix.shape[1:]
    total = np.empty(lanes)
    for i in range(size):
        for j in range(i + 1):
            for n in range(lanes):
                total[n] = matrix[i, j, n]
            for k in range(j):
                for n in range(lanes):
                    total[n] -= matrix[i, k, n] * matrix[j, k, n]
            if j < i:
                for n in range(lanes):
                    matrix[i, j, n] = total[n] * matrix[j, j, n]
            else:
                for n in range(lanes):
                    matrix[i, i, n] = 1 / np.sqrt(max(total[n], 1e-14 * matrix[i, i, n]))
    for i in range(size):
        for j in range(i):
            for n in range(lanes):
                total[n] = 0.0
            for k in range(j, i):
                for n in range(lanes):
                    total[n] -= matrix[i, k, n] * matrix[k, j, n]
            for n in range(lanes):
                matrix[i, j, n] = total[n] * matrix[i, i, n]


@kernel
def _times_root(root: FloatArray, row: int, vectors: FloatArray, out: FloatArray) -> None:
    for n in range(len(out)):
        out[n] = 0.0
    for j in range(row + 1):
        for n in range(len(out)):
            out[n] += root[row, j, n] * vectors[j, n]


@kernel
def _posterior(
    gram: FloatArray, which: IntArray, cross: FloatArray, noise_precision: FloatArray, relevance: FloatArray,
    rows: FloatArray, mean: FloatArray, variance: FloatArray, log_determinant: FloatArray, spread: FloatArray,
) -> None:  # fmt: skip
    """C = (s X'WX + diag a)^-1 and m = s C X'Wy. Of C only the diagonal, ln|C| and r'Cr for each row r are kept."""
    size, count = cross.shape
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        root, target, partial = np.empty((size, size, lanes)), np.empty((size, lanes)), np.empty(lanes)
        for i in range(size):
            for j in range(i + 1):
                for n in range(lanes):
                    root[i, j, n] = noise_precision[first + n] * gram[which[first + n], i, j]
            for n in range(lanes):
                root[i, i, n] += relevance[i, first + n]
                target[i, n] = noise_precision[first + n] * cross[i, first + n]
        invert_root(root)
        sums = np.zeros((2, size, lanes))
        for i in range(size):
            _times_root(root, i, target, partial)
            for j in range(i + 1):
                for n in range(lanes):
                    sums[0, j, n] += root[i, j, n] * partial[n]
                    sums[1, j, n] += root[i, j, n] * root[i, j, n]
        for n in range(lanes):
            log_determinant[first + n] = 0.0
            for i in range(size):
                mean[i, first + n], variance[i, first + n] = sums[0, i, n], sums[1, i, n]
                log_determinant[first + n] += 2 * np.log(root[i, i, n])
        for r in range(len(rows)):
            for j in range(size):
                for n in range(lanes):
                    target[j, n] = rows[r, j]
            for i in range(size):
                _times_root(root, i, target, partial)
                for n in range(lanes):
                    spread[r, first + n] += partial[n] * partial[n]
