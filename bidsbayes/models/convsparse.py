"""Convolutive sparse coding (Madsen 2009, section 5.2.2): each channel sees each sparse source through its own filter.

cost = |Y - sum_d a_md * s_d|^2/2 + l1 |S|_1,    with each source's filters of unit norm together
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import eigh

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.components import Components, apportioned, check_count, gram
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.parallel import each

SWEEPS, _COOLING, _STEPS = 40, 24, 15


def lagged(sources: FloatArray, lags: range) -> FloatArray:
    """The (samples, sources * lags) design of (sources, samples) sources, which are circular."""
    index = (np.arange(sources.shape[1])[:, None] - np.array(lags)) % sources.shape[1]
    return sources[:, index].transpose(1, 0, 2).reshape(sources.shape[1], -1)


def _estimator(design: FloatArray) -> FloatArray:
    second = design.T @ design
    return np.linalg.solve(second + (1e-6 * np.diag(second).max() + 1e-300) * np.eye(len(second)), design.T)


def least_squares_filters(data: FloatArray, sources: FloatArray, lags: range) -> FloatArray:
    """(sources, lags, channels) for (samples, channels) data, which may end before the padded sources do."""
    return (_estimator(lagged(sources, lags)[: len(data)]).astype(data.dtype) @ data).reshape(
        len(sources), len(lags), -1
    )


def normal_equations(spectra: Array, filters: FloatArray, length: int) -> tuple[Array, Array]:
    """A^H A and A^H y at each frequency, for (bins, channels) spectra."""
    adjoint = rfft(filters, length, axis=1).transpose(1, 0, 2).conj()
    return adjoint @ adjoint.conj().mT, np.einsum("fdm,fm->df", adjoint, spectra)


def source_gradient(second: Array, cross: Array, sources: FloatArray) -> FloatArray:
    return irfft(np.einsum("fde,ef->df", second, rfft(sources)) - cross, sources.shape[1])


def _recentre(data: FloatArray, sources: FloatArray, lags: int) -> FloatArray:
    """Shift each source so that its filters' window holds the most of their energy."""
    reach = lags // 2
    power = np.sum(least_squares_filters(data, sources, range(-reach, lags + reach)) ** 2, axis=2)
    return np.array(
        [
            np.roll(s, np.convolve(p, np.ones(lags), "valid").argmax() - reach)
            for s, p in zip(sources, power, strict=True)
        ]
    )


def _start(
    data: FloatArray, size: int, lags: int, floor: float, rng: np.random.Generator, advance: Callable[[], None]
) -> tuple[list[float], FloatArray]:
    """One run from random filters, with l1 falling to `floor`: the cost after each sweep, and the sources."""
    length, spectra = len(data), rfft(data, axis=0)
    filters, sources, trace, highest = (
        rng.standard_normal((size, lags, data.shape[1])),
        np.zeros((size, length)),
        [],
        0.0,
    )
    filters /= np.linalg.norm(filters, axis=(1, 2), keepdims=True)
    for sweep in range(SWEEPS):
        second, cross = normal_equations(spectra, filters, length)
        correlation = np.abs(irfft(cross, length)).max()
        highest = max(highest, correlation / 2) if sweep < 3 else highest
        l1 = min(highest * (floor / highest) ** min(1, sweep / _COOLING), 0.7 * correlation)
        step, ahead, pace = 1 / np.linalg.eigvalsh(second).max(), sources, 1.0
        for _ in range(_STEPS):  # FISTA
            moved = ahead - step * source_gradient(second, cross, ahead)
            moved -= moved.clip(-step * l1, step * l1)
            faster = (1 + np.sqrt(1 + 4 * pace**2)) / 2
            ahead, sources, pace = moved + (pace - 1) / faster * (moved - sources), moved, faster
        if sweep % 4 == 3 and sweep < SWEEPS - 1 and 4 * size * lags < length:
            sources = _recentre(data, sources, lags)
        filters = least_squares_filters(data, sources, range(lags))
        dead = ~sources.any(axis=1)
        filters[dead] = rng.standard_normal((dead.sum(), *filters.shape[1:]))
        norms = np.linalg.norm(filters, axis=(1, 2)) + 1e-150
        filters, sources = filters / norms[:, None, None], sources * norms[:, None]
        error = data - lagged(sources, range(lags)) @ filters.reshape(size * lags, -1)
        trace.append(np.sum(error**2) / 2 + floor * np.abs(sources).sum())
        advance()
    return trace, sources


