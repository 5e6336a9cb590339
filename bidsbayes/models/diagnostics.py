"""Three tests of whether residuals are white and normal (Luo and Nichols 2003), on Theil's BLUS residuals."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import special

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, batches_of
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.parallel import each

TESTS = ("dependence", "correlation", "normality")
LEAST_RESIDUALS = 12


class Blus:
    """Turns least-squares residuals, which the design correlates, into fewer that are white if the noise is."""

    def __init__(self, vectors: FloatArray, base: IntArray | None = None) -> None:
        """`vectors` is an orthonormal basis of the design. The `base` volumes get no residual of their own."""
        from scipy.linalg import qr

        self.base = np.sort(qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]) if base is None else base
        self._rest = np.delete(np.arange(len(vectors)), self.base)
        left, singular, right = np.linalg.svd(vectors[self.base])
        self._correction = (vectors[self._rest] @ (right.T / (1 + singular)) @ left.T).astype(np.float32)

    def __call__(self, residuals: FloatArray) -> FloatArray:
        return residuals[self._rest] - self._correction @ residuals[self.base]


@cache
def _shapiro_weights(n: int) -> FloatArray:
    """Royston's (1995) approximation to the weights of the order statistics."""
    scores = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    polynomials = [
        [-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0],
        [-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0],
    ]
    ends = scores[-2:] / np.linalg.norm(scores) + [np.polyval(terms, n**-0.5) for terms in polynomials]
    middle = scores[2:-2] * np.sqrt((1 - 2 * ends @ ends) / (scores[2:-2] @ scores[2:-2]))
    return np.concatenate([-ends[::-1], middle, ends])


def statistics(residuals: FloatArray) -> FloatArray:
    """(3, voxels): the cumulative periodogram's largest departure, Durbin-Watson's d, and Shapiro-Wilk's W."""
    from scipy.fft import rfft

    series = np.ascontiguousarray(residuals.T, np.float32)
    out = np.empty((3, len(series)))
    _statistics(series, rfft(series), np.sort(series), _shapiro_weights(len(residuals)), out)
    return out


@kernel
def _statistics(
    series: FloatArray, spectra: FloatArray, ordered: FloatArray, weights: FloatArray, out: FloatArray
) -> None:
    n = series.shape[1]
    frequencies = (n - 1) // 2
    cumulative = np.empty(frequencies)
    for voxel in range(len(series)):
        power = 1e-300
        for f in range(frequencies):
            value = spectra[voxel, f + 1]
            power += value.real * value.real + value.imag * value.imag
            cumulative[f] = power
        distance = 0.0
        for f in range(frequencies - 1):
            above = cumulative[f] / power - f / (frequencies - 1)
            distance = max(distance, above, 1 / (frequencies - 1) - above)
        total, squares, steps, weighted = 0.0, 1e-300, 0.0, 0.0
        for t in range(n):
            value = np.float64(ordered[voxel, t])
            total += value
            squares += value * value
            weighted += weights[t] * value
        for t in range(n - 1):
            step = np.float64(series[voxel, t + 1] - series[voxel, t])
            steps += step * step
        out[0, voxel] = distance
        out[1, voxel] = steps / squares
        out[2, voxel] = weighted * weighted / (squares - total * total / n)


@cache
def _tables(n: int) -> tuple[tuple[FloatArray, FloatArray], ...]:
    """-log10 p on a grid, for the first two statistics of n white residuals."""
    points = (n - 1) // 2 - 1  # the cumulative periodogram is that many ordered uniform numbers
    distance = np.linspace(0, 1, 400) ** 2
    one_sided = special.smirnov(points, distance)
    limit = special.kolmogorov(distance * (points**0.5 + 0.12 + 0.11 / points**0.5))
    dependence = np.minimum.accumulate(np.where(one_sided < 0.05, 2 * one_sided, np.maximum(limit, 0.1)))
    # d/4 is close to a beta variable; these are its exact mean and variance.
    mean, variance = (n - 1) / (2 * n), (n * (3 * n - 4) - 2 * (n - 1) ** 2) / (4 * n**2 * (n + 2))
    size, d = mean * (1 - mean) / variance - 1, np.linspace(0, 4, 8001)
    a, b = mean * size, (1 - mean) * size
    correlation = 2 * np.minimum(special.betainc(a, b, d / 4), special.betainc(b, a, 1 - d / 4))
    return tuple((grid, -np.log10(np.clip(p, 1e-300, 1))) for grid, p in ((distance, dependence), (d, correlation)))


def significance(values: FloatArray, n: int) -> FloatArray:
    """-log10 p of `statistics` from n residuals. Durbin-Watson's test is two-sided."""
    mean = np.polyval([0.0038915, -0.083751, -0.31082, -1.5861], np.log(n))
    sd = np.exp(np.polyval([0.0030302, -0.082676, -0.4803], np.log(n)))
    normality = -special.log_ndtr((mean - np.log(np.maximum(1 - values[2], 1e-12))) / sd) / np.log(10)
    return np.array([*(np.interp(row, *table) for row, table in zip(values, _tables(n), strict=False)), normality])


def diagnose(
    bold: FloatArray, design: FloatArray, noise: NoiseModel | None = None, *, groups: IntArray | None = None
) -> FloatArray:
    """(3, voxels) -log10 p for `TESTS`. With `noise`, each voxel is whitened under its most probable class."""
    designs, groups = as_groups(bold, design, groups)
    out = np.empty((3, bold.shape[1]), np.float32)

    def group_of(blocks: Sequence[Block]) -> None:
        basis = Basis.of(designs[blocks[0].group])
        plain = Blus(basis.vectors)
        projector = Projector(basis, noise.filters) if noise else None

        @cache
        def whitened(index: int) -> Blus:
            assert projector
            return Blus(projector.filters.whiten(index, basis.vectors) @ projector.inverse_root[index], plain.base)

        for block in blocks:
            if projector and noise:
                scores = projector.score(block.of(bold))
                best = scores.responsibilities(noise.weights).argmax(axis=0)
                residuals = np.empty((basis.dof, len(best)), np.float32)
                for index in np.unique(best):
                    residuals[:, best == index] = whitened(index)(
                        projector.whitened_residuals(scores, index, best == index)
                    )
            else:
                residuals = plain(basis.split(block.of(bold))[1])
            out[:, block.voxels] = significance(statistics(residuals), basis.dof)

    each(group_of, batches_of(groups))
    return out
