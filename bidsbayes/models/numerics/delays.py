"""Fractional, circular delays in the Fourier domain: the step that both shifted models share.

Spectra are real DFTs of `length` samples. A delay tau multiplies one by exp(-i omega tau). The Nyquist bin has
weight 0, because a fractional shift cannot be undone there.
"""

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.components import gram

SAMPLE = 2500  # channels that time courses are learned from
_FINE = 4  # grid points to a sample
_LONG_GRID = 400  # from this many points on, an FFT beats a matrix product
_NEWTON_STEPS = 3


def parseval(length: int, mean: bool = True) -> FloatArray:
    """The weight of each bin in a sum of squares. Without `mean`, each channel has a free baseline."""
    weights = np.full(length // 2 + 1, 2 / length)
    weights[0] = 1 / length if mean else 0
    if length % 2 == 0:
        weights[-1] = 0
    return weights


def energy(spectra: Array, weights: FloatArray) -> FloatArray:
    """The sums of squares of (..., bins) spectra, under the weights of `parseval`."""
    return (spectra.real**2 + spectra.imag**2) @ weights


def shifts(loadings: FloatArray, delays: FloatArray, length: int) -> Array:
    """(channels, bins) factors: loading * exp(-i omega delay)."""
    loadings = np.ascontiguousarray(loadings, np.float64)
    delays = np.ascontiguousarray(delays, np.float64)
    out = np.empty((len(delays), length // 2 + 1), complex)
    _shifts(loadings, delays, 2 * np.pi / length, out)
    return out


def best_delays(
    target: Array, template: Array, weights: FloatArray, length: int, previous: FloatArray, bound: float | None = None
) -> tuple[FloatArray, FloatArray]:
    """The delay of a template's spectrum that best matches each of (channels, bins) targets, and their inner product.

    The whole range within `bound` samples is searched. A `previous` delay that is still better is kept.
    """
    cross = np.ascontiguousarray(target * (weights * template.conj()), complex)
    half = length / 2
    if bound is None or bound >= half:  # the search goes round the whole circle, which has no end to stop at
        bound = np.inf
    delays = _best_on_grid(cross, length, reach=min(bound, half))
    products = np.empty(len(cross))
    _refine(cross, 2 * np.pi / length, float(bound), np.ascontiguousarray(previous, np.float64), delays, products)
    return (delays + half) % length - half, products


def _best_on_grid(cross: Array, length: int, reach: float) -> FloatArray:
    """Where each of (channels, bins) cross spectra's `inner_product` is largest, on a grid within `reach` samples."""
    last = int(reach * _FINE)
    points = np.arange(-last, last + 1)
    grid = points / _FINE
    if len(grid) < _LONG_GRID:
        waves = np.exp(-2j * np.pi / length * np.outer(grid, np.arange(cross.shape[1])))
        values = cross.view(float) @ waves.view(float).T
    else:
        values = np.fft.irfft(cross, _FINE * length)[:, points]
    return grid[values.argmax(axis=1)]


def peak_time(spectra: Array, length: int) -> FloatArray:
    """When each of (n, bins) spectra's waveform peaks, in samples from 0 to `length`."""
    weights = parseval(length, mean=False)
    impulse = np.ones(len(weights))
    delays, _ = best_delays(spectra, impulse, weights, length, previous=np.zeros(len(spectra)))
    return delays % length


def delayed(values: FloatArray, delay: float) -> FloatArray:
    """(samples, n) values as they were `delay` samples earlier. Beyond their ends they are mirrored."""
    mirrored = np.concatenate([values, values[::-1]])
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(len(mirrored)) * delay)[:, None]
    return np.fft.irfft(np.fft.rfft(mirrored, axis=0) * turn, len(mirrored), axis=0)[: len(values)]


def structured(data: FloatArray, rank: int) -> IntArray:
    """The `SAMPLE` channels of (samples, channels) data with most energy in the leading principal components."""
    if data.shape[1] <= SAMPLE:
        return np.arange(data.shape[1])
    leading = np.linalg.eigh(gram(data)).eigenvectors[:, -rank:].astype(data.dtype)
    energies = np.sum((leading.T @ data) ** 2, axis=0)
    return np.sort(np.argsort(-energies, kind="stable")[:SAMPLE])


@kernel
def _shifts(loadings: FloatArray, delays: FloatArray, base: float, out: Array) -> None:
    for n in range(len(delays)):
        value = loadings[n] + 0j
        turn = np.exp(-1j * base * delays[n])  # from one bin to the next, which spares an exponential for each
        for f in range(out.shape[1]):
            out[n, f] = value
            value *= turn


@kernel
def inner_product(cross: Array, base: float, delay: float) -> tuple[float, float, float]:
    """v = sum Re(cross exp(i omega delay)) with omega = base * bin, and its first two derivatives in the delay."""
    phase = 1 + 0j
    turn = np.exp(1j * base * delay)
    value = 0.0
    slope = 0.0
    curvature = 0.0
    for f in range(len(cross)):
        term = cross[f] * phase
        value += term.real
        slope -= f * term.imag
        curvature -= f * f * term.real
        phase *= turn
    return value, slope * base, curvature * base * base


@kernel
def _refine(
    cross: Array, base: float, bound: float, previous: FloatArray, delays: FloatArray, products: FloatArray
) -> None:
    """Improve the grid's `delays` in place, and fill in their `products`."""
    for n in range(len(cross)):
        delays[n], products[n] = _climb(cross[n], base, bound, delays[n])
        if abs(previous[n]) <= bound:
            earlier, _, _ = inner_product(cross[n], base, previous[n])
            if earlier > products[n]:
                delays[n] = previous[n]
                products[n] = earlier


@kernel
def _climb(cross: Array, base: float, bound: float, delay: float) -> tuple[float, float]:
    """Newton's steps on `inner_product`, each within half a cell of the grid. Gives the delay and the value there."""
    value, slope, curvature = inner_product(cross, base, delay)
    for _ in range(_NEWTON_STEPS):
        if curvature >= 0 or abs(slope) < -1e-4 * curvature:
            break
        step = min(max(-slope / curvature, -0.5 / _FINE), 0.5 / _FINE)
        delay = min(max(delay + step, -bound), bound)
        value, slope, curvature = inner_product(cross, base, delay)
    return delay, value
