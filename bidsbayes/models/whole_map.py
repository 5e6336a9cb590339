"""Whether a map holds any effect at all. Unless it stands out from chance, none of its voxels passes 0.95."""

from dataclasses import replace

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.group_noise import GroupNoise
from bidsbayes.models.numerics.tails import t_of_z
from bidsbayes.models.sign_flips import whole_map_p

MOST_DOUBT = 0.1  # no more, because many weak effects can be real although none stands out
_BONFERRONI_SHARE = 0.1  # of a group's level that goes to its highest voxel, which the flips' sample may lack


def simes_p(z: FloatArray, at_most: float = 1.0) -> float:
    """The two-sided p that a whole map is null. It holds when voxels are correlated (Simes 1986).

    Only voxels whose own p is under `at_most` can bring it below that, so the others are not looked at.
    """
    sizes = np.abs(z)
    p = np.sort(2 * scipy.special.ndtr(-sizes[sizes >= -scipy.special.ndtri(at_most / 2)]))
    return float(np.min(p * len(z) / np.arange(1, len(p) + 1), initial=at_most))


def doubt_of(z: FloatArray) -> float:
    """The probability that is kept back for a whole map being noise. It is 0.05 where the Simes p is 0.025."""
    return float(np.clip(4 * simes_p(z, at_most=0.04) - 0.05, 0, MOST_DOUBT))


def _doubt_at(p: float) -> float:
    """It is 0.05 where the p of an exact test is 0.04."""
    return float(np.clip(5 * p - 0.15, 0, MOST_DOUBT))


def doubt_of_group(estimate: Estimate, noise: GroupNoise) -> float:
    """The same for a group's map, by sign flips. A group that is too small for those gets Simes's test."""
    z = estimate.z
    if noise.is_small:
        return doubt_of(z)
    bonferroni = 2 * len(z) * float(scipy.special.ndtr(-np.abs(z).max()))
    doubt = _doubt_at(bonferroni / _BONFERRONI_SHARE)
    if not doubt:
        return doubt
    t = t_of_z(z[noise.sampled], noise.rank)
    return min(doubt, _doubt_at(whole_map_p(t, noise.residuals, noise.basis)))


def _kept_odds(log_odds: FloatArray, kept: float) -> FloatArray:
    """The log odds of a probability once it is multiplied by `kept`."""
    return np.log(kept) - np.logaddexp(-log_odds, np.log1p(-kept))


def doubted(posterior: Posterior, doubt: float) -> Posterior:
    """The probabilities with some kept back for no effect anywhere.

    That is no belief about one voxel's size, so the mean, the sd and the interval stay as they are.
    """
    if not doubt:
        return posterior
    kept = 1 - doubt

    def below_odds(voxels: IntArray) -> FloatArray:
        return _kept_odds(posterior.below_odds_at(voxels), kept)

    return replace(
        posterior,
        above=kept * posterior.above,
        below=kept * posterior.below,
        log_odds=_kept_odds(posterior.log_odds, kept),
        below_odds=below_odds,
    )
