"""What the data support of a decomposition, judged against the same fit to noise that no two channels share."""

from dataclasses import replace

import numpy as np
import scipy
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.components import Components
from bidsbayes.models.noise import NoiseModel

_EDGES = np.array([0, 0.3, 0.6, 1, 1.5, 2, 3, 4, 5, 7, np.inf])  # of the bins of -log10 p


def draw_noise(noise: NoiseModel, classes: IntArray, rng: Generator) -> FloatArray:
    """(volumes, channels) of independent noise, each channel from its own class of a noise model."""
    rho = noise.rho[classes]
    share = noise.share[classes]
    slow = rng.standard_normal((len(noise.extra), len(classes)))
    for volume, gap in enumerate(noise.gaps, 1):
        # The real part of rho^gap, as a gap need not be a whole number of volumes.
        carry = np.abs(rho) ** gap * np.where(rho < 0, np.cos(np.pi * gap), 1.0)
        slow[volume] = carry * slow[volume - 1] + np.sqrt(1 - carry**2) * slow[volume]
    white_variance = np.maximum(1 - share + noise.extra[:, None], 0)
    white = np.sqrt(white_variance) * rng.standard_normal(slow.shape)
    return (np.sqrt(share) * slow + white).astype(np.float32)


def net_explained(explained: FloatArray, by_chance: FloatArray) -> FloatArray:
    """Each component's share of the variance, less what as many parameters fit in noise, as in an adjusted R^2.

    Noise is only what the components leave, so a fit that leaves little is charged little.
    """
    left = max(1 - explained.sum(), 0) / max(1 - by_chance.sum(), 0.05)
    charge = by_chance.sum() * min(left, 1)
    above = np.maximum(explained - charge / len(explained), 0)
    # Components that fall short of their part of the charge leave the rest of it to the others.
    return above * max(explained.sum() - charge, 0) / max(above.sum(), 1e-30)


def _p_values(gains: FloatArray, slowness: FloatArray, null_gains: FloatArray, null_slowness: FloatArray) -> FloatArray:
    """Refer (components, channels) gains to a gamma law fitted to those in noise, whose mean grows with `slowness`."""
    centre = null_slowness.mean()
    centred = null_slowness - centre
    log_gains = np.log(null_gains.mean(axis=0) + 1e-3 * null_gains.mean() + 1e-30)
    slope = log_gains @ centred / (np.sum(centred**2) + 1)  # the ridge holds it near 0 where the channels hardly differ
    null = null_gains / np.exp(slope * centred)
    scale = null.var() / max(null.mean(), 1e-30) + 1e-30
    shape = max(null.mean() / scale, 1e-3)
    return scipy.special.gammaincc(shape, gains / np.exp(slope * (slowness - centre)) / scale)


def _true_share(p: FloatArray) -> FloatArray:
    """One minus the local false discovery rate of each channel, from how crowded the p-values about its own are."""
    surprise = -np.log10(np.maximum(p, 1e-300))
    bins = np.searchsorted(_EDGES, surprise, "right") - 1
    observed = np.bincount(bins, minlength=len(_EDGES) - 1)
    # The channels with the largest p are nearly all null, and tell how many null ones there are.
    nulls = min(len(p), (observed[0] + 1) / (1 - 10 ** -_EDGES[1]))
    expected = -np.diff(10**-_EDGES) * nulls
    at_most = expected + 2 * np.sqrt(expected)  # two sds of a Poisson count
    share = np.maximum(1 - at_most / np.maximum(observed, 1e-30), 0)
    return np.maximum.accumulate(share)[bins]  # a smaller p is never less likely to be real


def supported(found: Components, slowness: FloatArray, in_noise: Components, noise_slowness: FloatArray) -> Components:
    """Components with each channel's loading shrunk by the probability that it is real, and 0 under a half.

    `in_noise` is the same fit to noise. The slowness of a channel is the lag-one correlation of its noise.
    """
    assert found.gains is not None and in_noise.gains is not None
    p = _p_values(found.gains, slowness, in_noise.gains, noise_slowness)
    weights = np.array([_true_share(row) for row in p])
    weights[weights < 0.5] = 0
    return replace(
        found,
        maps=found.maps * weights,
        explained=None if found.explained is None else found.explained * weights.any(axis=1),
        delays=None if found.delays is None else found.delays * (weights > 0),
        filters=None if found.filters is None else found.filters * weights[:, None],
        details=found.details | {"Supported": bool(weights.any())},
    )
