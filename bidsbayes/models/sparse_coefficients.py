"""The update of one block of coefficients in the model of `sparse`, in its two factorisations.

The equations write G = <A'A>, u = <A>'y and R for the noise's precision. Components are i, j and k, and coefficients n.
Each coefficient is in a narrow or a wide state m, of precision beta_m.
"""

from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.numerics.cholesky import LANES, invert_root

TINY = 1e-12  # a dead component's values are cut here, since subnormal numbers are slow
NARROW = 0
WIDE = 1
_SUREST = 40.0  # log odds beyond this leave the other state less than rounding
_PRODUCT = 512  # so many factors of up to 2 cannot overflow


class Given(NamedTuple):
    """What the rest of the model says of a block."""

    projection: FloatArray  # (components, coefficients): u
    overlap: FloatArray  # (components, components): G
    noise_precision: float
    state_precision: FloatArray  # (components, states): <beta>
    log_weight: FloatArray  # (components, states): <ln pi> + <ln beta>/2


class Coefficients(NamedTuple):
    """A block's posterior, as (components, coefficients) arrays that the updates change in place."""

    mean: FloatArray
    variance: FloatArray
    wide: FloatArray  # the probability of the wide state


class Sums(NamedTuple):
    """Over a block's coefficients."""

    counts: FloatArray  # (components, states): of the states' probabilities
    squares: FloatArray  # (components, states): of the second moments, weighted by those
    covariance: FloatArray  # (components, components), off the diagonal only

    @classmethod
    def zeros(cls, components: int) -> "Sums":
        return cls(np.zeros((components, 2)), np.zeros((components, 2)), np.zeros((components, components)))


@kernel
def update_factorised(given: Given, block: Coefficients, sums: Sums) -> float:
    """Each component in turn, with each coefficient joint with its state. Fills `sums`, and gives the entropy.

    In state m a coefficient has the variance v_m = 1/(beta_m + R G_ii) and the mean R h v_m. The state's log weight
    gains ln(v_m)/2 + (R h)^2 v_m/2.
    """
    size, count = block.mean.shape
    noise = given.noise_precision
    coupling = np.where(np.abs(given.overlap) > TINY, given.overlap, 0).astype(block.mean.dtype)
    own = np.empty(count, block.mean.dtype)  # h
    odds = np.empty(count)
    entropy = 0.0
    for i in range(size):
        _without_others(given.projection, coupling, block.mean, i, own)
        narrow_variance = 1 / (given.state_precision[i, NARROW] + noise * given.overlap[i, i])
        wide_variance = 1 / (given.state_precision[i, WIDE] + noise * given.overlap[i, i])
        base = given.log_weight[i, WIDE] - given.log_weight[i, NARROW] + np.log(wide_variance / narrow_variance) / 2
        for n in range(count):
            odds[n] = base + (noise * own[n]) * (noise * own[n]) * (wide_variance - narrow_variance) / 2
        entropy += _state_probabilities(odds, block.wide[i])
        in_wide = _mix_states(own, noise, narrow_variance, wide_variance, i, block, sums)
        entropy += (count + (count - in_wide) * np.log(narrow_variance) + in_wide * np.log(wide_variance)) / 2
    return entropy


@kernel
def _without_others(projection: FloatArray, coupling: FloatArray, mean: FloatArray, i: int, own: FloatArray) -> None:
    """h = u_i - sum of G_ik <c_k> over the other components."""
    size, count = mean.shape
    for n in range(count):
        own[n] = projection[i, n]
    for k in range(size):
        weight = coupling[i, k]
        if k != i and weight != 0:
            for n in range(count):
                own[n] -= weight * mean[k, n]


@kernel
def _mix_states(
    own: FloatArray, noise: float, narrow_variance: float, wide_variance: float, i: int, block: Coefficients, sums: Sums
) -> float:
    """Component i's moments over both states, and their sums. Gives the expected count in the wide state."""
    wide = block.wide[i]
    in_wide = 0.0
    narrow_squares = 0.0
    wide_squares = 0.0
    for n in range(len(own)):
        narrow_mean = noise * own[n] * narrow_variance
        wide_mean = noise * own[n] * wide_variance
        narrow_square = (1 - wide[n]) * (narrow_mean * narrow_mean + narrow_variance)
        wide_square = wide[n] * (wide_mean * wide_mean + wide_variance)
        mean = narrow_mean + wide[n] * (wide_mean - narrow_mean)
        block.mean[i, n] = mean if abs(mean) > TINY else 0.0
        block.variance[i, n] = narrow_square + wide_square - mean * mean
        in_wide += wide[n]
        narrow_squares += narrow_square
        wide_squares += wide_square
    sums.counts[i, NARROW] = len(own) - in_wide
    sums.counts[i, WIDE] = in_wide
    sums.squares[i, NARROW] = narrow_squares
    sums.squares[i, WIDE] = wide_squares
    return in_wide


