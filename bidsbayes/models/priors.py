"""Priors. Each turns an unshrunk estimate into posterior maps, at any level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from bidsbayes.arrays import FloatArray
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.mixture import fit_mixture
from bidsbayes.models.variational import VAGUE

MIN_VOXELS = 100  # to fit the adaptive prior to


@dataclass(frozen=True)
class Posterior:
    mean: FloatArray
    sd: FloatArray
    above: FloatArray  # P(effect > threshold)
    below: FloatArray  # P(effect < -threshold)
    log_odds: FloatArray  # of `above`


def flat(estimate: Estimate, threshold: float) -> Posterior:
    """No shrinkage: the posterior is the estimate's own t distribution."""
    above, below = (Estimate(s * estimate.effect - threshold, estimate.variance, estimate.dof).z for s in (1, -1))
    log_odds = log_ndtr(above) - log_ndtr(-above)
    return Posterior(estimate.effect, np.sqrt(estimate.variance), ndtr(above), ndtr(below), log_odds)


def ard(estimate: Estimate, threshold: float) -> Posterior:
    """A normal prior whose precision a each voxel learns for itself, at the fixed point of the variational updates."""
    effect, variance = estimate.effect.astype(np.float64), estimate.normal_sd**2
    low, high = np.full(len(effect), -80.0), np.full(len(effect), np.log(1 + 0.5 / VAGUE))
    for _ in range(40):  # bisect on ln a
        middle = (low + high) / 2
        kept = 1 / (1 + np.exp(middle) * variance)
        too_high = np.exp(middle) * (2 * VAGUE + (kept * effect) ** 2 + kept * variance) > 1 + 2 * VAGUE
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return flat(Estimate(kept * effect, kept * variance), threshold)


def adaptive(estimate: Estimate, threshold: float) -> Posterior:
    """Empirical Bayes: the distribution of true effects is learned from the whole map."""
    sd = estimate.normal_sd
    return Posterior(*fit_mixture(estimate.effect, sd, threshold).posterior(estimate.effect, sd, threshold))


PRIORS: dict[str, Callable[[Estimate, float], Posterior]] = {"adaptive": adaptive, "ard": ard, "flat": flat}
