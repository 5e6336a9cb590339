"""Variational decomposition into maps that are sparse in a wavelet basis (Roussos, Roberts and Daubechies).

    y_n = A c_n + N(0, I/R)      A[:, l] ~ N(0, I/alpha_l)      c_ln ~ sum_m pi_lgm N(0, 1/beta_lgm),  m = 1, 2

n runs over wavelet coefficients, and g is n's level. R, alpha and beta have vague gamma priors, on data of unit noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.components import (
    BLOCK,
    Components,
    check_components,
    check_positions,
    checked_data,
    no_progress,
    noise_sd,
    sparse_directions,
)
from bidsbayes.models.numerics.checks import check_count
from bidsbayes.models.sparse_coefficients import TINY, Coefficients, Given, Sums, update_coupled, update_factorised
from bidsbayes.models.variational import gamma_terms
from bidsbayes.parallel import each, spans
from bidsbayes.space.wavelets import Wavelets

_VAGUE = 1e-3  # the shape and the rate of every gamma prior
_WARM_UP = 20
_TOLERANCE = 1e-7  # the least gain in free energy for each value of the data
_LEAST_ACTIVITY = 0.5


@dataclass(frozen=True)
class SparseFit:
    mixing: FloatArray  # (samples, components), <A>
    mean: FloatArray  # (components, coefficients)
    variance: FloatArray  # (components, coefficients)
    activity: FloatArray  # (components,): the share of a column's second moment that is its mean; dead ones are near 0
    free_energy: FloatArray


@dataclass(frozen=True)
class _Block:
    """Some coefficients of one level."""

    level: int
    data: FloatArray  # (samples, coefficients)
    coefficients: Coefficients


@dataclass(frozen=True)
class _Moments:
    """All that the other factors need of the coefficients C."""

    counts: FloatArray  # (levels, components, states)
    squares: FloatArray  # (levels, components, states)
    second: FloatArray  # (components, components): H = <CC'>
    cross: FloatArray  # (samples, components): Y <C>'
    entropy: float


@dataclass(frozen=True)
class _Mixtures:
    precision: FloatArray  # (levels, components, states): <beta>
    log_weight: FloatArray  # (levels, components, states): <ln pi> + <ln beta>/2


@dataclass(frozen=True)
class _Mixing:
    mean: FloatArray  # (samples, components): <A>
    covariance: FloatArray  # (components, components): W, of each row
    overlap: FloatArray  # (components, components): G = <A'A>
    precision: FloatArray  # (components,): <alpha>


@dataclass(frozen=True)
class _Noise:
    size: int  # of the data
    error: float  # <|Y - AC|^2>
    precision: float  # <R>


def fit_sparse(
    data: FloatArray,
    indices: IntArray,
    components: int,
    *,
    coupled: bool = False,
    by_level: bool = True,
    sweeps: int = 250,
    advance: Callable[[], None] = no_progress,
) -> Components:
    """Decompose data into maps that are sparse in a wavelet basis, and drop those that the data do not support.

    Parameters
    ----------
    data : (samples, voxels) array
        Free of nuisance, with noise that is white and equal in all voxels. Any units will do.
    indices : (voxels, 3) integer array
        Where each voxel is on its grid.
    components : int
        The most to find.
    coupled : bool
        Use the published factorisation of the posterior, which is slower and less accurate.
    by_level : bool
        Give each wavelet level its own mixture. The published model has one for all.
    sweeps : int
        The most sweeps of the updates.
    advance : callable
        Called after each sweep.

    Returns
    -------
    Components
        The (kept, voxels) `maps` and their `sd`, the (samples, kept) `courses`, and the free energy in nats as `trace`.
        ``courses @ maps`` is in the data's units. If no component is supported, the strongest is returned all the
        same, with ``Supported`` false in the `details`.
    """
    data = checked_data(data, samples=None, voxels=None)
    check_positions(indices, voxels=data.shape[1], axes=3)
    check_components(components, *data.shape)
    check_count("sweeps", sweeps)
    wavelets = Wavelets(indices)
    if len(wavelets.level) <= components:
        raise DataError(
            f"the mask is too small or too scattered for {components} components: it holds "
            f"{len(wavelets.level)} wavelets. Ask for fewer."
        )
    scale = noise_sd(data, components)
    coefficients = wavelets.forward(data)
    coefficients /= scale
    # The coarse band has the best signal to noise; finer ones join only if it is too small to find directions in.
    finest = wavelets.level[min(5 * components, len(wavelets.level) - 1)]
    start = sparse_directions(coefficients[:, wavelets.level <= finest], components)
    level = wavelets.level if by_level else np.zeros_like(wavelets.level)
    fit = fit_coefficients(coefficients, level, start, coupled=coupled, sweeps=sweeps, advance=advance)
    supported = fit.activity > _LEAST_ACTIVITY
    kept = supported if supported.any() else [fit.activity.argmax()]
    return Components(
        maps=scale * wavelets.inverse(fit.mean[kept]),
        courses=fit.mixing[:, kept],
        trace=fit.free_energy,
        sd=scale * np.sqrt(wavelets.inverse(fit.variance[kept], power=2)),
        details={"Supported": bool(supported.any()), "Offered": components},
    )


def fit_coefficients(
    data: FloatArray,
    level: IntArray,
    start: FloatArray,
    *,
    coupled: bool = False,
    sweeps: int = 250,
    advance: Callable[[], None] = no_progress,
) -> SparseFit:
    """The variational updates on (samples, coefficients) data of unit noise, whose `level`s are in rising order.

    `start` holds A's unit columns. By default each coefficient is joint with its state and independent of the other
    components'. `coupled` is the published factorisation, in which the components are joint and the states apart.
    """
    mixing = _first_mixing(start)
    blocks = _first_blocks(data, level, mixing)
    energy = sum(float(np.sum(np.square(block.data), dtype=np.float64)) for block in blocks)
    noise = _first_noise(blocks, mixing, energy, data.size)
    mixtures = _first_mixtures(blocks, np.bincount(level), floor=1 / (noise.precision * len(data)))
    # The coupled form locks its states in at once, so a few factorised sweeps make its start.
    warm_up = _WARM_UP if coupled else 0
    trace: list[float] = []
    for sweep in range(-warm_up, sweeps):
        update = update_coupled if coupled and sweep >= 0 else update_factorised
        parts = each(partial(_update_block, update=update, mixing=mixing, mixtures=mixtures, noise=noise), blocks)
        moments = _summed(parts)
        mixtures = _update_mixtures(moments)
        mixing = _update_mixing(moments, mixing, noise)
        noise = _update_noise(moments, mixing, energy, data.size)
        if sweep < 0:
            continue
        trace.append(_free_energy(moments, mixtures, mixing, noise))
        advance()
        if len(trace) > 1 and trace[-1] - trace[-2] < _TOLERANCE * data.size:
            break
    return SparseFit(
        mixing=mixing.mean,
        mean=np.hstack([block.coefficients.mean for block in blocks]),
        variance=np.hstack([block.coefficients.variance for block in blocks]),
        activity=np.sum(mixing.mean**2, axis=0) / np.diag(mixing.overlap),
        free_energy=np.array(trace),
    )


def _first_mixing(directions: FloatArray) -> _Mixing:
    """Columns of unit mean square, taken as certain."""
    samples, size = directions.shape
    mean = directions * np.sqrt(samples)
    return _Mixing(mean, covariance=np.zeros((size, size)), overlap=mean.T @ mean, precision=np.ones(size))


def _first_blocks(data: FloatArray, level: IntArray, mixing: _Mixing) -> list[_Block]:
    """Cut each level into blocks, with least-squares coefficients."""
    estimator = np.linalg.pinv(mixing.mean).astype(data.dtype)
    edges = np.searchsorted(level, np.arange(level.max() + 2))
    blocks = []
    for index in range(len(edges) - 1):
        band = data[:, edges[index] : edges[index + 1]]
        for span in spans(band.shape[1], BLOCK):
            part = np.ascontiguousarray(band[:, span])
            mean = estimator @ part
            coefficients = Coefficients(mean, variance=np.zeros(mean.shape), wide=np.empty(mean.shape))
            blocks.append(_Block(index, part, coefficients))
    return blocks


def _first_noise(blocks: Sequence[_Block], mixing: _Mixing, energy: float, size: int) -> _Noise:
    """What least squares leave."""
    means = [block.coefficients.mean for block in blocks]
    fitted = sum(np.sum(mean * (mixing.overlap @ mean)) for mean in means)
    error = max(energy - fitted, 1e-9 * energy)
    return _Noise(size, error, precision=size / error)


def _first_mixtures(blocks: Sequence[_Block], level_sizes: IntArray, floor: float) -> _Mixtures:
    """A tenth of the coefficients hold all of each level's power above `floor`, which is what noise gives them."""
    power = np.zeros((len(level_sizes), len(blocks[0].coefficients.mean)))
    for block in blocks:
        squares = np.sum(block.coefficients.mean.astype(np.float64) ** 2, axis=1)
        power[block.level] += squares / level_sizes[block.level]
    narrow_variance = np.full_like(power, 0.1 * floor)
    wide_variance = 10 * np.maximum(power - floor, floor)
    precision = 1 / np.stack([narrow_variance, wide_variance], axis=-1)
    return _Mixtures(precision, log_weight=np.log([0.9, 0.1]) + np.log(precision) / 2)


