"""A region's response shape from its principal series, by Gibbs sampling.

This is the sweep of Makni et al. (2004) over series r in place of voxels, under the prior of `shape_prior`:

    y_r = sum_m a_rm X_m B w + noise of variance s_r        w = (1, free),  free ~ N(0, I)
    a_rm ~ N(0, v_m)        v_m ~ InvGamma(1, 1)        p(s_r) = 1/s_r

Levels are in units of a canonical level's standard error, which is what makes one prior on v serve all data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.numerics.convergence import effective_size, split_rhat
from bidsbayes.models.numerics.normal_draw import draw_normal

_CHAINS = 4
_FIRST_SPREAD = 100.0  # wide, so that the first levels follow the data


@dataclass(frozen=True)
class Series:
    """A region's series, each of unit noise. Runs contribute separate ones."""

    grams: FloatArray  # (designs, conditions, conditions, shapes, shapes): X'X
    design: IntArray  # (series,): which of those each has
    cross: FloatArray  # (series, conditions, shapes): X'y
    energy: FloatArray  # (series,): y'y
    dof: FloatArray  # (series,)
    log_p: FloatArray  # (series,)

    @classmethod
    def joined(cls, runs: Sequence["Series"]) -> "Series":
        """The series of several runs, one after another."""
        firsts = np.cumsum([0, *(len(run.grams) for run in runs[:-1])])
        return cls(
            np.concatenate([run.grams for run in runs]),
            np.concatenate([run.design + first for run, first in zip(runs, firsts, strict=True)]),
            np.concatenate([run.cross for run in runs]),
            np.concatenate([run.energy for run in runs]),
            np.concatenate([run.dof for run in runs]),
            np.concatenate([run.log_p for run in runs]),
        )

    @property
    def p(self) -> float:
        """Fisher's combination of the series' tests for any response."""
        return float(scipy.special.chdtrc(2 * len(self.log_p), -2 * self.log_p.sum()))


@dataclass(frozen=True)
class SampledShape:
    weights: FloatArray  # (shapes,): the posterior mean of w
    shapes: FloatArray  # (chains, draws, lags), each draw of unit norm
    rhat: float  # the largest
    ess: float  # the smallest
    worst: FloatArray  # (chains, draws) of the lag with the largest R-hat

    @property
    def agreement(self) -> float:
        """The norm of the mean shape: 1 when the draws agree, and about 0.88 under the prior alone."""
        return float(np.linalg.norm(self.shapes.mean(axis=(0, 1))))


class _Scaled(NamedTuple):
    """`Series` with levels in standard errors, laid out for the kernels. Pairs of conditions run m >= p, row by row."""

    grams: FloatArray  # (designs * pairs, shapes * shapes)
    design: IntArray
    cross: FloatArray
    energy: FloatArray
    dof: FloatArray


def sample_shape(series: Series, basis: FloatArray, *, rng: Generator, draws: int = 600) -> SampledShape:
    """Run four chains, each of which first discards a third as many sweeps as it keeps.

    `basis` is the (lags, shapes) matrix B of `shape_prior.shape_basis`.
    """
    scaled = _in_standard_errors(series)
    weights = np.empty((_CHAINS, draws, basis.shape[1]))
    for chain in weights:
        start = np.append(1.0, 0.5 * rng.standard_normal(basis.shape[1] - 1))
        _run_chain(scaled, start, rng, chain)
    shapes = weights @ basis.T
    shapes /= np.linalg.norm(shapes, axis=2, keepdims=True)
    rhat = split_rhat(shapes)
    return SampledShape(
        weights=weights.mean(axis=(0, 1)),
        shapes=shapes,
        rhat=float(rhat.max()),
        ess=float(effective_size(shapes).min()),
        worst=shapes[..., rhat.argmax()],
    )


def _in_standard_errors(series: Series) -> _Scaled:
    """Scale each design so that the canonical responses to the conditions that it has are of unit mean energy."""
    canonical = np.einsum("dmm->dm", series.grams[..., 0, 0])
    units = canonical.sum(axis=1) / np.maximum(np.count_nonzero(canonical, axis=1), 1)
    rows, columns = np.tril_indices(series.grams.shape[1])
    pairs = series.grams[:, rows, columns] / units[:, None, None, None]
    # Only w'Uw matters, so each pair's Gram matrix may be made symmetric.
    symmetric = (pairs + pairs.mT) / 2
    return _Scaled(
        grams=np.ascontiguousarray(symmetric.reshape(len(pairs) * len(rows), -1), np.float64),
        design=series.design.astype(np.int64),
        cross=np.ascontiguousarray(series.cross / np.sqrt(units[series.design, None, None]), np.float64),
        energy=series.energy.astype(np.float64),
        dof=series.dof.astype(np.float64),
    )


