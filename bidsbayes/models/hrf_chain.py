"""One Gibbs chain of the model in `hrf`.

The equations write h for the shape, a for the levels, mu and v for their mean and spread, and s for the noise variance.
Conditions are m and p, lags k and i, and voxels j. The data enter as U_mp = X_m'X_p, z_jm = X_m'y_j and t_j = y_j'y_j.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import ordered_kernel
from bidsbayes.models.numerics.normal_draw import draw_normal

_TRACKED = 4  # voxels whose draws are kept
_SCALE_MOVES = 3
_SCALE_STEP = 0.3  # the sd of a proposal for ln c


class Region(NamedTuple):
    """The data, laid out for the kernels."""

    gram: FloatArray  # (conditions, conditions, lags * lags): U
    cross: FloatArray  # (conditions, lags, voxels), float32: z
    energy: FloatArray  # (voxels,): t
    dof: int


class Priors(NamedTuple):
    smoothness: FloatArray  # (lags, lags): Q
    spread_scale: float  # b0
    mean_variance: float  # v0


class Draws(NamedTuple):
    """What a chain keeps of each sweep. The scale and the sign that h and a share are as sampled."""

    shapes: FloatArray  # (draws, lags): h/|h|
    norms: FloatArray  # (draws,): |h|
    means: FloatArray  # (draws, conditions)
    spreads: FloatArray  # (draws, conditions)
    levels: FloatArray  # (draws, conditions, tracked voxels)
    noise: FloatArray  # (draws,), of the first voxel


class Tally(NamedTuple):
    """(contrasts, voxels) sums over a chain's draws, for a shape that peaks at 1 and points along `direction`."""

    total: FloatArray
    squares: FloatArray
    above: FloatArray  # counts of those over the threshold
    below: FloatArray  # and under its negative
    direction: FloatArray  # (lags,): the sum of the unit shapes so far

    def flipped(self) -> "Tally":
        """The same for the opposite shape."""
        return Tally(-self.total, self.squares, above=self.below, below=self.above, direction=-self.direction)


class _State(NamedTuple):
    """What a sweep changes, in place."""

    shape: FloatArray  # (lags,): h
    levels: FloatArray  # (conditions, voxels): a
    means: FloatArray  # (conditions,): mu
    spreads: FloatArray  # (conditions,): v
    precision: FloatArray  # (voxels,): 1/s
    overlap: FloatArray  # (conditions, conditions): G_mp = h'U_mp h
    moment: FloatArray  # (conditions, voxels), float32: B_mj = z_jm'h


def run_chain(
    region: Region,
    priors: Priors,
    start: FloatArray,
    contrasts: FloatArray,
    threshold: float,
    draws: int,
    rng: Generator,
) -> tuple[Draws, Tally]:
    """Sample from the shape `start`, after discarding a third as many sweeps as are kept."""
    conditions, lags, voxels = region.cross.shape
    state = _State(
        shape=start.copy(),
        levels=np.empty((conditions, voxels)),
        means=np.zeros(conditions),
        spreads=np.full(conditions, priors.mean_variance),
        precision=region.dof / region.energy,
        overlap=np.empty((conditions, conditions)),
        moment=np.empty((conditions, voxels), np.float32),
    )
    kept = Draws(
        shapes=np.empty((draws, lags)),
        norms=np.empty(draws),
        means=np.empty((draws, conditions)),
        spreads=np.empty((draws, conditions)),
        levels=np.empty((draws, conditions, min(_TRACKED, voxels))),
        noise=np.empty(draws),
    )
    tally = Tally(
        total=np.zeros((len(contrasts), voxels)),
        squares=np.zeros((len(contrasts), voxels)),
        above=np.zeros((len(contrasts), voxels)),
        below=np.zeros((len(contrasts), voxels)),
        direction=np.zeros(lags),
    )
    _run(region, priors, state, contrasts, threshold, rng, kept, tally)
    return kept, tally


