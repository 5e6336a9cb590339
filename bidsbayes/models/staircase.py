"""The posterior under a prior that is flat between edges, with Student's t as the likelihood.

    value = effect + offset * loading + sd * widening * t(dof)

There may be several offsets. Each has its own prior, and the posterior is the weighted mean of theirs.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import inner_kernel, kernel
from bidsbayes.models.estimates import INTERVAL_TAIL
from bidsbayes.parallel import each, spans

_KNOTS = 8192
_HALFWAY = 8.0  # the distance x at the middle of the table, whose knots are even in x / (x + _HALFWAY)
_TAIL, _FIRST, _SECOND, _HEIGHT = range(4)  # the table's columns
_TOLERANCE = 1e-5  # of the probability at a quantile
_MOST_STEPS = 60
_SPAN = 8192


class Staircases(NamedTuple):
    edges: FloatArray  # (steps + 1,), rising
    densities: FloatArray  # (offsets, steps)
    offsets: FloatArray
    widenings: FloatArray  # (offsets,)
    weights: FloatArray  # (offsets,), which sum to 1


class Measured(NamedTuple):
    """Each array is (voxels,), in the units of the edges."""

    value: FloatArray
    sd: FloatArray
    loading: FloatArray
    threshold: FloatArray


class Summary(NamedTuple):
    """Each array is (voxels,)."""

    mean: FloatArray
    sd: FloatArray
    lower: FloatArray
    upper: FloatArray
    above: FloatArray
    between: FloatArray  # the two thresholds
    below: FloatArray


class _Voxel(NamedTuple):
    """Room for the work on one voxel."""

    centres: FloatArray  # (offsets,): of the likelihood
    inverse_sds: FloatArray  # (offsets,)
    factors: FloatArray  # (offsets,): each one's weight over its total mass
    masses: FloatArray  # (offsets, steps)
    pooled: FloatArray  # (steps,): the posterior probability of each


@lru_cache(16)
def student_table(dof: float) -> FloatArray:
    """At each knot x: the upper tail, the integrals from 0 to x of t and of t² times the density, and the density."""
    places = np.arange(_KNOTS + 1) / (_KNOTS + 1)
    x = _HALFWAY * places / (1 - places)
    height = np.exp(-(dof + 1) / 2 * np.log1p(x * x / dof) - scipy.special.betaln(0.5, dof / 2)) / np.sqrt(dof)

    def integral(values: FloatArray) -> FloatArray:
        return np.append(0, np.cumsum(np.diff(x) * (values[1:] + values[:-1]) / 2))

    return np.column_stack([scipy.special.stdtr(dof, -x), integral(x * height), integral(x * x * height), height])


@inner_kernel
def _locate(x: float) -> tuple[int, float]:
    """The knot below |x|, and the share of the way to the next."""
    place = min(abs(x) / (abs(x) + _HALFWAY) * (_KNOTS + 1), _KNOTS - 1e-6)
    knot = int(place)
    return knot, place - knot


@inner_kernel
def _read(table: FloatArray, knot: int, share: float, column: int) -> float:
    return (1 - share) * table[knot, column] + share * table[knot + 1, column]


@inner_kernel
def _mass(low: float, low_tail: float, high: float, high_tail: float) -> float:
    """Between two points, from their smaller tails, so that it is exact far from the peak too."""
    return 1 - low_tail - high_tail if low < 0 < high else abs(low_tail - high_tail)


@inner_kernel
def _add_offset(prior: Staircases, table: FloatArray, k: int, voxel: _Voxel) -> tuple[float, float]:
    """Fill in offset k's masses and factor. Gives its first two moments about its centre, in its sds."""
    total = first = second = 0.0
    low = low_tail = low_first = low_second = 0.0
    for edge in range(len(prior.edges)):
        high = (prior.edges[edge] - voxel.centres[k]) * voxel.inverse_sds[k]
        knot, share = _locate(high)
        high_tail = _read(table, knot, share, _TAIL)
        high_first = _read(table, knot, share, _FIRST)
        high_second = math.copysign(_read(table, knot, share, _SECOND), high)
        if edge:
            density = prior.densities[k, edge - 1]
            voxel.masses[k, edge - 1] = density * _mass(low, low_tail, high, high_tail)
            total += voxel.masses[k, edge - 1]
            first += density * (high_first - low_first)
            second += density * (high_second - low_second)
        low, low_tail, low_first, low_second = high, high_tail, high_first, high_second
    voxel.factors[k] = prior.weights[k] / total
    return first / total, second / total


