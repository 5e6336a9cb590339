"""Three statistics of residuals, and their p-values where those are white and normal (Luo and Nichols 2003)."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel

# Royston's (1995) polynomials, highest power first. Two in n^-1/2 correct the weights of the largest residuals;
# two in ln n give the law of ln(1 - W).
_SECOND_LAST_WEIGHT = (-3.582633, 5.682633, -1.752461, -0.293762, 0.042981, 0)
_LAST_WEIGHT = (-2.706056, 4.434685, -2.071190, -0.147981, 0.221157, 0)
_SHAPIRO_MEAN = (0.0038915, -0.083751, -0.31082, -1.5861)
_SHAPIRO_LOG_SD = (0.0030302, -0.082676, -0.4803)


class ByTest(NamedTuple):
    """A (voxels,) array for each test."""

    dependence: FloatArray  # by the cumulative periodogram's largest departure from a line
    correlation: FloatArray  # by Durbin and Watson's d
    normality: FloatArray  # by Shapiro and Wilk's W


class _Table(NamedTuple):
    grid: FloatArray
    significance: FloatArray  # -log10 p

    @classmethod
    def of(cls, grid: FloatArray, p: FloatArray) -> "_Table":
        return cls(grid, -np.log10(np.clip(p, 1e-300, 1)))

    def at(self, values: FloatArray) -> FloatArray:
        return np.interp(values, self.grid, self.significance)


def statistics(residuals: FloatArray) -> ByTest:
    """Of (residuals, voxels) values."""
    from scipy.fft import rfft

    series = np.ascontiguousarray(residuals.T, np.float32)
    out = ByTest(*np.empty((3, len(series))))
    _statistics(series, rfft(series), np.sort(series), _shapiro_weights(len(residuals)), out)
    return out


def significance(values: ByTest, n: int) -> ByTest:
    """-log10 p of `statistics` from n residuals. Durbin and Watson's test is two-sided."""
    mean = np.polyval(_SHAPIRO_MEAN, np.log(n))
    sd = np.exp(np.polyval(_SHAPIRO_LOG_SD, np.log(n)))
    score = (mean - np.log(np.maximum(1 - values.normality, 1e-12))) / sd
    return ByTest(
        dependence=_periodogram_table(n).at(values.dependence),
        correlation=_durbin_watson_table(n).at(values.correlation),
        normality=-scipy.special.log_ndtr(score) / np.log(10),
    )


@cache
def _shapiro_weights(n: int) -> FloatArray:
    """Royston's approximation to the weights of the order statistics."""
    scores = scipy.special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))
    corrections = [np.polyval(_SECOND_LAST_WEIGHT, n**-0.5), np.polyval(_LAST_WEIGHT, n**-0.5)]
    ends = scores[-2:] / np.linalg.norm(scores) + corrections
    inner = scores[2:-2]
    middle = inner * np.sqrt((1 - 2 * ends @ ends) / (inner @ inner))
    return np.concatenate([-ends[::-1], middle, ends])


@cache
def _periodogram_table(n: int) -> _Table:
    """Kolmogorov's test: the exact one-sided law, doubled, in the tail, and elsewhere the corrected limit."""
    points = (n - 1) // 2 - 1  # the cumulative periodogram is that many ordered uniform numbers
    distance = np.linspace(0, 1, 400) ** 2
    one_sided = scipy.special.smirnov(points, distance)
    limit = scipy.special.kolmogorov(distance * (points**0.5 + 0.12 + 0.11 / points**0.5))
    p = np.where(one_sided < 0.05, 2 * one_sided, np.maximum(limit, 0.1))
    return _Table.of(distance, np.minimum.accumulate(p))


@cache
def _durbin_watson_table(n: int) -> _Table:
    """d/4 is close to the beta variable with its exact mean and variance."""
    mean = (n - 1) / (2 * n)
    variance = (n * (3 * n - 4) - 2 * (n - 1) ** 2) / (4 * n**2 * (n + 2))
    size = mean * (1 - mean) / variance - 1
    a = mean * size
    b = (1 - mean) * size
    d = np.linspace(0, 4, 8001)
    return _Table.of(d, 2 * np.minimum(scipy.special.betainc(a, b, d / 4), scipy.special.betainc(b, a, 1 - d / 4)))


@kernel
def _statistics(series: FloatArray, spectra: FloatArray, ordered: FloatArray, weights: FloatArray, out: ByTest) -> None:
    """Each voxel's residuals come as a row in time, as its spectrum, and in order of size."""
    n = series.shape[1]
    cumulative = np.empty((n - 1) // 2)
    for voxel in range(len(series)):
        total, squares, weighted = _sums(ordered[voxel], weights)
        out.dependence[voxel] = _periodogram_departure(spectra[voxel], cumulative)
        out.correlation[voxel] = _squared_steps(series[voxel]) / squares
        out.normality[voxel] = weighted * weighted / (squares - total * total / n)


@kernel
def _periodogram_departure(spectrum: FloatArray, cumulative: FloatArray) -> float:
    """Kolmogorov's distance, over the frequencies between 0 and Nyquist's. `cumulative` is room to work in."""
    power = 1e-300
    for f in range(len(cumulative)):
        value = spectrum[f + 1]
        power += value.real * value.real + value.imag * value.imag
        cumulative[f] = power
    points = len(cumulative) - 1
    distance = 0.0
    for f in range(points):
        above = cumulative[f] / power - f / points
        distance = max(distance, above, 1 / points - above)
    return distance


@kernel
def _sums(values: FloatArray, weights: FloatArray) -> tuple[float, float, float]:
    """The sum, the sum of squares and the weighted sum."""
    total = 0.0
    squares = 1e-300
    weighted = 0.0
    for t in range(len(values)):
        value = np.float64(values[t])
        total += value
        squares += value * value
        weighted += weights[t] * value
    return total, squares, weighted


@kernel
def _squared_steps(values: FloatArray) -> float:
    total = 0.0
    for t in range(len(values) - 1):
        step = np.float64(values[t + 1] - values[t])
        total += step * step
    return total
