"""The adaptive prior of Stephens (2017): a point mass at zero plus uniform components, fitted to the whole map."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel, ordered_kernel
from bidsbayes.models.estimates import Posterior, Some, Summaries
from bidsbayes.models.likelihood import NORMAL_DOF
from bidsbayes.models.numerics.normal import heights_and_tails
from bidsbayes.models.staircase import Measured, Staircases, summarise
from bidsbayes.parallel import each, spans

_NULL_COUNT = 9.0  # imaginary null voxels: Stephens's penalty, which errs toward the null
_MAX_STEPS = 32
_POINT_WIDTH = 1e-4  # of the smallest sd
_CACHED = 256  # voxels that go through the steps together
_DETACHED_START = 0.35  # of a detached component's end


class _Steps(NamedTuple):
    """A mixture as a point mass and a density that is flat between edges, among which are both thresholds."""

    null: float
    edges: FloatArray  # (steps + 1,)
    density: FloatArray  # (steps,)
    threshold: float


@dataclass(frozen=True)
class Mixture:
    null: float  # the weight of the point mass
    ends: FloatArray  # each component is uniform between its start and its end
    weights: FloatArray
    starts: FloatArray | float = 0.0  # between 0 and the end

    def _steps(self, threshold: float) -> _Steps:
        edges = np.unique([*self.ends, *np.ravel(self.starts), 0.0, threshold, -threshold])
        middles = (edges[1:] + edges[:-1])[:, None] / 2
        along = (middles - self.starts) / (self.ends - self.starts)
        covers = (along > 0) & (along < 1)  # (steps, components)
        heights = self.weights / np.abs(self.ends - self.starts)
        return _Steps(float(self.null), edges, covers @ heights, float(threshold))

    def posterior(self, effect: FloatArray, sd: FloatArray, threshold: float) -> Posterior:
        """The posterior of (voxels,) effects, each with a normal likelihood."""
        steps = self._steps(threshold)
        effect = np.ascontiguousarray(effect, np.float64)
        out = Posterior.empty(len(effect))

        def fill(span: slice) -> None:
            _summarise(effect[span], sd[span], steps, out.to_fill(span))

        each(fill, spans(len(effect), 8192))
        far = np.flatnonzero(~(np.abs(out.log_odds) < 500))
        if len(far):
            out.log_odds[far] = _far_log_odds(effect[far], sd[far], steps)
        mirrored = _Steps(steps.null, -steps.edges[::-1], steps.density[::-1], steps.threshold)
        return replace(
            out,
            below_odds=lambda voxels: _far_log_odds(-effect[voxels], sd[voxels], mirrored),
            quantiles=partial(_interval, effect, sd, steps),
        )


def _interval(effect: FloatArray, sd: FloatArray, steps: _Steps, voxels: Some) -> FloatArray:
    """The (lower and upper, voxels) quantiles. The point mass goes in as two steps far narrower than any noise."""
    reach = _POINT_WIDTH * float(sd.min())
    edges = np.unique([*steps.edges, -reach, reach])
    middles = (edges[1:] + edges[:-1]) / 2
    density = steps.density[np.searchsorted(steps.edges, middles) - 1]
    density[np.abs(middles) < reach] += steps.null / (2 * reach)
    prior = Staircases(edges, density[None], offsets=np.zeros(1), widenings=np.ones(1), weights=np.ones(1))
    measured = Measured(effect[voxels], sd[voxels], loading=np.zeros(1), threshold=np.zeros(1))
    summary = summarise(measured, prior, NORMAL_DOF)
    ends = np.array([summary.lower, summary.upper])
    return np.where(np.abs(ends) <= reach, 0.0, ends)


def _far_log_odds(effect: FloatArray, sd: FloatArray, steps: _Steps) -> FloatArray:
    """The log odds from the logs of the masses, for voxels in which one side's mass underflows."""
    edges = (steps.edges[:, None] - effect) / sd
    with np.errstate(divide="ignore"):
        masses = np.log(steps.density)[:, None] + _log_between(edges[:-1], edges[1:])
    at_zero = np.log(steps.null / sd) - (effect / sd) ** 2 / 2 - np.log(2 * np.pi) / 2
    above = steps.edges[:-1] >= steps.threshold
    return scipy.special.logsumexp(masses[above], axis=0) - np.logaddexp(
        scipy.special.logsumexp(masses[~above], axis=0), at_zero
    )


