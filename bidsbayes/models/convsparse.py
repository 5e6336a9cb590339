"""Convolutive sparse coding (Madsen 2009, section 5.2.2): each channel sees each sparse source through its own filter.

cost = |Y - sum_d a_md * s_d|^2/2 + l1 |S|_1,    with each source's filters of unit norm together
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from numpy.random import Generator

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.components import (
    Components,
    apportioned,
    check_components,
    checked_data,
    gram,
    no_progress,
    sum_of_squares,
)
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.checks import check_count, check_positive
from bidsbayes.parallel import each

SWEEPS = 40
_COOLING = 24  # the sweeps over which l1 falls
_STEPS = 15  # on the sources, in each sweep


class _Run(NamedTuple):
    trace: list[float]  # the cost after each sweep
    sources: FloatArray  # (sources, samples)


def fit_convolutive(
    data: FloatArray,
    components: int,
    lags: int,
    *,
    rng: Generator,
    pad: bool = False,
    l1: float = 3.0,
    restarts: int = 4,
    advance: Callable[[], None] = no_progress,
) -> Components:
    """Decompose data into sparse sources, each of which reaches each channel through its own filter.

    Parameters
    ----------
    data : (samples, channels) array
        Evenly spaced in time, and without a baseline.
    components : int
        The number of sources.
    lags : int
        The length of each filter, in samples. All filters of a channel may take up half of its samples.
    rng : numpy.random.Generator
    pad : bool
        Add at least `lags` samples to the sources. Without them the data are taken to be circular.
    l1 : float
        The penalty on the sources, in sds of the noise.
    restarts : int
        Random starts, of which the best is kept.
    advance : callable
        Called after each of a start's `SWEEPS` sweeps, from any thread.

    Returns
    -------
    Components
        The (samples and padding, components) sources as `courses`, and the (components, lags, channels) `filters`;
        their convolution is in the data's units. `maps` holds each filter's value of largest size, `gains` the
        variance that each source alone fits in each channel, `explained` each one's share of the sum of squares, and
        `trace` the best start's cost.
    """
    data = checked_data(data, samples=None, channels=None)
    samples, channels = data.shape
    check_components(components, samples, channels + 1)
    check_count("lags", lags)
    check_positive("l1", l1, or_zero=True)
    check_count("restarts", restarts)
    if 2 * components * lags > samples:
        raise DataError(
            f"{components} filters of {lags} samples are too many for {samples} samples. Ask for fewer or shorter ones."
        )
    reduced, noise_sd = _leading_subspace(data, components * lags)
    length = scipy.fft.next_fast_len(samples + lags, real=True) if pad else samples
    reduced = np.pad(reduced, ((0, length - samples), (0, 0)))
    last_l1 = max(l1 * noise_sd, 1e-3 * np.abs(reduced).max())
    run = partial(_run_from_random_start, data=reduced, size=components, lags=lags, last_l1=last_l1, advance=advance)
    best = min(each(run, rng.spawn(restarts)), key=lambda found: found.trace[-1])
    filters = least_squares_filters(data, best.sources, range(lags))
    gains = _gains(data, best.sources, lags)
    return Components(
        maps=_largest(filters),
        courses=best.sources.T,
        trace=np.array(best.trace),
        explained=apportioned(_fitted_share(data, best.sources, filters), gains.sum(axis=1, dtype=np.float64)),
        filters=filters,
        details={"Offered": components},
        gains=gains,
    )


def lagged(sources: FloatArray, lags: range) -> FloatArray:
    """The (samples, sources * lags) design of (sources, samples) sources, which are circular."""
    samples = sources.shape[1]
    index = (np.arange(samples)[:, None] - np.array(lags)) % samples
    return sources[:, index].transpose(1, 0, 2).reshape(samples, -1)


def least_squares_filters(data: FloatArray, sources: FloatArray, lags: range) -> FloatArray:
    """(sources, lags, channels) for (samples, channels) data, which may end before the padded sources do."""
    design = lagged(sources, lags)[: len(data)]
    second = design.T @ design
    ridge = (1e-6 * np.diag(second).max() + 1e-300) * np.eye(len(second))
    estimator = np.linalg.solve(second + ridge, design.T).astype(data.dtype)
    return (estimator @ data).reshape(len(sources), len(lags), -1)


def normal_equations(spectra: Array, filters: FloatArray, length: int) -> tuple[Array, Array]:
    """A^H A and A^H y at each frequency, for (bins, channels) spectra."""
    adjoint = scipy.fft.rfft(filters, length, axis=1).transpose(1, 0, 2).conj()
    return adjoint @ adjoint.conj().mT, np.einsum("fdm,fm->df", adjoint, spectra)


def source_gradient(second: Array, cross: Array, sources: FloatArray) -> FloatArray:
    """Of half the squared error, from the `normal_equations`."""
    return scipy.fft.irfft(np.einsum("fde,ef->df", second, scipy.fft.rfft(sources)) - cross, sources.shape[1])


def _leading_subspace(data: FloatArray, parameters: int) -> tuple[FloatArray, float]:
    """The leading (samples, rank) principal components, and the noise's sd, for so many parameters in a channel.

    The filters lie in that subspace, so the search need not see every channel.
    """
    samples, channels = data.shape
    rising = np.linalg.eigh(gram(data))
    values = np.maximum(rising.eigenvalues[::-1][: min(samples, channels)], 0)
    signal = min(parameters, len(values) * 2 // 3)
    noise_sd = np.sqrt(values[signal:].sum() / ((samples - signal) * (channels - signal)))
    rank = min(len(values), 2 * parameters + 10)
    reduced = rising.eigenvectors[:, ::-1][:, :rank] * np.sqrt(values[:rank])
    signs = np.sign(reduced.sum(axis=0) + reduced[0])  # the same, whichever the library chose
    return reduced * signs, noise_sd


def _run_from_random_start(
    rng: Generator, *, data: FloatArray, size: int, lags: int, last_l1: float, advance: Callable[[], None]
) -> _Run:
    """Update `size` sources and their filters in turn, while l1 falls geometrically to `last_l1`."""
    length, channels = data.shape
    spectra = scipy.fft.rfft(data, axis=0)
    filters = rng.standard_normal((size, lags, channels))
    filters /= np.linalg.norm(filters, axis=(1, 2), keepdims=True)
    sources = np.zeros((size, length))
    can_recentre = 4 * size * lags < length  # that fits filters of twice the length
    first_l1 = 0.0
    trace = []
    for sweep in range(SWEEPS):
        second, cross = normal_equations(spectra, filters, length)
        silencing_l1 = np.abs(scipy.fft.irfft(cross, length)).max()  # at this, every source would be 0
        if sweep < 3:
            first_l1 = max(first_l1, silencing_l1 / 2)
        cooled = first_l1 * (last_l1 / first_l1) ** min(1, sweep / _COOLING)
        sources = _update_sources(second, cross, sources, l1=min(cooled, 0.7 * silencing_l1))
        if can_recentre and sweep % 4 == 3 and sweep < SWEEPS - 1:
            sources = _recentre(data, sources, lags)
        filters, sources = _update_filters(data, sources, lags, rng)
        error = data - lagged(sources, range(lags)) @ filters.reshape(size * lags, -1)
        trace.append(np.sum(error**2) / 2 + last_l1 * np.abs(sources).sum())
        advance()
    return _Run(trace, sources)


def _update_sources(second: Array, cross: Array, sources: FloatArray, l1: float) -> FloatArray:
    """FISTA: soft-thresholded gradient steps, each from a point a little ahead of the last."""
    step = 1 / np.linalg.eigvalsh(second).max()
    ahead = sources
    pace = 1.0
    for _ in range(_STEPS):
        moved = ahead - step * source_gradient(second, cross, ahead)
        moved -= moved.clip(-step * l1, step * l1)
        faster = (1 + np.sqrt(1 + 4 * pace**2)) / 2
        ahead = moved + (pace - 1) / faster * (moved - sources)
        sources = moved
        pace = faster
    return sources


def _update_filters(data: FloatArray, sources: FloatArray, lags: int, rng: Generator) -> tuple[FloatArray, FloatArray]:
    """Least-squares filters of unit norm, and the sources scaled to match. A dead source gets new random filters."""
    filters = least_squares_filters(data, sources, range(lags))
    dead = ~sources.any(axis=1)
    filters[dead] = rng.standard_normal((dead.sum(), *filters.shape[1:]))
    norms = np.linalg.norm(filters, axis=(1, 2)) + 1e-150
    return filters / norms[:, None, None], sources * norms[:, None]


def _recentre(data: FloatArray, sources: FloatArray, lags: int) -> FloatArray:
    """Shift each source so that its filters' window holds the most of their energy."""
    reach = lags // 2
    wider = least_squares_filters(data, sources, range(-reach, lags + reach))
    moved = []
    for source, power in zip(sources, np.sum(wider**2, axis=2), strict=True):
        in_window = np.convolve(power, np.ones(lags), "valid")
        moved.append(np.roll(source, in_window.argmax() - reach))
    return np.array(moved)


