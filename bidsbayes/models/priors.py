"""Priors. Each turns an unshrunk estimate into posterior maps, at any level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, polygamma

from bidsbayes.arrays import FloatArray
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.mixture import fit_mixture
from bidsbayes.models.variational import VAGUE

_FEW_DOF = 20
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
    above, below = estimate.z_beyond(threshold, 1), estimate.z_beyond(threshold, -1)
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


def _moderated_sd(estimate: Estimate) -> FloatArray | float:
    """With few degrees of freedom, each sd pulled toward the map's by as much as chance explains of their spread.

    Otherwise the prior takes a null voxel whose variance is small by chance for a precise, true effect.
    """
    dof = float(np.median(estimate.dof))
    if dof > _FEW_DOF:
        return 0.0
    log_variance = np.log(estimate.variance)
    prior_dof = 1 + 2 / max(np.var(log_variance) - polygamma(1, dof / 2), 0.02)  # inverts the trigamma function
    return np.sqrt((prior_dof * np.exp(log_variance.mean()) + dof * estimate.variance) / (prior_dof + dof))


def adaptive(estimate: Estimate, threshold: float) -> Posterior:
    """Empirical Bayes: the distribution of true effects is learned from the whole map."""
    sd = np.maximum(estimate.normal_sd, _moderated_sd(estimate))
    return Posterior(*fit_mixture(estimate.effect, sd, threshold).posterior(estimate.effect, sd, threshold))


PRIORS: dict[str, Callable[[Estimate, float], Posterior]] = {"adaptive": adaptive, "ard": ard, "flat": flat}
