"""The priors as the benchmarks apply them, and what is read off their posteriors."""

import numpy as np
from scipy import stats

from benchmarks.real_noise import NullMap
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.priors import adaptive
from bidsbayes.models.spatial.prior import posterior_under


def posterior_of(null: NullMap) -> Posterior:
    return adaptive(null.estimate, null.threshold, null.shared)


def spatial_of(null: NullMap) -> Posterior:
    of_group = not null.shared.from_time_series
    return posterior_under(null.estimate, null.threshold, null.draws, null.voxels.neighbours, of_group=of_group)


def signs_found(posterior: Posterior, cut: float) -> np.ndarray:
    return (posterior.above > cut) * 1 - (posterior.below > cut)


def covers_held_out(posterior: Posterior, held_out: Estimate) -> np.ndarray:
    """Whether each 95% interval holds an independent estimate, once that one's own is added to it in quadrature."""
    lower, upper = posterior.interval()
    centre = posterior.mean.clip(lower, upper)
    noise = stats.t.ppf(0.975, held_out.typical_dof) * np.sqrt(held_out.variance)
    miss = held_out.effect - centre
    return np.abs(miss) <= np.hypot(np.where(miss > 0, upper - centre, centre - lower), noise)
