"""Priors. Each turns an unshrunk estimate into posterior maps, at any level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtr, polygamma

from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.mixture import fit_mixture
from bidsbayes.models.shared_noise import SharedNoise, cleaned, imagined_nulls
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


def ard(estimate: Estimate, threshold: float, *, unit: float = 1.0) -> Posterior:
    """A normal prior whose precision a each voxel learns for itself, at the fixed point of the variational updates.

    The vague prior on a is for effects in percent, and `unit` is the effect that stands for one percent.
    """
    effect, variance = estimate.effect.astype(np.float64) / unit, (estimate.normal_sd / unit) ** 2
    low, high = np.full(len(effect), -80.0), np.full(len(effect), np.log(1 + 0.5 / VAGUE))
    for _ in range(40):  # bisect on ln a
        middle = (low + high) / 2
        kept = 1 / (1 + np.exp(middle) * variance)
        too_high = np.exp(middle) * (2 * VAGUE + (kept * effect) ** 2 + kept * variance) > 1 + 2 * VAGUE
        low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
    return flat(Estimate(kept * effect * unit, kept * variance * unit**2), threshold)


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


def _likelihood_sd(estimate: Estimate) -> FloatArray:
    return np.maximum(estimate.normal_sd, _moderated_sd(estimate))


def _with_real_tails(effect: FloatArray, sd: FloatArray) -> FloatArray:
    """The sd widened, by at most 9%, to the tails of a t with 100 degrees of freedom.

    No noise model fits every voxel's time series, and on real runs z passes 4.5 three times as often as it should.
    """
    return sd * np.sqrt(1 + np.minimum((effect / sd) ** 2, 36) / 200)


def simes_p(z: FloatArray) -> float:
    """The two-sided p that a whole map is null. It holds when voxels are correlated (Simes 1986)."""
    p = np.sort(2 * ndtr(-np.abs(z)))
    return float(np.min(p * len(p) / np.arange(1, len(p) + 1)))


def doubt_of(z: FloatArray) -> float:
    """The probability that is kept back for a whole map being noise.

    It is 0.05 where the Simes p is 0.025, so no voxel passes 0.95 unless some voxels stand out from chance. It stops
    at 0.1, because many weak effects can be real although none stands out.
    """
    return float(np.clip(4 * simes_p(z) - 0.05, 0, 0.1))


def _doubted(posterior: Posterior, doubt: float) -> Posterior:
    """The mixture of a posterior with no effect at all."""
    if not doubt:
        return posterior
    kept = 1 - doubt
    above = kept * posterior.above
    variance = kept * posterior.sd**2 + kept * doubt * posterior.mean**2
    log_odds = np.log(kept) + log_expit(posterior.log_odds) - np.log1p(-above)
    return Posterior(kept * posterior.mean, np.sqrt(variance), above, kept * posterior.below, log_odds)


def adaptive(estimate: Estimate, threshold: float, shared: SharedNoise | None = None) -> Posterior:
    """Empirical Bayes: the distribution of true effects is learned from the whole map.

    Parameters
    ----------
    estimate : of one contrast
    threshold : the effect to exceed, in the estimate's units
    shared : from `find_shared_noise`. The prior is then learned from the map cleaned of that noise, and applied to
        the map as it is. Without it the voxels' noise is taken to be independent, which real noise is not.
    """
    effect, sd = estimate.effect, _likelihood_sd(estimate)
    if shared is None:
        return Posterior(*fit_mixture(effect, sd, threshold).posterior(effect, sd, threshold))
    clean = cleaned(estimate, shared)
    clean_sd = _likelihood_sd(clean)
    if shared.from_time_series:
        sd = _with_real_tails(effect, sd)
        clean_sd = _with_real_tails(clean.effect, clean_sd)
    nulls = imagined_nulls(clean.effect / clean_sd, shared, estimate.typical_dof)
    prior = fit_mixture(clean.effect, clean_sd, threshold, extra_nulls=nulls, detached=True)
    return _doubted(Posterior(*prior.posterior(effect, sd, threshold)), doubt_of(effect / sd))


def fdr_cut(probability: FloatArray, rate: float) -> float:
    """The probability to exceed, so that the voxels that do have a mean error of at most `rate`.

    It is never under a half: a voxel that is more probably wrong than right is no finding.
    """
    ordered = np.sort(probability[probability > 0.5])[::-1]
    errors = np.cumsum(1 - ordered.astype(np.float64)) / np.arange(1, len(ordered) + 1)
    admitted = int(np.sum(errors <= rate))
    if not admitted:
        return max(1 - rate, 0.5)
    return float(ordered[admitted]) if admitted < len(ordered) else 0.5


PRIORS: dict[str, Callable[[Estimate, float], Posterior]] = {"adaptive": adaptive, "ard": ard, "flat": flat}
