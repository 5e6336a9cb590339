"""A prior on response shapes about the canonical one, h0:

    cov(t, u) = e(t) e(u) exp(-(t - u)^2 / (2 * 2.5^2))        e(t) = 0.5 (t/5) exp(1 - t/5)

It is conditioned on h0'h = h0'h0, which fixes the scale and the sign that a shape shares with its levels.
"""

import numpy as np

from bidsbayes.common.arrays import FloatArray

_AMPLITUDE = 0.5  # the prior sd at the canonical peak, before conditioning
_PEAK = 5.0  # seconds
_SMOOTHNESS = 2.5  # seconds
_KEPT = 0.995  # of the prior's variance


def shape_basis(lags: FloatArray, canonical: FloatArray) -> FloatArray:
    """The (lags, 1 + free) columns B of the prior h = B (1, w), w ~ N(0, I). The first is the canonical shape."""
    envelope = _AMPLITUDE * lags / _PEAK * np.exp(1 - lags / _PEAK)
    distances = np.subtract.outer(lags, lags) / _SMOOTHNESS
    covariance = np.outer(envelope, envelope) * np.exp(-(distances**2) / 2)
    along = covariance @ canonical
    conditioned = covariance - np.outer(along, along) / (along @ canonical)
    rising = np.linalg.eigh(conditioned)
    variances = rising.eigenvalues[::-1]
    free = np.searchsorted(np.cumsum(variances) / variances.sum(), _KEPT) + 1
    vectors = rising.eigenvectors[:, ::-1][:, :free]
    vectors = vectors * np.sign(vectors[0])  # whichever sign the library chose, stored runs agree
    return np.column_stack([canonical, vectors * np.sqrt(variances[:free])])


def band_of(shapes: FloatArray) -> FloatArray:
    """(3, lags + 2): the mean of (draws, lags) shapes and the ends of its 95% band, for a peak of 1.

    The 0 at either end of a shape is added.
    """
    unit = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    padded = np.pad(unit, ((0, 0), (1, 1)))
    mean = padded.mean(axis=0)
    low, high = np.percentile(padded, [2.5, 97.5], axis=0)
    return np.array([mean, low, high]) / mean.max()


def prior_band(basis: FloatArray) -> FloatArray:
    """The `band_of` the prior alone."""
    weights = np.random.default_rng(0).standard_normal((4000, basis.shape[1]))
    weights[:, 0] = 1
    return band_of(weights @ basis.T)