def fit_convolutive(
    data: FloatArray, components: int, lags: int, *, rng: np.random.Generator, pad: bool = False, l1: float = 3.0,
    restarts: int = 4, advance: Callable[[], None] = lambda: None,
) -> Components:  # fmt: skip
    """Decompose (samples, channels) data with filters of `lags` samples. A map is each filter's value of largest size.

    The data are circular unless `pad` is set, and the courses are then longer. `l1` is in units of the noise's sd.
    """
    samples, channels = data.shape
    check_count(components, samples, channels + 1)
    if 2 * components * lags > samples:
        raise DataError(
            f"{components} filters of {lags} samples are too many for {samples} samples. Ask for fewer or shorter ones."
        )
    # The filters lie in the data's leading subspace, so the search need not see every channel.
    values, vectors = np.linalg.eigh(gram(data))
    values = np.maximum(values[::-1][: min(samples, channels)], 0)
    rank, signal = min(len(values), 2 * components * lags + 10), min(components * lags, len(values) * 2 // 3)
    noise = np.sqrt(values[signal:].sum() / ((samples - signal) * (channels - signal)))
    reduced = vectors[:, ::-1][:, :rank] * np.sqrt(values[:rank])
    reduced = np.pad(
        reduced * np.sign(reduced.sum(axis=0) + reduced[0]),
        ((0, next_fast_len(samples + lags, True) - samples if pad else 0), (0, 0)),
    )
    floor = max(l1 * noise, 1e-3 * np.abs(reduced).max())
    runs = each(lambda own: _start(reduced, components, lags, floor, own, advance), rng.spawn(restarts))
    trace, sources = min(runs, key=lambda run: run[0][-1])
    filters = least_squares_filters(data, sources, range(lags))
    gains = _gains(data, sources, lags)
    explained = apportioned(_fitted_share(data, sources, filters), gains.sum(axis=1, dtype=np.float64))
    details = {"Offered": components}
    return Components(
        _largest(filters), sources.T, np.array(trace), explained, filters=filters, details=details, gains=gains
    )


def _gains(data: FloatArray, sources: FloatArray, lags: int) -> FloatArray:
    """The (sources, channels) variance that each source alone fits. Together, overlapping ones can cancel."""
    bases = [Basis.of(lagged(source[None], range(lags))[: len(data)]) for source in sources]
    return np.array([np.sum((basis.vectors.T.astype(data.dtype) @ data) ** 2, axis=0) for basis in bases]) / len(data)


def _fitted_share(data: FloatArray, sources: FloatArray, filters: FloatArray) -> float:
    """The share of the data's sum of squares that least-squares filters fit."""
    design = lagged(sources, range(filters.shape[1]))[: len(data)].astype(data.dtype)
    along = np.sum((design.T @ data) * filters.reshape(design.shape[1], -1), dtype=np.float64)
    return float(along / np.einsum("tn,tn->n", data, data).sum(dtype=np.float64))


def _largest(filters: FloatArray) -> FloatArray:
    return np.take_along_axis(filters, np.abs(filters).argmax(axis=1)[:, None], axis=1)[:, 0]


def shrink_filters(found: Components, data: FloatArray, noise: FloatArray) -> Components:
    """Wiener-filter each channel's least-squares filters, along the directions in which they outgrow those of noise.

    `noise` holds (samples, channels) like the data, but with nothing shared.
    """
    assert found.filters is not None and found.explained is not None
    sources, lags, channels = found.filters.shape
    design = lagged(found.courses.T, range(lags))[: len(data)]
    seen = found.filters.reshape(sources * lags, channels).astype(np.float64)
    by_chance = least_squares_filters(noise, found.courses.T, range(lags)).reshape(sources * lags, -1)
    fitted = found.explained.sum()
    null = (by_chance @ by_chance.T).astype(np.float64) / noise.shape[1]
    left = (1 - fitted) / max(1 - np.sum((design.T @ design) * null) / len(noise) / np.mean(np.square(noise)), 0.05)
    null = null * np.clip(left, 1e-6, 1) + (1e-9 * np.trace(null) + 1e-30) * np.eye(len(null))
    ratios, directions = eigh(seen @ seen.T / channels, null)
    kept = 1 - 1 / np.maximum(ratios, 1)
    filters = (
        ((null @ directions * kept) @ directions.T @ seen).reshape(found.filters.shape).astype(found.filters.dtype)
    )
    return replace(found, maps=_largest(filters), filters=filters)