def _log_between(low: FloatArray, high: FloatArray) -> FloatArray:
    """ln(Phi(high) - Phi(low)), taken in whichever tail is exact."""
    near = scipy.special.log_ndtr(np.where(low > 0, -low, high))
    distant = scipy.special.log_ndtr(np.where(low > 0, -high, low))
    return near + np.log(np.maximum(-np.expm1(distant - near), 1e-300))


@dataclass(frozen=True)
class _Cells:
    """Voxels pooled by nearly the same z and sd. Unlike a subsample, this loses no small, strong cluster."""

    effect: FloatArray
    sd: FloatArray
    counts: FloatArray

    @classmethod
    def of(cls, effect: FloatArray, sd: FloatArray) -> "_Cells":
        z = effect / sd
        log_sd = np.log(sd)
        row = np.rint(40 * np.arcsinh(z / 4))
        column = np.rint((log_sd - log_sd.min()) / 0.15)
        cell = ((row - row.min()) * (column.max() + 1) + column).astype(np.intp)
        counts = np.bincount(cell)
        used = counts > 0
        cell_z = np.bincount(cell, z)[used] / counts[used]
        cell_sd = np.exp(np.bincount(cell, log_sd)[used] / counts[used])
        return cls(cell_z * cell_sd, cell_sd, counts[used].astype(np.float64))

    def likelihood(self, starts: FloatArray, ends: FloatArray) -> FloatArray:
        """(cells, 1 + components): the density of each cell's z under the point mass, then under each uniform."""
        z = (self.effect / self.sd)[:, None]
        near = starts / self.sd[:, None]
        far = ends / self.sd[:, None]
        # Reflecting negative effects keeps both terms in the lower tail, where their difference is exact.
        sign = np.where(z > 0, 1.0, -1.0)
        uniform = np.abs(scipy.special.ndtr(sign * (far - z)) - scipy.special.ndtr(sign * (near - z))) / np.abs(
            far - near
        )
        return np.hstack([np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), uniform])


def mixture_weights(likelihood: FloatArray, counts: FloatArray) -> FloatArray:
    """Maximise counts @ log(likelihood @ weights) over the simplex, by a primal-dual interior-point method."""
    shares = counts / counts.sum()
    weights = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    slack = np.ones_like(weights)
    for _ in range(200):
        scaled = likelihood / (likelihood @ weights)[:, None]
        gradient = 1 - shares @ scaled  # of the form whose optimum sums to 1 by itself
        gap = weights @ slack
        infeasible = np.abs(gradient - slack).max()
        if gap < 1e-10 and infeasible < 1e-7:
            break
        target = max(0.1 * gap, min(0.01 * infeasible, gap)) / len(weights)
        hessian = (scaled.T * shares) @ scaled + np.diag(slack / weights)
        step = np.linalg.solve(hessian, target / weights - gradient)
        slack_step = (target - slack * step) / weights - slack
        # A step goes at most nine tenths of the way to the boundary.
        length = 1 / max(1.0, np.max(-step / weights) / 0.9, np.max(-slack_step / slack) / 0.9)
        weights = weights + length * step
        slack = slack + length * slack_step
    return weights / weights.sum()


def _widths(effect: FloatArray, small_sd: float, typical_sd: float, threshold: float) -> FloatArray:
    """The components' widths, about a factor of sqrt(2) apart, from well under the noise to past every effect."""
    smallest = small_sd / 4
    largest = 2 * max(np.abs(effect).max(), typical_sd, threshold)
    count = min(_MAX_STEPS, int(2 * np.log2(largest / smallest)) + 2)
    return np.geomspace(smallest, largest, count)


