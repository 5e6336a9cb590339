"""Random-effects model selection between two models (Stephan et al. 2009)."""

import math

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel


def model_share(log_bayes_factors: FloatArray) -> FloatArray:
    """The posterior mean share of participants in whom a model holds, from (participants, voxels) or NaN."""
    by_voxel = np.ascontiguousarray(log_bayes_factors.T, np.float64)
    against = np.exp(-np.clip(by_voxel, -200, 200))
    present = np.isfinite(against)
    share = np.empty(len(against))
    _share(np.where(present, against, 1.0), present.astype(np.float64), share)
    return share


@kernel
def _digamma(x: float) -> float:
    """The asymptotic series at x + 4, brought back by digamma(x) = digamma(x + 1) - 1/x."""
    shifted = x + 4
    series = math.log(shifted) - 1 / (2 * shifted) - 1 / (12 * shifted**2) + 1 / (120 * shifted**4)
    return series - 1 / x - 1 / (x + 1) - 1 / (x + 2) - 1 / (x + 3)


@kernel
def _share(against: FloatArray, present: FloatArray, share: FloatArray) -> None:
    """The variational updates of a beta posterior, from a uniform prior: alpha = 1 + sum_s P(the model holds in s)."""
    for n in range(len(against)):
        total = present[n].sum() + 2
        alpha = total / 2
        for _ in range(1000):
            prior_against = math.exp(_digamma(total - alpha) - _digamma(alpha))
            updated = 1.0
            for s in range(against.shape[1]):
                updated += present[n, s] / (1 + prior_against * against[n, s])
            change = abs(updated - alpha)
            alpha = updated
            if change < 1e-5 * total:
                break
        share[n] = alpha / total