@kernel
def _draw_levels(
    overlap: FloatArray,
    moment: FloatArray,
    noise: float,
    spread: FloatArray,
    rng: Generator,
    precision: FloatArray,
    levels: FloatArray,
) -> None:
    """One series' levels: normal with precision G/s + diag(1/v).

    `overlap` holds G_mp = w'U_mp w for each pair, and `precision` is room to work in.
    """
    pair = 0
    for m in range(len(levels)):
        levels[m] = moment[m] / noise
        for p in range(m + 1):
            precision[m, p] = overlap[pair] / noise
            pair += 1
        precision[m, m] += 1 / spread[m]
    draw_normal(precision, levels, rng)


@kernel
def _residual_energy(overlap: FloatArray, moment: FloatArray, energy: float, levels: FloatArray) -> float:
    """y'y - 2 a'X'y + a'Ga."""
    left = energy
    pair = 0
    for m in range(len(levels)):
        left -= 2 * levels[m] * moment[m]
        for p in range(m + 1):
            copies = 2 if p < m else 1
            left += copies * overlap[pair] * levels[m] * levels[p]
            pair += 1
    return max(left, 1e-6 * energy)


@kernel
def _gather(levels: FloatArray, noise: float, cross: FloatArray, products: FloatArray, linear: FloatArray) -> None:
    """Add one series to the weights a_m a_p/s of the Gram matrices, and to b = sum a_m X_m'y/s."""
    pair = 0
    for m in range(len(levels)):
        for k in range(len(linear)):
            linear[k] += levels[m] * cross[m, k] / noise
        for p in range(m + 1):
            copies = 2 if p < m else 1
            products[pair] += copies * levels[m] * levels[p] / noise
            pair += 1


@kernel
def _draw_spreads(squares: FloatArray, count: int, rng: Generator, spread: FloatArray) -> None:
    """v_m ~ InvGamma(1 + count/2, 1 + sum_r a_rm^2/2)."""
    for m in range(len(spread)):
        spread[m] = (1 + squares[m] / 2) / rng.standard_gamma(1 + count / 2)


@kernel
def _draw_weights(curvature: FloatArray, linear: FloatArray, rng: Generator, weights: FloatArray) -> None:
    """The free weights: normal with precision I + T and mean (I + T)^-1 (b - T h0), on the basis."""
    free = linear[1:] - curvature[1:, 0]
    draw_normal(curvature[1:, 1:] + np.eye(len(free)), free, rng)
    weights[1:] = free


@kernel
def _rescale(
    curvature: FloatArray, linear: FloatArray, rng: Generator, weights: FloatArray, spread: FloatArray
) -> None:
    """A Metropolis move of the levels by c, v by c^2 and the free weights by 1/c.

    Only the canonical part of the response changes. The other steps trade it against the rest slowly where a strong
    response is far from canonical, and never leave a start of the wrong sign, as a negative c does. The proposal is
    the likelihood in c, so the priors and the Jacobian decide.
    """
    mean = (linear[0] - np.sum(curvature[0, 1:] * weights[1:])) / curvature[0, 0]
    factor = mean + rng.standard_normal() / np.sqrt(curvature[0, 0])
    energy = np.sum(weights[1:] ** 2) / 2 + np.sum(1 / spread)
    log_ratio = energy * (1 - 1 / factor**2) - (len(weights) + 2 * len(spread)) * np.log(abs(factor))
    if np.log(rng.random()) < log_ratio:
        weights[1:] /= factor
        spread *= factor**2


@kernel
def _run_chain(series: _Scaled, weights: FloatArray, rng: Generator, kept: FloatArray) -> None:
    """Sample from the start `weights`, and fill the (draws, shapes) `kept` with the draws of w."""
    count, conditions, shapes = series.cross.shape
    pairs = conditions * (conditions + 1) // 2
    draws = len(kept)
    noise = np.ones(count)
    spread = np.full(conditions, _FIRST_SPREAD)
    levels = np.empty(conditions)
    room = np.empty((conditions, conditions))
    for sweep in range(-(draws // 3), draws):
        overlaps = (series.grams @ np.outer(weights, weights).ravel()).reshape(-1, pairs)
        moments = (series.cross.reshape(-1, shapes) @ weights).reshape(count, conditions)
        products = np.zeros_like(overlaps)
        linear = np.zeros(shapes)
        squares = np.zeros(conditions)
        for r in range(count):
            design = series.design[r]
            _draw_levels(overlaps[design], moments[r], noise[r], spread, rng, room, levels)
            left = _residual_energy(overlaps[design], moments[r], series.energy[r], levels)
            if sweep > -(draws // 6):  # freed at once, the noise would absorb a response that the start misses
                noise[r] = left / 2 / rng.standard_gamma(series.dof[r] / 2)
            _gather(levels, noise[r], series.cross[r], products[design], linear)
            for m in range(conditions):
                squares[m] += levels[m] * levels[m]
        _draw_spreads(squares, count, rng, spread)
        curvature = (products.ravel() @ series.grams).reshape(shapes, shapes)  # T
        _draw_weights(curvature, linear, rng, weights)
        _rescale(curvature, linear, rng, weights, spread)
        if sweep >= 0:
            kept[sweep] = weights