@kernel
def update_coupled(given: Given, block: Coefficients, sums: Sums) -> float:
    """The published update: one solve for each coefficient, then the states. Fills `sums`, and gives the entropy.

    A coefficient's components have the covariance V = (R G + diag <beta>)^-1 and the mean V R u.
    """
    size, count = block.mean.shape
    entropy = count * size / 2
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        root = _precisions(given, block.wide, first, lanes)
        invert_root(root)
        for i in range(size):  # ln det V/2
            for n in range(lanes):
                entropy += np.log(root[i, i, n])
        _solve(root, given, first, block)
        _add_covariance(root, sums.covariance)
    odds = np.empty(count)
    for i in range(size):
        _odds_from_moments(given, block, i, odds)
        entropy += _state_probabilities(odds, block.wide[i])
        _sum_by_state(block, i, sums)
    return entropy


@kernel
def _precisions(given: Given, wide: FloatArray, first: int, lanes: int) -> FloatArray:
    """The lower triangles of V^-1, (components, components, lanes), for the coefficients from `first` on."""
    size = len(wide)
    beta = given.state_precision
    precision = np.empty((size, size, lanes))
    for i in range(size):
        for j in range(i + 1):
            for n in range(lanes):
                precision[i, j, n] = given.noise_precision * given.overlap[i, j]
        for n in range(lanes):
            precision[i, i, n] += beta[i, NARROW] + wide[i, first + n] * (beta[i, WIDE] - beta[i, NARROW])
    return precision


@kernel
def _solve(root: FloatArray, given: Given, first: int, block: Coefficients) -> None:
    """The means V R u and the diagonal of V, where V = root' root."""
    size, _, lanes = root.shape
    solved = np.empty(lanes)
    mean = np.zeros((size, lanes))
    variance = np.zeros((size, lanes))
    for i in range(size):
        for n in range(lanes):
            solved[n] = 0.0
        for j in range(i + 1):
            for n in range(lanes):
                solved[n] += root[i, j, n] * given.noise_precision * given.projection[j, first + n]
        for j in range(i + 1):
            for n in range(lanes):
                mean[j, n] += root[i, j, n] * solved[n]
                variance[j, n] += root[i, j, n] * root[i, j, n]
    for i in range(size):
        for n in range(lanes):
            block.mean[i, first + n] = mean[i, n] if abs(mean[i, n]) > TINY else 0.0
            block.variance[i, first + n] = variance[i, n]


@kernel
def _add_covariance(root: FloatArray, covariance: FloatArray) -> None:
    """Add every lane's V = root' root, off the diagonal."""
    size, _, lanes = root.shape
    for i in range(size):
        for j in range(i + 1):
            for k in range(j):
                total = 0.0
                for n in range(lanes):
                    total += root[i, j, n] * root[i, k, n]
                covariance[j, k] += total
                covariance[k, j] += total


@kernel
def _odds_from_moments(given: Given, block: Coefficients, i: int, odds: FloatArray) -> None:
    """The log odds of the wide state, when each state's log weight loses beta_m <c^2>/2."""
    beta = given.state_precision
    log_weight = given.log_weight
    for n in range(len(odds)):
        second = block.mean[i, n] * block.mean[i, n] + block.variance[i, n]
        odds[n] = log_weight[i, WIDE] - log_weight[i, NARROW] - (beta[i, WIDE] - beta[i, NARROW]) * second / 2


@kernel
def _sum_by_state(block: Coefficients, i: int, sums: Sums) -> None:
    for n in range(block.mean.shape[1]):
        wide = block.wide[i, n]
        second = block.mean[i, n] * block.mean[i, n] + block.variance[i, n]
        sums.counts[i, NARROW] = sums.counts[i, NARROW] + 1 - wide
        sums.counts[i, WIDE] += wide
        sums.squares[i, NARROW] += (1 - wide) * second
        sums.squares[i, WIDE] += wide * second


@kernel
def _state_probabilities(odds: FloatArray, wide: FloatArray) -> float:
    """Turn log odds x into probabilities, and give their entropy: the sum of ln(1 + e^-|x|) + |x| min(p, 1 - p)."""
    entropy = 0.0
    for first in range(0, len(odds), _PRODUCT):
        part = odds[first : first + _PRODUCT]
        out = wide[first : first + _PRODUCT]
        product = 1.0  # so that one logarithm serves many coefficients
        for n in range(len(part)):
            small = _exp_negative(abs(part[n]))
            share = small / (1 + small)
            out[n] = 1 - share if part[n] > 0 else share
            product *= 1 + small
            entropy += min(abs(part[n]), _SUREST) * share
        entropy += np.log(product)
    return entropy


@kernel
def _exp_negative(x: float) -> float:
    """exp(-x) for x >= 0, to 1e-13 absolute, in arithmetic that the compiler can run on many values at once.

    It is Taylor's series for exp(-x/256), squared eight times.
    """
    r = min(x, _SUREST) / -256
    y = 1 + r * (1 + r / 2 * (1 + r / 3 * (1 + r / 4 * (1 + r / 5 * (1 + r / 6 * (1 + r / 7))))))
    for _ in range(8):
        y *= y
    return y
