"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021), of (chains, draws, n) samples."""

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray

LEAST_DRAWS = 4  # each half of a chain needs a variance


def _normal_halves(samples: FloatArray) -> FloatArray:
    """(n, 2 chains, draws/2) normal scores of the ranks."""
    half = samples.shape[1] // 2
    flat = np.ascontiguousarray(samples[:, : 2 * half].reshape(-1, samples.shape[2]).T)
    size = flat.shape[1]
    in_order = scipy.special.ndtri((np.arange(size) + 0.625) / (size + 0.25))  # Blom's scores
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, flat.argsort(axis=1), in_order, axis=1)
    return scores.reshape(len(flat), -1, half)


def _variances(halves: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The (n,) variances within the chains, and in all."""
    within = halves.var(axis=2, ddof=1).mean(axis=1)
    between = halves.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / halves.shape[2]) + between


def _autocovariance(halves: FloatArray) -> FloatArray:
    """(n, lags), averaged over the chains, at an even number of lags."""
    draws = halves.shape[2]
    spectrum = np.fft.rfft(halves - halves.mean(axis=2, keepdims=True), 2 * draws)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    return np.fft.irfft(power)[:, : draws // 2 * 2] / draws


def split_rhat(samples: FloatArray) -> FloatArray:
    """(n,): the larger of that for the draws and that for their distances from the median."""
    folded = np.abs(samples - np.median(samples, axis=(0, 1)))
    within, total = _variances(_normal_halves(np.concatenate([samples, folded], axis=2)))
    return np.sqrt(total / within).reshape(2, -1).max(axis=0)


def effective_size(samples: FloatArray) -> FloatArray:
    """(n,): how many independent draws would tell as much about the centre."""
    halves = _normal_halves(samples)
    within, total = _variances(halves)
    correlation = 1 - (within[:, None] - _autocovariance(halves)) / total[:, None]
    # Geyer's rule: sums of neighbouring lags are positive and falling, and what comes after is noise.
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1).clip(0)
    size = halves[0].size
    return size / np.maximum(2 * pairs.sum(axis=1) - 1, 1 / np.log10(size))
