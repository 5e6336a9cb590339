"""Each voxel's posterior under a fitted mixture."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.estimates import INTERVAL_TAIL, Posterior, Some, Summaries
from bidsbayes.models.numerics.blocks import BLOCK
from bidsbayes.models.spatial.learning import Mixture
from bidsbayes.models.spatial.normals import Components, Conditionals, Observed, conditionals, relative_densities
from bidsbayes.parallel import each, spans

_NEGLIGIBLE = 1e-6  # of the smaller side of the odds
_QUANTILE_ERROR = 2e-5  # in its probability
_FAR = 50  # log odds past which the densities that were rounded to 0 could matter


@kernel
def _tail(distance: float) -> float:
    """Of the standard normal."""
    return math.erfc(distance / math.sqrt(2)) / 2


class Unresolved(NamedTuple):
    """The part of what the mixture takes for noise that may be true effects."""

    ratio: float  # of its variance to the noise's
    mean: FloatArray  # (voxels,): of the leading pattern's part
    variance: FloatArray
    has_pattern: BoolArray  # (components,): whether that part is added to each


def _given(observed: Observed, components: Components, unresolved: Unresolved, voxels: Some) -> Conditionals:
    """What each component makes of some voxels' own effects, with the unresolved part."""
    own = observed.subset(voxels)
    given = conditionals(own, components)
    shares = (unresolved.ratio / (unresolved.ratio + components.noise_factors))[:, None]
    means = given.means
    means *= 1 - shares[:, None]
    has_pattern = unresolved.has_pattern[:, None]
    means += (shares * own.values[0] + has_pattern * unresolved.mean[voxels])[:, None]
    of_noise = (1 - shares) * unresolved.ratio * own.noise[0, 0] + has_pattern * unresolved.variance[voxels]
    return given._replace(means=means, sds=np.sqrt(((1 - shares) * given.sds) ** 2 + of_noise))


@kernel
def _summarise(given: Conditionals, weights: FloatArray, limit: FloatArray, out: Summaries) -> None:
    densities = relative_densities(given)
    for n in range(len(out.mean)):
        above = not_above = below = first = second = 0.0
        for j in range(len(weights)):
            sd = given.sds[j, n]
            for side in range(2):
                share = weights[j, side] * densities[j, side, n]
                if share <= _NEGLIGIBLE * min(above, not_above):
                    continue
                mean = given.means[j, side, n]
                first += share * mean
                second += share * (mean * mean + sd * sd)
                past = (mean - limit[n]) / sd
                smaller = _tail(abs(past))
                above += share * (1 - smaller if past > 0 else smaller)
                not_above += share * (smaller if past > 0 else 1 - smaller)
                short = (mean + limit[n]) / sd
                if short < 6:
                    below += share * _tail(short)
        total = above + not_above
        out.mean[n] = first / total
        out.sd[n] = math.sqrt(max(second / total - out.mean[n] ** 2, 1e-14))
        out.above[n] = above / total
        out.below[n] = below / total
        out.log_odds[n] = math.log(above / not_above)


@kernel
def _quantile(shares: FloatArray, means: FloatArray, sds: FloatArray, probability: float, start: float) -> float:
    """Of a mixture of normals, by Newton's steps that keep to a shrinking bracket."""
    low = np.min(means - 3 * sds)
    high = np.max(means + 3 * sds)
    point = min(max(start, low), high)
    for _ in range(60):
        excess = -probability
        density = 1e-300
        for k in range(len(shares)):
            z = (point - means[k]) / sds[k]
            excess += shares[k] * _tail(-z)
            density += shares[k] * math.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * sds[k])
        if abs(excess) < _QUANTILE_ERROR:
            break
        if excess > 0:
            high = point
        else:
            low = point
        point -= excess / density
        if not low < point < high:
            point = (low + high) / 2
    return point


@kernel
def _intervals(given: Conditionals, weights: FloatArray, starts: FloatArray) -> FloatArray:
    """The (lower and upper, voxels) quantiles, from a first guess at them."""
    densities = relative_densities(given)
    ends = np.empty_like(starts)
    shares, means, sds = np.empty((3, weights.size))
    for n in range(starts.shape[1]):
        total = 0.0
        for j in range(len(weights)):
            total += weights[j, 0] * densities[j, 0, n] + weights[j, 1] * densities[j, 1, n]
        count = 0
        for j in range(len(weights)):
            for side in range(2):
                shares[count] = weights[j, side] * densities[j, side, n] / total
                means[count] = given.means[j, side, n]
                sds[count] = given.sds[j, n]
                count += shares[count] > _QUANTILE_ERROR
        kept = shares[:count] / shares[:count].sum()
        ends[0, n] = _quantile(kept, means[:count], sds[:count], INTERVAL_TAIL, starts[0, n])
        ends[1, n] = _quantile(kept, means[:count], sds[:count], 1 - INTERVAL_TAIL, starts[1, n])
    return ends


def _far_log_odds(given: Conditionals, weights: FloatArray, limit: FloatArray) -> FloatArray:
    """The log odds from the logs of the masses, for voxels in which one side's mass underflows."""
    log_shares = np.log(weights)[..., None] + np.log(given.heights)[:, None] - given.distances / 2
    past = (given.means - limit) / given.sds[:, None]
    above = scipy.special.logsumexp(log_shares + scipy.special.log_ndtr(past), axis=(0, 1))
    not_above = scipy.special.logsumexp(log_shares + scipy.special.log_ndtr(-past), axis=(0, 1))
    return above - not_above


def summarise(observed: Observed, mixture: Mixture, unresolved: Unresolved, limit: FloatArray) -> Posterior:
    """An effect is `above` past its voxel's `limit`, and `below` past minus that."""
    size = observed.values.shape[1]
    weights = mixture.weights
    given_of = partial(_given, observed, mixture.components, unresolved)
    out = Posterior.empty(size)
    each(lambda span: _summarise(given_of(span), weights, limit[span], out.to_fill(span)), spans(size, BLOCK))
    far = np.flatnonzero(~(np.abs(out.log_odds) < _FAR))

    def refine(span: slice) -> None:
        voxels = far[span]
        out.log_odds[voxels] = _far_log_odds(given_of(voxels), weights, limit[voxels])

    def below_odds(voxels: IntArray) -> FloatArray:
        given = given_of(voxels)
        return _far_log_odds(given._replace(means=-given.means), weights, limit[voxels])

    def quantiles(voxels: Some) -> FloatArray:
        chosen = np.arange(size)[voxels]
        ends = np.empty((2, len(chosen)))

        def fill(span: slice) -> None:
            ends[:, span] = _intervals(given_of(chosen[span]), weights, out.interval(chosen[span]))

        each(fill, spans(len(chosen), BLOCK))
        return ends

    each(refine, spans(len(far), BLOCK))
    return replace(out, below_odds=below_odds, quantiles=quantiles)