@inner_kernel
def _weigh_steps(
    measured: Measured, n: int, prior: Staircases, table: FloatArray, voxel: _Voxel
) -> tuple[float, float]:
    """Fill `voxel` for voxel n. Gives the posterior's mean and sd."""
    for step in range(len(voxel.pooled)):
        voxel.pooled[step] = 0.0
    shift = square = 0.0  # about the value
    for k in range(len(prior.offsets)):
        moved = -prior.offsets[k] * measured.loading[n]
        sd = measured.sd[n] * prior.widenings[k]
        voxel.centres[k] = measured.value[n] + moved
        voxel.inverse_sds[k] = 1 / sd
        first, second = _add_offset(prior, table, k, voxel)
        shift += prior.weights[k] * (moved + sd * first)
        square += prior.weights[k] * (moved * moved + 2 * moved * sd * first + sd * sd * second)
        for step in range(len(voxel.pooled)):
            voxel.pooled[step] += voxel.factors[k] * voxel.masses[k, step]
    return measured.value[n] + shift, math.sqrt(max(square - shift * shift, 1e-14 * measured.sd[n] ** 2))


@inner_kernel
def _within_step(
    start: float, end: float, step: int, prior: Staircases, table: FloatArray, voxel: _Voxel
) -> tuple[float, float]:
    """The posterior probability between two points of one step, and the density at the second."""
    probability = height = 0.0
    for k in range(len(prior.offsets)):
        low = (start - voxel.centres[k]) * voxel.inverse_sds[k]
        high = (end - voxel.centres[k]) * voxel.inverse_sds[k]
        knot, share = _locate(low)
        low_tail = _read(table, knot, share, _TAIL)
        knot, share = _locate(high)
        density = voxel.factors[k] * prior.densities[k, step]
        probability += density * _mass(low, low_tail, high, _read(table, knot, share, _TAIL))
        height += density * voxel.inverse_sds[k] * _read(table, knot, share, _HEIGHT)
    return probability, height


@inner_kernel
def _probability(start: float, end: float, prior: Staircases, table: FloatArray, voxel: _Voxel) -> float:
    """Between any two points."""
    total = 0.0
    for step in range(len(voxel.pooled)):
        low, high = prior.edges[step], prior.edges[step + 1]
        if start <= low and high <= end:
            total += voxel.pooled[step]
        elif start < high and low < end:
            total += _within_step(max(low, start), min(high, end), step, prior, table, voxel)[0]
    return total


@inner_kernel
def _quantile(share: float, guess: float, prior: Staircases, table: FloatArray, voxel: _Voxel) -> float:
    """By Newton's method within the step that holds it, with bisection where that leaves the bracket."""
    step = 0
    while step < len(voxel.pooled) - 1 and share > voxel.pooled[step]:
        share -= voxel.pooled[step]
        step += 1
    low, high = prior.edges[step], prior.edges[step + 1]
    point = guess
    for _ in range(_MOST_STEPS):
        if not low < point < high:
            point = (low + high) / 2
        probability, height = _within_step(prior.edges[step], point, step, prior, table, voxel)
        if abs(probability - share) < _TOLERANCE:
            break
        if probability < share:
            low = point
        else:
            high = point
        point -= (probability - share) / height
    return min(max(point, low), high)


@kernel
def _summarise(measured: Measured, prior: Staircases, table: FloatArray, out: Summary) -> None:
    offsets, steps = prior.densities.shape
    voxel = _Voxel(np.empty(offsets), np.empty(offsets), np.empty(offsets), np.empty((offsets, steps)), np.empty(steps))
    for n in range(len(measured.value)):
        mean, sd = _weigh_steps(measured, n, prior, table, voxel)
        threshold = measured.threshold[n]
        out.mean[n] = mean
        out.sd[n] = sd
        out.lower[n] = _quantile(INTERVAL_TAIL, mean - 2 * sd, prior, table, voxel)
        out.upper[n] = _quantile(1 - INTERVAL_TAIL, mean + 2 * sd, prior, table, voxel)
        out.above[n] = min(_probability(threshold, np.inf, prior, table, voxel), 1.0)
        out.between[n] = _probability(-threshold, threshold, prior, table, voxel)
        out.below[n] = min(_probability(-np.inf, -threshold, prior, table, voxel), 1.0)


def summarise(measured: Measured, prior: Staircases, dof: float) -> Summary:
    """Each voxel's moments, its 95% interval, and the probabilities on each side of its threshold."""
    voxels = len(measured.value)
    table = student_table(dof)
    measured = Measured(*(np.array(np.broadcast_to(field, voxels), np.float64) for field in measured))
    out = Summary(*np.empty((len(Summary._fields), voxels)))

    def fill(span: slice) -> None:
        part = Measured(*(field[span] for field in measured))
        _summarise(part, prior, table, Summary(*(field[span] for field in out)))

    each(fill, spans(voxels, _SPAN))
    return out