def fit_mixture(
    effect: FloatArray, sd: FloatArray, threshold: float, *, extra_nulls: float = 0.0, detached: bool = False
) -> Mixture:
    """Fit the prior to every voxel's effect and its sd.

    `extra_nulls` are imagined beside the real voxels. With `detached`, large effects also get components that do not
    reach down to 0, so that many large effects need not imply as many small ones.
    """
    small_sd, typical_sd = np.percentile(sd, [5, 50])
    widths = _widths(effect, small_sd, typical_sd, threshold)
    large = widths[widths >= 3 * typical_sd] if detached else widths[:0]
    attached_ends = np.concatenate([-widths, widths])
    detached_ends = np.concatenate([-large, large])
    ends = np.concatenate([attached_ends, detached_ends])
    starts = np.concatenate([np.zeros_like(attached_ends), _DETACHED_START * detached_ends])

    cells = _Cells.of(effect, sd)
    surely_null = np.eye(1, 1 + len(ends))  # the likelihood of an imaginary voxel
    likelihood = np.vstack([cells.likelihood(starts, ends), surely_null])
    weights = mixture_weights(likelihood, np.append(cells.counts, _NULL_COUNT + extra_nulls))

    # The widest components keep a hundredth of a voxel, so that no effect is ruled out and the log odds are finite.
    floor = 0.01 / len(effect)
    widest = (np.abs(ends) == widths[-1]) & (starts == 0)
    kept = widest | (weights[1:] > floor)
    return Mixture(float(weights[0]), ends[kept], np.maximum(weights[1:], floor)[kept], starts[kept])


class _Integrals(NamedTuple):
    """Of the prior's steps times each voxel's likelihood."""

    above: FloatArray  # the mass past the threshold
    below: FloatArray
    between: FloatArray
    first: FloatArray  # the moments about the estimate, in units of its sd
    second: FloatArray


class _Edge(NamedTuple):
    """Each voxel's standard normal at one edge."""

    position: FloatArray
    tail: FloatArray  # the smaller one
    height: FloatArray


@kernel
def _edge(effect: float, z: FloatArray, inverse_sd: FloatArray) -> _Edge:
    edge = _Edge(np.empty(len(z)), np.empty(len(z)), np.empty(len(z)))
    for n in range(len(z)):
        edge.position[n] = effect * inverse_sd[n] - z[n]
    heights_and_tails(edge.position, edge.height, edge.tail)
    return edge


@ordered_kernel
def _add_step(low: _Edge, high: _Edge, density: float, masses: FloatArray, sums: _Integrals) -> None:
    """A step of the prior gives a truncated normal."""
    for n in range(len(masses)):
        holds_peak = (low.position[n] < 0) & (high.position[n] > 0)
        tails = low.tail[n] + high.tail[n]
        difference = abs(low.tail[n] - high.tail[n])
        mass = 1 - tails if holds_peak else difference
        masses[n] += density * mass
        sums.first[n] += density * (low.height[n] - high.height[n])
        sums.second[n] += density * (mass + low.position[n] * low.height[n] - high.position[n] * high.height[n])


@kernel
def _integrate(z: FloatArray, inverse_sd: FloatArray, steps: _Steps) -> _Integrals:
    zeros = np.zeros((5, len(z)))
    sums = _Integrals(zeros[0], zeros[1], zeros[2], zeros[3], zeros[4])
    low = _edge(steps.edges[0], z, inverse_sd)
    for j in range(len(steps.density)):
        high = _edge(steps.edges[j + 1], z, inverse_sd)
        masses = sums.between
        if steps.edges[j] >= steps.threshold:
            masses = sums.above
        elif steps.edges[j + 1] <= -steps.threshold:
            masses = sums.below
        _add_step(low, high, steps.density[j], masses, sums)
        low = high
    return sums


@kernel
def _summarise(effect: FloatArray, sd: FloatArray, steps: _Steps, out: Summaries) -> None:
    for start in range(0, len(effect), _CACHED):
        size = min(_CACHED, len(effect) - start)
        z = np.empty(size)
        inverse_sd = np.empty(size)
        for n in range(size):
            z[n] = effect[start + n] / sd[start + n]
            inverse_sd[n] = 1 / sd[start + n]
        sums = _integrate(z, inverse_sd, steps)
        for n in range(size):
            voxel = start + n
            at_zero = steps.null * math.exp(-z[n] * z[n] / 2) * inverse_sd[n] / math.sqrt(2 * math.pi)
            not_above = sums.below[n] + sums.between[n] + at_zero
            total = sums.above[n] + not_above
            shift = (sums.first[n] - z[n] * at_zero) / total
            variance = (sums.second[n] + z[n] * z[n] * at_zero) / total - shift * shift
            out.mean[voxel] = effect[voxel] + sd[voxel] * shift
            out.sd[voxel] = sd[voxel] * math.sqrt(max(variance, 1e-14))
            out.above[voxel] = sums.above[n] / total
            out.below[voxel] = sums.below[n] / total
            out.log_odds[voxel] = math.log(sums.above[n] / not_above)