@ordered_kernel
def _run(
    region: Region,
    priors: Priors,
    state: _State,
    contrasts: FloatArray,
    threshold: float,
    rng: Generator,
    kept: Draws,
    tally: Tally,
) -> None:
    draws, lags = kept.shapes.shape
    left = np.empty_like(region.energy)
    curvature = np.empty(lags * lags)
    for sweep in range(-(draws // 3), draws):
        _update_overlap(region.gram, state.shape, state.overlap)
        _update_moment(region.cross, state.shape, state.moment)
        _draw_levels(state, priors.mean_variance, rng)
        _draw_spreads(state, priors.spread_scale, rng)
        _residual_energy(state, region.energy, left)
        _draw_noise(left, region.dof, rng, state.precision)
        # h is normal, with precision T and mean T^-1 b.
        _shape_evidence(region.cross, state.levels, state.precision, state.shape)
        _shape_precision(region.gram, priors.smoothness, state, curvature)
        draw_normal(curvature.reshape(lags, lags), state.shape, rng)
        scale = _draw_scale(state, priors, rng)
        norm, peak, sign = _rescale(state, scale, tally.direction)
        if sweep >= 0:
            _keep(state, norm, scale, kept, sweep)
            _count(state.levels, contrasts, sign, peak, scale, threshold, tally)


@ordered_kernel
def _update_overlap(gram: FloatArray, shape: FloatArray, overlap: FloatArray) -> None:
    """G_mp = h'U_mp h."""
    lags = len(shape)
    outer = np.empty(lags * lags)
    for k in range(lags):
        for i in range(lags):
            outer[k * lags + i] = shape[k] * shape[i]
    for m in range(len(overlap)):
        for p in range(m + 1):
            total = 0.0
            for i in range(lags * lags):
                total += gram[m, p, i] * outer[i]
            overlap[m, p] = total
            overlap[p, m] = total


@ordered_kernel
def _update_moment(cross: FloatArray, shape: FloatArray, moment: FloatArray) -> None:
    """B_mj = z_jm'h."""
    conditions, lags, voxels = cross.shape
    moment[:] = 0
    for m in range(conditions):
        for k in range(lags):
            weight = np.float32(shape[k])
            for j in range(voxels):
                moment[m, j] += weight * cross[m, k, j]


@ordered_kernel
def _draw_levels(state: _State, mean_variance: float, rng: Generator) -> None:
    """Draw mu with the levels integrated out, then a_j with precision G/s_j + diag(1/v).

    Along the eigenvectors of diag(sqrt v) G diag(sqrt v), every voxel's levels are independent and of unit prior
    variance. So one decomposition serves all voxels, and the draw goes axis by axis.
    """
    conditions, voxels = state.levels.shape
    sd = np.sqrt(state.spreads)
    values, vectors = _principal_axes(state.overlap, sd)
    evidence = np.empty(voxels)
    variance = np.empty(voxels)
    drawn = np.empty(voxels)
    state.levels[:] = 0.0
    for e in range(conditions):
        value = max(values[e], 0.0)
        # mu's place on this axis, the terms that its prior gives a step from there, and B/s along the axis.
        centre = 0.0
        weight = 0.0
        linear = 0.0
        evidence[:] = 0.0
        for m in range(conditions):
            axis = vectors[m, e] * sd[m]
            centre += vectors[m, e] * state.means[m] / sd[m]
            weight += axis * axis / mean_variance
            linear -= axis * state.means[m] / mean_variance
            for j in range(voxels):
                evidence[j] += axis * state.moment[m, j] * state.precision[j]
        # Each voxel informs mu by the share of its level that the data decide.
        for j in range(voxels):
            variance[j] = 1 / (1 + value * state.precision[j])
            weight += 1 - variance[j]
            linear += variance[j] * evidence[j] - (1 - variance[j]) * centre
        step = linear / weight + rng.standard_normal() / np.sqrt(weight)
        _draw_coordinates(evidence, variance, centre, step, rng, drawn)
        for m in range(conditions):
            axis = vectors[m, e] * sd[m]
            state.means[m] += axis * step
            for j in range(voxels):
                state.levels[m, j] += axis * drawn[j]


@ordered_kernel
def _principal_axes(overlap: FloatArray, sd: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The eigenvalues and eigenvectors of diag(sd) G diag(sd)."""
    scaled = np.empty_like(overlap)
    for m in range(len(sd)):
        for p in range(len(sd)):
            scaled[m, p] = overlap[m, p] * sd[m] * sd[p]
    return np.linalg.eigh(scaled)


@ordered_kernel
def _draw_coordinates(
    evidence: FloatArray, variance: FloatArray, centre: float, step: float, rng: Generator, drawn: FloatArray
) -> None:
    """Each voxel's level on one axis, given that mu is at centre + step."""
    for j in range(len(drawn)):  # apart, so that the next loop vectorises
        drawn[j] = rng.standard_normal()
    for j in range(len(drawn)):
        drawn[j] = variance[j] * (evidence[j] + centre + step) + np.sqrt(variance[j]) * drawn[j]


@ordered_kernel
def _draw_spreads(state: _State, spread_scale: float, rng: Generator) -> None:
    """v_m ~ InvGamma(1 + J/2, b0 + sum_j (a_jm - mu_m)^2/2), then a Metropolis move of a - mu by c and v by c^2.

    The proposal is the likelihood in c, so the prior of v and the Jacobian decide.
    """
    conditions, voxels = state.levels.shape
    unexplained = np.empty(voxels)
    for m in range(conditions):
        _unexplained_moment(state, m, unexplained)
        squares = 0.0
        weight = 1e-300
        linear = 0.0
        for j in range(voxels):
            departure = state.levels[m, j] - state.means[m]
            squares += departure * departure
            weight += state.overlap[m, m] * departure * departure * state.precision[j]
            linear += departure * unexplained[j] * state.precision[j]
        state.spreads[m] = (spread_scale + squares / 2) / rng.standard_gamma(1 + voxels / 2)
        c = 1 + linear / weight + rng.standard_normal() / np.sqrt(weight)
        if c <= 0:
            continue
        if np.log(rng.random()) < -3 * np.log(c) - spread_scale / state.spreads[m] * (1 / (c * c) - 1):
            state.spreads[m] *= c * c
            for j in range(voxels):
                state.levels[m, j] = state.means[m] + c * (state.levels[m, j] - state.means[m])


@ordered_kernel
def _unexplained_moment(state: _State, m: int, out: FloatArray) -> None:
    """B_mj - sum_p G_mp a_jp."""
    conditions, voxels = state.levels.shape
    for j in range(voxels):
        out[j] = state.moment[m, j]
    for p in range(conditions):
        for j in range(voxels):
            out[j] -= state.overlap[m, p] * state.levels[p, j]


@ordered_kernel
def _residual_energy(state: _State, energy: FloatArray, left: FloatArray) -> None:
    """t_j - 2 a_j'B_j + a_j'G a_j, with a floor that keeps an exact fit's noise above 0."""
    conditions, voxels = state.levels.shape
    for j in range(voxels):
        left[j] = energy[j]
    for m in range(conditions):
        for j in range(voxels):
            left[j] -= 2 * state.levels[m, j] * state.moment[m, j]
        for p in range(conditions):
            for j in range(voxels):
                left[j] += state.overlap[m, p] * state.levels[m, j] * state.levels[p, j]
    for j in range(voxels):
        left[j] = max(left[j], 1e-6 * energy[j])


@ordered_kernel
def _draw_noise(left: FloatArray, dof: int, rng: Generator, precision: FloatArray) -> None:
    """1/s_j ~ Gamma(dof/2, left_j/2)."""
    # Marsaglia and Tsang's gamma sampler, in their symbols, with its constants found once for all voxels.
    d = dof / 2 - 1 / 3
    c = 1 / np.sqrt(9 * d)
    for j in range(len(left)):
        while True:
            x = rng.standard_normal()
            u = rng.random()
            cube = (1 + c * x) ** 3
            if cube > 0 and (u < 1 - 0.0331 * x**4 or np.log(u) < x * x / 2 + d * (1 - cube + np.log(cube))):
                break
        drawn = d * cube
        precision[j] = 2 * drawn / left[j]


@ordered_kernel
def _shape_evidence(cross: FloatArray, levels: FloatArray, precision: FloatArray, out: FloatArray) -> None:
    """b = sum_jm a_jm z_jm/s_j."""
    conditions, lags, voxels = cross.shape
    weighted = np.empty(voxels, np.float32)
    out[:] = 0.0
    for m in range(conditions):
        for j in range(voxels):
            weighted[j] = levels[m, j] * precision[j]
        for k in range(lags):
            part = np.float32(0)
            for j in range(voxels):
                part += weighted[j] * cross[m, k, j]
            out[k] += part


@ordered_kernel
def _shape_precision(gram: FloatArray, smoothness: FloatArray, state: _State, out: FloatArray) -> None:
    """T = Q + sum_mp (sum_j a_jm a_jp/s_j) U_mp, row after row."""
    conditions, voxels = state.levels.shape
    lags = len(smoothness)
    for k in range(lags):
        for i in range(lags):
            out[k * lags + i] = smoothness[k, i]
    for m in range(conditions):
        for p in range(conditions):
            total = 0.0
            for j in range(voxels):
                total += state.levels[m, j] * state.precision[j] * state.levels[p, j]
            for i in range(lags * lags):
                out[i] += total * gram[m, p, i]


@ordered_kernel
def _draw_scale(state: _State, priors: Priors, rng: Generator) -> float:
    """Metropolis steps on c, which takes (h, a, mu, v) to (c h, a/c, mu/c, v/c^2) and leaves the likelihood alone.

    For K lags and M conditions, the log ratio is (K + M) ln c - (c^2 - 1) rising - (1/c^2 - 1) falling.
    """
    lags = len(state.shape)
    conditions = len(state.means)
    rising = 0.0  # h'Qh/2 + sum b0/v
    falling = 0.0  # |mu|^2/(2 v0)
    for k in range(lags):
        for i in range(lags):
            rising += state.shape[k] * priors.smoothness[k, i] * state.shape[i] / 2
    for m in range(conditions):
        rising += priors.spread_scale / state.spreads[m]
        falling += state.means[m] * state.means[m] / (2 * priors.mean_variance)
    log_scale = 0.0
    for _ in range(_SCALE_MOVES):
        step = _SCALE_STEP * rng.standard_normal()
        square = np.exp(2 * step)
        if np.log(rng.random()) < (lags + conditions) * step - (square - 1) * rising - (1 / square - 1) * falling:
            log_scale += step
            rising *= square
            falling /= square
    return np.exp(log_scale)


@ordered_kernel
def _rescale(state: _State, scale: float, direction: FloatArray) -> tuple[float, float, float]:
    """Apply c to h, mu and v, and add h to `direction`. Gives h's norm, its peak, and its sign along `direction`.

    The next sweep draws the levels afresh, so they are divided by c only where they are used.
    """
    shape = state.shape
    squares = 0.0
    along = 0.0
    peak = 0.0
    for k in range(len(shape)):
        shape[k] *= scale
        squares += shape[k] * shape[k]
        along += shape[k] * direction[k]
        peak = max(peak, abs(shape[k]))
    for m in range(len(state.means)):
        state.means[m] /= scale
        state.spreads[m] /= scale * scale
    norm = np.sqrt(squares)
    sign = -1.0 if along < 0 else 1.0
    for k in range(len(shape)):
        direction[k] += sign * shape[k] / norm
    return norm, peak, sign


@ordered_kernel
def _keep(state: _State, norm: float, scale: float, kept: Draws, sweep: int) -> None:
    conditions, voxels = state.levels.shape
    tracked = kept.levels.shape[2]
    kept.norms[sweep] = norm
    kept.noise[sweep] = 1 / state.precision[0]
    for k in range(len(state.shape)):
        kept.shapes[sweep, k] = state.shape[k] / norm
    for m in range(conditions):
        kept.means[sweep, m] = state.means[m]
        kept.spreads[sweep, m] = state.spreads[m]
        for j in range(tracked):
            kept.levels[sweep, m, j] = state.levels[m, j * voxels // tracked] / scale


@ordered_kernel
def _count(
    levels: FloatArray, contrasts: FloatArray, sign: float, peak: float, scale: float, threshold: float, tally: Tally
) -> None:
    """Add one draw of each contrast to the tally."""
    conditions, voxels = levels.shape
    effect = np.empty(voxels)
    for row in range(len(contrasts)):
        effect[:] = 0.0
        for m in range(conditions):
            weight = contrasts[row, m] * sign * peak / scale
            if weight != 0:
                for j in range(voxels):
                    effect[j] += weight * levels[m, j]
        for j in range(voxels):
            tally.total[row, j] += effect[j]
            tally.squares[row, j] += effect[j] * effect[j]
            tally.above[row, j] += effect[j] > threshold
            tally.below[row, j] += effect[j] < -threshold
