"""Priors. Each turns an unshrunk estimate into posterior maps, at any level."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.group_noise import GroupNoise
from bidsbayes.models.group_prior import posterior_over_offsets
from bidsbayes.models.likelihood import Likelihood
from bidsbayes.models.mixture import fit_mixture
from bidsbayes.models.numerics.checks import check_array, check_finite, check_positive, check_shape
from bidsbayes.models.run_prior import likelihood_sd, posterior_of_run
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.models.variational import VAGUE
from bidsbayes.models.whole_map import doubt_of_group, doubted

_GROUPS_EDGE = 1.5  # times the rate. At 2, a rate of 5% admits 8% wrong voxels where effects are rare, and 17% without
MIN_VOXELS = 100  # to fit the adaptive prior to


def check_estimate(estimate: Estimate, threshold: float) -> None:
    if not isinstance(estimate, Estimate):
        raise UsageError(
            f"`estimate` must be an Estimate, of a contrast with one row, but is a {type(estimate).__name__}."
        )
    check_positive("threshold", threshold, or_zero=True)
    check_array("estimate.effect", estimate.effect, voxels=None)
    check_array("estimate.variance", estimate.variance, voxels=len(estimate.effect))
    check_finite("estimate.effect", estimate.effect)
    check_finite("estimate.variance", estimate.variance)
    if estimate.variance.min() <= 0:
        raise DataError(
            f"`estimate.variance` must be above 0, but is not in voxel {estimate.variance.argmin()}. Leave out voxels "
            "that have no data."
        )
    if not np.all(np.greater(estimate.dof, 0)):
        raise DataError("`estimate.dof` must be above 0.")


def _unshrunk(estimate: Estimate, threshold: float) -> Posterior:
    return Likelihood.of(estimate).as_posterior(threshold, np.sqrt(estimate.variance))


def flat(estimate: Estimate, threshold: float) -> Posterior:
    """No shrinkage: the posterior is the estimate's own t distribution.

    Parameters
    ----------
    estimate : Estimate
        Of one contrast, from `fit_glm` or `fit_group`.
    threshold : float
        The effect to exceed, in the estimate's units.

    Returns
    -------
    Posterior
        (voxels,) maps: the mean and sd in the estimate's units, and the probabilities of passing the threshold.
    """
    check_estimate(estimate, threshold)
    return _unshrunk(estimate, threshold)


def _kept_by_ard(effect: FloatArray, variance: FloatArray) -> FloatArray:
    """The share of each effect that is kept where a = (1 + 2 vague)/(2 vague + <b^2>), found by bisection."""
    low = np.full(len(effect), -80.0)  # ln a
    high = np.full(len(effect), np.log(1 + 0.5 / VAGUE))
    for _ in range(40):
        middle = (low + high) / 2
        precision = np.exp(middle)
        kept = 1 / (1 + precision * variance)
        too_high = precision * (2 * VAGUE + (kept * effect) ** 2 + kept * variance) > 1 + 2 * VAGUE
        low = np.where(too_high, low, middle)
        high = np.where(too_high, middle, high)
    return kept


def ard(estimate: Estimate, threshold: float, *, unit: float = 1.0) -> Posterior:
    """A normal prior whose precision a each voxel learns for itself, at the fixed point of the variational updates.

    Parameters
    ----------
    estimate : Estimate
        Of one contrast, from `fit_glm` or `fit_group`.
    threshold : float
        The effect to exceed, in the estimate's units.
    unit : float
        The effect that stands for one percent, since the vague prior on a is for effects in percent.

    Returns
    -------
    Posterior
        (voxels,) maps: the mean and sd in the estimate's units, and the probabilities of passing the threshold.
    """
    check_estimate(estimate, threshold)
    check_positive("unit", unit)
    effect = estimate.effect.astype(np.float64) / unit
    variance = (estimate.normal_sd / unit) ** 2
    kept = _kept_by_ard(effect, variance)
    return _unshrunk(Estimate(kept * effect * unit, kept * variance * unit**2), threshold)


def posterior_of_group(estimate: Estimate, threshold: float, noise: GroupNoise) -> Posterior:
    """With one residual, standard errors are so unsure that a prior on effects in their units would mislead."""
    if noise.rank < 2:
        posterior = _unshrunk(estimate, threshold)
    else:
        posterior = posterior_over_offsets(estimate, threshold, noise.global_signal())
    return doubted(posterior, doubt_of_group(estimate, noise))


def adaptive(estimate: Estimate, threshold: float, shared: SharedNoise | None = None) -> Posterior:
    """Empirical Bayes: the distribution of true effects is learned from the whole map.

    Parameters
    ----------
    estimate : Estimate
        Of one contrast, from `fit_glm` or `fit_group`. It should have 100 voxels or more.
    threshold : float
        The effect to exceed, in the estimate's units.
    shared : SharedNoise, optional
        From `find_shared_noise` or `find_group_noise`. A run's prior is then learned from the map cleaned of that
        noise, and a group's sums over how far the global signal may have shifted the map. Without it the voxels' noise
        is taken to be independent, which real noise is not.

    Returns
    -------
    Posterior
        (voxels,) maps: the mean and sd in the estimate's units, and the probabilities of passing the threshold.
    """
    check_estimate(estimate, threshold)
    if shared is None:
        sd = likelihood_sd(estimate)
        return fit_mixture(estimate.effect, sd, threshold).posterior(estimate.effect, sd, threshold)
    check_shape("shared.patterns", shared.patterns, patterns=None, voxels=len(estimate.effect))
    if isinstance(shared, GroupNoise):
        return posterior_of_group(estimate, threshold, shared)
    return posterior_of_run(estimate, threshold, shared)


def fdr_cut(probability: FloatArray, rate: float, *, of_group: bool = False) -> float:
    """The probability to exceed, so that the voxels that do have a mean error of at most `rate`.

    It is never under a half: a voxel that is more probably wrong than right is no finding.

    Parameters
    ----------
    probability : (voxels,)
        Posterior probabilities, such as the larger of `Posterior.above` and `Posterior.below`.
    rate : float
        The Bayesian false discovery rate, between 0 and 1.
    of_group : bool
        Whether they are a group's, under a learned prior. That gives voxels without any effect middling probabilities,
        so a voxel whose own error is over 1.5 times the rate is then not admitted.

    Returns
    -------
    float
        The findings are the voxels with ``probability > cut``.
    """
    if not 0 < rate < 1:
        raise UsageError(f"`rate` must lie between 0 and 1, such as 0.05, but is {rate!r}.")
    probability = np.asarray(probability)
    check_finite("probability", probability)
    if probability.min(initial=0) < 0 or probability.max(initial=0) > 1:
        raise DataError("`probability` must lie between 0 and 1.")
    least = max(1 - _GROUPS_EDGE * rate, 0.5) if of_group else 0.5
    ordered = np.sort(probability[probability > least])[::-1]
    errors = np.cumsum(1 - ordered.astype(np.float64)) / np.arange(1, len(ordered) + 1)
    admitted = int(np.sum(errors <= rate))
    if not admitted:
        return max(1 - rate, 0.5)
    return float(ordered[admitted]) if admitted < len(ordered) else least
