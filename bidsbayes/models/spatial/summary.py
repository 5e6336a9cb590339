"""Each voxel's posterior under a fitted mixture."""

import math
from dataclasses import replace

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.estimates import Posterior, Summaries
from bidsbayes.models.numerics.blocks import BLOCK
from bidsbayes.models.spatial.normals import Components, Conditionals, Observed, conditionals, relative_densities
from bidsbayes.parallel import each, spans

_NEGLIGIBLE = 1e-6  # of the smaller side of the odds
_FAR = 50  # log odds past which the densities that were rounded to 0 could matter


@kernel
def _tail(distance: float) -> float:
    """Of the standard normal."""
    return math.erfc(distance / math.sqrt(2)) / 2


@kernel
def _summarise(given: Conditionals, weights: FloatArray, limits: FloatArray, out: Summaries) -> None:
    densities = relative_densities(given)
    for n in range(len(out.mean)):
        above = not_above = below = first = second = 0.0
        for j in range(len(weights)):
            sd = given.sds[j, n]
            for side in range(2):
                share = weights[j, side] * densities[j, side, n]
                if share <= _NEGLIGIBLE * min(above, not_above):
                    continue
                if sd == 0:
                    not_above += share
                    continue
                mean = given.means[j, side, n]
                first += share * mean
                second += share * (mean * mean + sd * sd)
                past = (mean - limits[0, n]) / sd
                smaller = _tail(abs(past))
                above += share * (1 - smaller if past > 0 else smaller)
                not_above += share * (smaller if past > 0 else 1 - smaller)
                short = (mean + limits[1, n]) / sd
                if short < 6:
                    below += share * _tail(short)
        total = above + not_above
        out.mean[n] = first / total
        out.sd[n] = math.sqrt(max(second / total - out.mean[n] ** 2, 1e-14))
        out.above[n] = above / total
        out.below[n] = below / total
        out.log_odds[n] = math.log(above / not_above)


def _far_log_odds(given: Conditionals, weights: FloatArray, limit: FloatArray) -> FloatArray:
    """The log odds from the logs of the masses, for voxels in which one side's mass underflows."""
    log_shares = np.log(weights)[..., None] + np.log(given.heights)[:, None] - given.distances / 2
    sds = given.sds[:, None]
    past = np.divide(given.means - limit, sds, out=np.full(given.means.shape, -np.inf), where=sds > 0)
    above = scipy.special.logsumexp(log_shares + scipy.special.log_ndtr(past), axis=(0, 1))
    not_above = scipy.special.logsumexp(log_shares + scipy.special.log_ndtr(-past), axis=(0, 1))
    return above - not_above


def summarise(observed: Observed, components: Components, weights: FloatArray, limits: FloatArray) -> Posterior:
    """`weights` are (components, signs). An effect is `above` past ``limits[0]``, and `below` past ``-limits[1]``."""
    size = observed.values.shape[1]
    out = Posterior.empty(size)

    def fill(span: slice) -> None:
        _summarise(conditionals(observed.subset(span), components), weights, limits[:, span].copy(), out.to_fill(span))

    each(fill, spans(size, BLOCK))
    far = np.flatnonzero(~(np.abs(out.log_odds) < _FAR))

    def refine(span: slice) -> None:
        voxels = far[span]
        given = conditionals(observed.subset(voxels), components)
        out.log_odds[voxels] = _far_log_odds(given, weights, limits[0, voxels])

    def below_odds(voxels: IntArray) -> FloatArray:
        given = conditionals(observed.subset(voxels), components)
        return _far_log_odds(given._replace(means=-given.means), weights, limits[1, voxels])

    each(refine, spans(len(far), BLOCK))
    return replace(out, below_odds=below_odds)