def _gains(data: FloatArray, sources: FloatArray, lags: int) -> FloatArray:
    """The (sources, channels) variance that each source alone fits. Together, overlapping ones can cancel."""
    fitted = []
    for source in sources:
        basis = Basis.of(lagged(source[None], range(lags))[: len(data)])
        fitted.append(np.sum((basis.vectors.T.astype(data.dtype) @ data) ** 2, axis=0))
    return np.array(fitted) / len(data)


def _fitted_share(data: FloatArray, sources: FloatArray, filters: FloatArray) -> float:
    """The share of the data's sum of squares that least-squares filters fit."""
    design = lagged(sources, range(filters.shape[1]))[: len(data)].astype(data.dtype)
    along = np.sum((design.T @ data) * filters.reshape(design.shape[1], -1), dtype=np.float64)
    return float(along / sum_of_squares(data))


def _largest(filters: FloatArray) -> FloatArray:
    """(sources, channels): each filter's value of largest size."""
    lag = np.abs(filters).argmax(axis=1, keepdims=True)
    return np.take_along_axis(filters, lag, axis=1)[:, 0]


def shrink_filters(found: Components, data: FloatArray, noise: FloatArray) -> Components:
    """Wiener-filter each channel's least-squares filters, along the directions in which they outgrow those of noise.

    `noise` holds (samples, channels) like the data, but with nothing shared.
    """
    assert found.filters is not None and found.explained is not None
    sources, lags, channels = found.filters.shape
    seen = found.filters.reshape(sources * lags, channels).astype(np.float64)
    null = _chance_covariance(found.courses.T, lags, len(data), noise, found.explained.sum())
    ratios, directions = scipy.linalg.eigh(seen @ seen.T / channels, null)
    kept = 1 - 1 / np.maximum(ratios, 1)
    shrunk = (null @ directions * kept) @ directions.T @ seen
    filters = shrunk.reshape(found.filters.shape).astype(found.filters.dtype)
    return replace(found, maps=_largest(filters), filters=filters)


def _chance_covariance(sources: FloatArray, lags: int, samples: int, noise: FloatArray, explained: float) -> FloatArray:
    """The covariance of the filters that noise gives, where the noise is only what the `explained` share leaves."""
    design = lagged(sources, range(lags))[:samples]
    by_chance = least_squares_filters(noise, sources, range(lags)).reshape(len(sources) * lags, -1)
    covariance = (by_chance @ by_chance.T).astype(np.float64) / noise.shape[1]
    explained_in_noise = np.sum((design.T @ design) * covariance) / len(noise) / np.mean(np.square(noise))
    noise_share = (1 - explained) / max(1 - explained_in_noise, 0.05)
    ridge = (1e-9 * np.trace(covariance) + 1e-30) * np.eye(len(covariance))
    return covariance * np.clip(noise_share, 1e-6, 1) + ridge
