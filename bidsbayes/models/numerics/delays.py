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


def parseval(length: int, mean: bool = True) -> FloatArray:
    """The weight of each bin in a sum of squares. Without `mean`, each channel has a free baseline."""
    weights = np.full(length // 2 + 1, 2 / length)
    weights[0] = mean / length
    weights[-1] *= length % 2
    return weights


def energy(spectra: Array, weights: FloatArray) -> FloatArray:
    return (spectra.real**2 + spectra.imag**2) @ weights


def shifts(loadings: FloatArray, delays: FloatArray, length: int) -> Array:
    """(channels, bins) factors: loading * exp(-i omega delay)."""
    out = np.empty((len(delays), length // 2 + 1), complex)
    _shifts(
        np.ascontiguousarray(loadings, np.float64), np.ascontiguousarray(delays, np.float64), 2 * np.pi / length, out
    )
    return out


def best_delays(
    target: Array, template: Array, weights: FloatArray, length: int, previous: FloatArray, bound: float | None = None
) -> tuple[FloatArray, FloatArray]:
    """The delay of a template's spectrum that best matches each of (channels, bins) targets, and their inner product.

    The whole range within `bound` samples is searched. A `previous` delay that is still better is kept.
    """
    cross = np.ascontiguousarray(target * (weights * template.conj()), complex)
    reach = min(length / 2, length if bound is None else bound)
    grid = np.arange(-int(reach * _FINE), int(reach * _FINE) + 1) / _FINE
    if len(grid) < 400:
        waves = np.exp(-2j * np.pi / length * np.outer(grid, np.arange(len(weights))))
        values = cross.view(float) @ waves.view(float).T
    else:
        values = np.fft.irfft(cross, _FINE * length)[:, np.rint(grid * _FINE).astype(int)]
    delays, products = grid[values.argmax(axis=1)], np.empty(len(cross))
    _refine(
        cross,
        2 * np.pi / length,
        reach if reach < length / 2 else np.inf,
        np.ascontiguousarray(previous, np.float64),
        delays,
        products,
    )
    return (delays + length / 2) % length - length / 2, products


def peak_time(spectra: Array, length: int) -> FloatArray:
    """When each of (n, bins) spectra's waveform peaks, in samples from 0 to `length`."""
    weights = parseval(length, mean=False)
    return best_delays(spectra, np.ones(len(weights)), weights, length, np.zeros(len(spectra)))[0] % length


def delayed(values: FloatArray, delay: float) -> FloatArray:
    """(samples, n) values as they were `delay` samples earlier. Beyond their ends they are mirrored."""
    mirrored = np.concatenate([values, values[::-1]])
    turn = np.exp(-2j * np.pi * np.fft.rfftfreq(len(mirrored)) * delay)[:, None]
    return np.fft.irfft(np.fft.rfft(mirrored, axis=0) * turn, len(mirrored), axis=0)[: len(values)]


def structured(data: FloatArray, rank: int) -> IntArray:
    """The `SAMPLE` channels of (samples, channels) data with most energy in the leading principal components."""
    if data.shape[1] <= SAMPLE:
        return np.arange(data.shape[1])
    leading = np.linalg.eigh(gram(data))[1][:, -rank:].astype(data.dtype)
    return np.sort(np.argsort(-np.sum((leading.T @ data) ** 2, axis=0), kind="stable")[:SAMPLE])


@kernel
def _shifts(loadings: FloatArray, delays: FloatArray, base: float, out: Array) -> None:
    for n in range(len(delays)):
        value, turn = loadings[n] + 0j, np.exp(-1j * base * delays[n])
        for f in range(out.shape[1]):
            out[n, f] = value
            value *= turn


@kernel
def inner_product(cross: Array, base: float, delay: float) -> tuple[float, float, float]:
    """v = sum Re(cross exp(i omega delay)) with omega = base * bin, and its first two derivatives in the delay."""
    phase, turn = 1 + 0j, np.exp(1j * base * delay)
    value, slope, curvature = 0.0, 0.0, 0.0
    for f in range(len(cross)):
        term = cross[f] * phase
        value, slope, curvature = value + term.real, slope - f * term.imag, curvature - f * f * term.real
        phase *= turn
    return value, slope * base, curvature * base * base


@kernel
def _refine(
    cross: Array, base: float, bound: float, previous: FloatArray, delays: FloatArray, products: FloatArray
) -> None:
    """Newton's steps from the grid's best, each within half a cell."""
    for n in range(len(cross)):
        delay = delays[n]
        value, slope, curvature = inner_product(cross[n], base, delay)
        for _ in range(3):
            if curvature >= 0 or abs(slope) < -1e-4 * curvature:
                break
            delay = min(max(delay + min(max(-slope / curvature, -0.5 / _FINE), 0.5 / _FINE), -bound), bound)
            value, slope, curvature = inner_product(cross[n], base, delay)
        earlier = inner_product(cross[n], base, previous[n])[0] if abs(previous[n]) <= bound else -np.inf
        delays[n], products[n] = (previous[n], earlier) if earlier > value else (delay, value)