def _update_block(
    block: _Block,
    update: Callable[[Given, Coefficients, Sums], float],
    mixing: _Mixing,
    mixtures: _Mixtures,
    noise: _Noise,
) -> _Moments:
    """Update a block's coefficients in place, and give its part of the moments."""
    given = Given(
        projection=mixing.mean.T.astype(block.data.dtype) @ block.data,
        overlap=mixing.overlap,
        noise_precision=float(noise.precision),
        state_precision=mixtures.precision[block.level],
        log_weight=mixtures.log_weight[block.level],
    )
    sums = Sums.zeros(len(mixing.overlap))
    entropy = update(given, block.coefficients, sums)
    counts = np.zeros_like(mixtures.precision)
    counts[block.level] = sums.counts
    squares = np.zeros_like(mixtures.precision)
    squares[block.level] = sums.squares
    mean = block.coefficients.mean
    second = mean @ mean.T + sums.covariance
    np.fill_diagonal(second, sums.squares.sum(axis=1))
    return _Moments(counts, squares, second, cross=(block.data @ mean.T).astype(np.float64), entropy=entropy)


def _summed(parts: Sequence[_Moments]) -> _Moments:
    return _Moments(
        counts=np.sum([part.counts for part in parts], axis=0),
        squares=np.sum([part.squares for part in parts], axis=0),
        second=np.sum([part.second for part in parts], axis=0),
        cross=np.sum([part.cross for part in parts], axis=0),
        entropy=np.sum([part.entropy for part in parts]),
    )


