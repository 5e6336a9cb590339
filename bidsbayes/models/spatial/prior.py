"""The spatial prior as one function, from an unshrunk estimate to posterior maps."""

from dataclasses import replace

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.group_prior import unresolved_variance
from bidsbayes.models.numerics.checks import check_finite, check_shape
from bidsbayes.models.priors import check_estimate
from bidsbayes.models.run_prior import likelihood_sd
from bidsbayes.models.spatial.draws import GroupDraws, unit_rows
from bidsbayes.models.spatial.learning import is_active, learn_mixture
from bidsbayes.models.spatial.summary import Unresolved, summarise
from bidsbayes.models.spatial.surroundings import Surroundings, effective_voxels, observe
from bidsbayes.models.whole_map import doubt_of, doubted

# Below these the prior is not calibrated on real noise; docs/priors.md has the figures.
LEAST_VOXELS = 2500
LEAST_DOF = 10
_NOISE_POWER = 0.75  # real effects grow with their voxels' noise, as in veins
_POINT_MASS = 1e-8  # the variance that stands for one, in the noise's


def shortfall(voxels: int, dof: float) -> str | None:
    """Why a map cannot take the prior, if it cannot."""
    if voxels < LEAST_VOXELS:
        return f"it needs {LEAST_VOXELS:,} voxels, and the map has {voxels}"
    if dof < LEAST_DOF:
        return f"it needs {LEAST_DOF} degrees of freedom (a group of {LEAST_DOF + 1}), and the map has {dof:.0f}"
    return None


def _check_space(draws: FloatArray, neighbours: IntArray, voxels: int) -> None:
    check_shape("draws", draws, voxels=voxels, draws=None)
    check_finite("draws", draws)
    check_shape("neighbours", neighbours, voxels=voxels, neighbours=None)
    if neighbours.dtype.kind != "i" or neighbours.max(initial=0) >= voxels:
        raise UsageError(f"`neighbours` must hold positions from 0 to {voxels - 1}, and -1 where there is none.")


def _unresolved(seen: Surroundings, draws: FloatArray, sd: FloatArray, active: BoolArray, of_group: bool) -> Unresolved:
    """What was taken out with the leading pattern may all be noise, or all be a true effect, so half of it counts.

    A run's voxels may have no effect at all, as under the adaptive prior: its intervals hold without more.
    """
    ratio = unresolved_variance(effective_voxels(draws)) if of_group else _POINT_MASS
    pattern = seen.pattern * sd
    half = seen.amount / 2
    variance = (half**2 + ratio / (1 + ratio)) * pattern**2
    return Unresolved(ratio, half * pattern, variance, has_pattern=active | of_group)


def posterior_under(
    estimate: Estimate, threshold: float, draws: FloatArray, neighbours: IntArray, *, of_group: bool = False
) -> Posterior:
    """`spatial` without its checks, for measuring where they are needed."""
    sd = likelihood_sd(estimate)
    unit = sd**_NOISE_POWER * np.median(sd) ** (1 - _NOISE_POWER)
    z = estimate.effect / sd
    draws = unit_rows(draws)
    seen = observe(z, unit / sd, draws, np.ascontiguousarray(neighbours, np.int32))
    mixture = learn_mixture(seen, estimate.typical_dof)
    unresolved = _unresolved(seen, draws, sd / unit, is_active(mixture.components), of_group)
    scaled = summarise(seen.observed, mixture, unresolved, threshold / unit)
    posterior = replace(
        scaled,
        mean=scaled.mean * unit,
        sd=scaled.sd * unit,
        quantiles=lambda voxels: scaled.interval(voxels) * unit[voxels],
    )
    return doubted(posterior, doubt_of(np.concatenate([z, seen.scores[1], seen.scores[2]])))


def spatial(
    estimate: Estimate, threshold: float, draws: FloatArray, neighbours: IntArray, *, of_group: bool = False
) -> Posterior:
    """Empirical Bayes with neighbours: the map teaches how effects go with the means around them. Nothing is smoothed.

    Parameters
    ----------
    estimate : Estimate
        Of one contrast, from `fit_glm` or `fit_group`, with at least 2,500 voxels and 10 degrees of freedom.
    threshold : float
        The effect to exceed, in the estimate's units.
    draws : (voxels, draws)
        From `run_draws` or `group_draws`. They tell how the estimate's noise is correlated across voxels.
    neighbours : (voxels, most neighbours)
        The positions of each voxel's neighbours, padded with -1, as from `lattice_neighbours`.
    of_group : bool
        Whether the map is a group's, as is known without this if the draws come from `group_draws`. Small effects are
        then allowed for everywhere, which a group's intervals need.

    Returns
    -------
    Posterior
        (voxels,) maps: the mean and sd in the estimate's units, and the probabilities of passing the threshold.
    """
    check_estimate(estimate, threshold)
    _check_space(draws, neighbours, len(estimate.effect))
    if reason := shortfall(len(estimate.effect), min(estimate.typical_dof, draws.shape[1])):
        raise DataError(f"The spatial prior would not be calibrated: {reason}. Use `priors.adaptive`.")
    of_group = of_group or isinstance(draws, GroupDraws)
    return posterior_under(estimate, threshold, draws, neighbours, of_group=of_group)