def _update_mixtures(moments: _Moments) -> _Mixtures:
    """pi ~ Dirichlet(1 + counts) and beta ~ Gamma(counts/2, squares/2), with the vague prior added."""
    shape = _VAGUE + moments.counts / 2
    rate = _VAGUE + moments.squares / 2
    log_share = scipy.special.digamma(1 + moments.counts) - scipy.special.digamma(
        2 + moments.counts.sum(axis=2, keepdims=True)
    )
    log_precision = scipy.special.digamma(shape) - np.log(rate)
    return _Mixtures(precision=shape / rate, log_weight=log_share + log_precision / 2)


def _update_mixing(moments: _Moments, previous: _Mixing, noise: _Noise) -> _Mixing:
    """W = (diag <alpha> + <R> H)^-1 and <A> = <R> Y <C>' W; then alpha_l ~ Gamma(samples/2, G_ll/2)."""
    samples = len(moments.cross)
    covariance = np.linalg.inv(np.diag(previous.precision) + noise.precision * moments.second)
    mean = noise.precision * moments.cross @ covariance
    mean[np.abs(mean) < TINY] = 0
    overlap = mean.T @ mean + samples * covariance
    precision = (_VAGUE + samples / 2) / (_VAGUE + np.diag(overlap) / 2)
    return _Mixing(mean, covariance, overlap, precision)


def _update_noise(moments: _Moments, mixing: _Mixing, energy: float, size: int) -> _Noise:
    """R ~ Gamma(size/2, E/2), with E = |Y|^2 - 2 tr(<A>' Y <C>') + tr(G H)."""
    error = energy - 2 * np.sum(mixing.mean * moments.cross) + np.sum(mixing.overlap * moments.second)
    error = max(error, 1e-9 * energy)
    return _Noise(size, error, precision=(_VAGUE + size / 2) / (_VAGUE + error / 2))


def _free_energy(moments: _Moments, mixtures: _Mixtures, mixing: _Mixing, noise: _Noise) -> float:
    """The bound on the log evidence, in a form that holds once every factor has had its update."""
    samples, components = mixing.mean.shape
    precisions = [
        gamma_terms(_VAGUE + noise.size / 2, np.array(noise.precision), _VAGUE),
        gamma_terms(_VAGUE + samples / 2, mixing.precision, _VAGUE),
        gamma_terms(_VAGUE + moments.counts / 2, mixtures.precision, _VAGUE),
    ]
    states = (
        scipy.special.gammaln(1 + moments.counts).sum() - scipy.special.gammaln(2 + moments.counts.sum(axis=2)).sum()
    )
    exponents = (
        noise.size * np.log(2 * np.pi)
        + noise.precision * noise.error
        + np.sum(mixtures.precision * moments.squares)
        + mixing.precision @ np.diag(mixing.overlap)
    )
    mixing_entropy = samples / 2 * (np.linalg.slogdet(mixing.covariance).logabsdet + components)
    return sum(precisions) + moments.entropy + states - exponents / 2 + mixing_entropy
