"""One response shape for a region and a level for each voxel and condition, by Gibbs sampling (Makni et al. 2004).

    y_j = sum_m a_jm X_m h + nuisance + noise of variance s_j      h ~ N(0, Q^-1), Q = D'D, D the second difference
    a_jm ~ N(mu_m, v_m)      v_m ~ InvGamma(1, b0)      mu_m ~ N(0, v0)      p(s_j) = 1/s_j

The paper's prior on v leaves the posterior improper, and its chain hardly moves along the scale that h and a share. The
inverse gamma prior and a Metropolis move along that scale correct both. Where each voxel says little, mu and v
are pinned by the levels; drawing mu without them, and v together with them, frees both.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.numerics.convergence import effective_size, split_rhat

_STRETCHES = (0.8, 0.93, 1.07, 1.25)  # each chain starts from the canonical shape, this much slower
_TRACKED = 4  # voxels whose draws are kept


@dataclass(frozen=True)
class Statistics:
    """All that the sampler needs, so a sweep's cost does not depend on the length of the data. Runs' statistics add."""

    gram: FloatArray  # (conditions, lags, conditions, lags): X_m' L X_p
    cross: FloatArray  # (conditions, lags, voxels): X_m' L y_j
    energy: FloatArray  # (voxels,): y_j' L y_j
    dof: int

    @classmethod
    def of(cls, bold: FloatArray, stimuli: FloatArray, dof: int | None = None) -> "Statistics":
        """From (volumes, voxels) data and (volumes, conditions, lags) stimuli, both white and free of nuisance."""
        volumes, conditions, lags = stimuli.shape
        flat = stimuli.reshape(volumes, -1)
        gram, cross = (
            (flat.T @ flat).reshape(conditions, lags, conditions, lags),
            (flat.T @ bold).reshape(conditions, lags, -1),
        )
        return cls(gram, cross, np.einsum("tj,tj->j", bold, bold), volumes if dof is None else dof)

    def levels(self, shape: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Least squares for a given shape: (conditions, voxels) levels, their variances, and each voxel's noise."""
        inverse, moment = (
            np.linalg.pinv(np.einsum("k,mkpl,l->mp", shape, self.gram, shape), hermitian=True),
            shape @ self.cross,
        )
        levels = inverse @ moment
        noise = np.maximum(self.energy - np.sum(levels * moment, axis=0), 1e-6 * self.energy) / (self.dof - len(levels))
        return levels, np.outer(np.diag(inverse), noise), noise


@dataclass(frozen=True)
class RegionalHrf:
    shapes: FloatArray  # (chains, draws, lags), each draw of unit norm and with a common sign
    mean: FloatArray  # (contrasts, voxels) of the levels, for a shape that peaks at 1
    sd: FloatArray
    above: FloatArray  # the probability of exceeding the threshold
    raw: FloatArray  # (chains, draws, n): |h|, then each mu and each v as sampled, then the first voxel's s
    rhat: float  # the largest
    ess: float  # the smallest
    worst: FloatArray  # (chains, draws) of the quantity with the largest R-hat

    @property
    def agreement(self) -> float:
        """The norm of the mean shape: 1 when the draws agree, and lower when they fit noise."""
        return float(np.linalg.norm(self.shapes.mean(axis=(0, 1))))


def smoothness(lags: int) -> FloatArray:
    """Q, for a shape that is 0 just before its first lag and just after its last."""
    difference = np.eye(lags, k=-1) - 2 * np.eye(lags) + np.eye(lags, k=1)
    return difference.T @ difference


def pilot(statistics: Statistics, canonical: FloatArray) -> tuple[float, float]:
    """b0 and v0, from the levels under the canonical shape."""
    levels, variances, _ = statistics.levels(
        canonical * np.sqrt(len(canonical) / (canonical @ smoothness(len(canonical)) @ canonical))
    )
    b0 = float(np.median(variances, axis=1).mean())
    return b0, 100 * (float(np.max(levels**2)) + b0)


def fit_regional_hrf(
    statistics: Statistics,
    canonical: FloatArray,
    *,
    rng: Generator,
    contrasts: FloatArray | None = None,
    threshold: float = 0.0,
    draws: int = 600,
    priors: tuple[float, float] | None = None,
) -> RegionalHrf:
    """Run four chains, each of which first discards a third as many sweeps as it keeps.

    `canonical` is the usual shape at the lags. `contrasts` weighs the conditions, and by default takes each alone.
    `priors` replaces the `pilot`'s b0 and v0.
    """
    conditions, lags, voxels = statistics.cross.shape
    rows = np.eye(conditions) if contrasts is None else np.ascontiguousarray(contrasts, np.float64)
    (b0, v0), prior, tracked = priors or pilot(statistics, canonical), smoothness(lags), min(_TRACKED, voxels)
    gram = np.ascontiguousarray(statistics.gram.transpose(0, 2, 1, 3), np.float64).reshape(conditions, conditions, -1)
    cross, energy = np.ascontiguousarray(statistics.cross, np.float32), statistics.energy.astype(np.float64)
    shapes, raw = np.empty((4, draws, lags)), np.empty((4, draws, 2 * conditions + 2))
    levels, sums, references = (
        np.empty((4, draws, conditions, tracked)),
        np.zeros((4, 4, len(rows), voxels)),
        np.zeros((4, lags)),
    )
    for chain, stretch in enumerate(_STRETCHES):
        start = np.interp(np.arange(1, lags + 1) / stretch, np.arange(lags + 2), np.pad(canonical, 1))
        start *= np.sqrt(lags / (start @ prior @ start))
        _chain(
            gram,
            cross,
            energy,
            statistics.dof,
            prior,
            b0,
            v0,
            start,
            rows,
            threshold,
            draws // 3,
            rng,
            shapes[chain],
            raw[chain],
            levels[chain],
            sums[chain],
            references[chain],
        )

    flat = shapes.reshape(-1, lags)
    axis = np.linalg.eigh(flat.T @ flat)[1][:, -1]
    axis *= np.sign(axis[np.argmax(np.abs(axis))])
    signs = np.where(shapes @ axis < 0, -1.0, 1.0)[..., None]
    flipped = references @ axis < 0
    sums[flipped] = sums[flipped][:, [0, 1, 3, 2]] * np.array([-1, 1, 1, 1])[:, None, None]
    first, second, above, _ = sums.sum(axis=0) / (4 * draws)
    scale = raw[..., :1] * signs
    means, spreads = raw[..., 1 : 1 + conditions] * scale, raw[..., 1 + conditions : -1] * scale**2
    watched = np.concatenate([shapes * signs, means, spreads, levels.reshape(4, draws, -1) * scale], axis=2)
    rhat, sd = split_rhat(watched), np.sqrt(np.maximum(second - first**2, 0))
    return RegionalHrf(
        shapes * signs,
        first,
        sd,
        above,
        raw,
        float(rhat.max()),
        float(effective_size(watched).min()),
        watched[..., rhat.argmax()],
    )


@kernel
def _project(gram: FloatArray, cross: FloatArray, h: FloatArray, g: FloatArray, moment: FloatArray) -> None:
    """G_mp = h'U_mp h and B_mj = z_jm'h."""
    conditions, lags, voxels = cross.shape
    outer = np.empty(lags * lags)
    for k in range(lags):
        for i in range(lags):
            outer[k * lags + i] = h[k] * h[i]
    moment[:] = 0
    for m in range(conditions):
        for p in range(m + 1):
            total = 0.0
            for i in range(lags * lags):
                total += gram[m, p, i] * outer[i]
            g[m, p] = g[p, m] = total
        for k in range(lags):
            weight = np.float32(h[k])
            for j in range(voxels):
                moment[m, j] += weight * cross[m, k, j]


@kernel
def _draw_levels(
    g: FloatArray, moment: FloatArray, precision: FloatArray, v: FloatArray, v0: float, rng: Generator,
    mu: FloatArray, a: FloatArray,
) -> None:  # fmt: skip
    """Draw mu with the levels integrated out, then the levels. One eigendecomposition serves all voxels."""
    conditions, voxels = a.shape
    root, scaled = np.sqrt(v), np.empty_like(g)
    for m in range(conditions):
        for p in range(conditions):
            scaled[m, p] = g[m, p] * root[m] * root[p]
    values, vectors = np.linalg.eigh(scaled)
    rotated, variance, drawn = np.empty(voxels), np.empty(voxels), np.empty(voxels)
    a[:] = 0.0
    for e in range(conditions):
        pull, value, weight, linear = 0.0, max(values[e], 0.0), 0.0, 0.0
        rotated[:] = 0.0
        for m in range(conditions):
            axis = vectors[m, e] * root[m]
            pull += vectors[m, e] * mu[m] / root[m]
            weight, linear = weight + axis * axis / v0, linear - axis * mu[m] / v0
            for j in range(voxels):
                rotated[j] += axis * moment[m, j] * precision[j]
        for j in range(voxels):
            variance[j] = 1 / (1 + value * precision[j])
            weight += 1 - variance[j]
            linear += variance[j] * rotated[j] - (1 - variance[j]) * pull
        step = linear / weight + rng.standard_normal() / np.sqrt(weight)
        for j in range(voxels):
            drawn[j] = rng.standard_normal()
        for j in range(voxels):
            drawn[j] = variance[j] * (rotated[j] + pull + step) + np.sqrt(variance[j]) * drawn[j]
        for m in range(conditions):
            axis = vectors[m, e] * root[m]
            mu[m] += axis * step
            for j in range(voxels):
                a[m, j] += axis * drawn[j]


@kernel
def _draw_spreads(
    g: FloatArray, moment: FloatArray, precision: FloatArray, mu: FloatArray, b0: float, rng: Generator,
    v: FloatArray, a: FloatArray,
) -> None:  # fmt: skip
    """Draw each v given the levels, then again with the levels' departures from mu scaling along with its root."""
    conditions, voxels = a.shape
    left = np.empty(voxels)
    for m in range(conditions):
        for j in range(voxels):
            left[j] = moment[m, j]
        for p in range(conditions):
            for j in range(voxels):
                left[j] -= g[m, p] * a[p, j]
        squares, weight, linear = 0.0, 1e-300, 0.0
        for j in range(voxels):
            departure = a[m, j] - mu[m]
            squares += departure * departure
            weight += g[m, m] * departure * departure * precision[j]
            linear += departure * left[j] * precision[j]
        v[m] = (b0 + squares / 2) / rng.standard_gamma(1 + voxels / 2)
        c = 1 + linear / weight + rng.standard_normal() / np.sqrt(weight)
        if c > 0 and np.log(rng.random()) < -3 * np.log(c) - b0 / v[m] * (1 / (c * c) - 1):
            v[m] *= c * c
            for j in range(voxels):
                a[m, j] = mu[m] + c * (a[m, j] - mu[m])


@kernel
def _draw_noise(
    g: FloatArray,
    moment: FloatArray,
    energy: FloatArray,
    dof: int,
    a: FloatArray,
    rng: Generator,
    precision: FloatArray,
) -> None:
    left = energy.copy()
    for m in range(len(a)):
        for j in range(len(left)):
            left[j] -= 2 * a[m, j] * moment[m, j]
        for p in range(len(a)):
            for j in range(len(left)):
                left[j] += g[m, p] * a[m, j] * a[p, j]
    # Marsaglia and Tsang's gamma sampler, with its constants found once for all voxels.
    d = dof / 2 - 1 / 3
    c = 1 / np.sqrt(9 * d)
    for j in range(len(left)):
        while True:
            x, u = rng.standard_normal(), rng.random()
            cube = (1 + c * x) ** 3
            if cube > 0 and (u < 1 - 0.0331 * x**4 or np.log(u) < x * x / 2 + d * (1 - cube + np.log(cube))):
                break
        drawn = d * cube
        precision[j] = 2 * drawn / max(left[j], 1e-6 * energy[j])


@kernel
def _draw_shape(
    gram: FloatArray,
    cross: FloatArray,
    prior: FloatArray,
    a: FloatArray,
    precision: FloatArray,
    rng: Generator,
    h: FloatArray,
) -> None:
    conditions, lags, voxels = cross.shape
    flat, weighted = prior.copy().reshape(lags * lags), np.empty(voxels, np.float32)
    h[:] = 0.0
    for m in range(conditions):
        for j in range(voxels):
            weighted[j] = a[m, j] * precision[j]
        for k in range(lags):
            part = np.float32(0)
            for j in range(voxels):
                part += weighted[j] * cross[m, k, j]
            h[k] += part
        for p in range(conditions):
            total = 0.0
            for j in range(voxels):
                total += a[m, j] * precision[j] * a[p, j]
            for i in range(lags * lags):
                flat[i] += total * gram[m, p, i]
    root = flat.reshape(lags, lags)
    for i in range(lags):  # Cholesky in place, with the forward solve
        for k in range(i + 1):
            total = root[i, k]
            for n in range(k):
                total -= root[i, n] * root[k, n]
            root[i, k] = total / root[k, k] if k < i else np.sqrt(max(total, 1e-14 * root[i, i]))
        for k in range(i):
            h[i] -= root[i, k] * h[k]
        h[i] /= root[i, i]
    for i in range(lags):
        h[i] += rng.standard_normal()
    for i in range(lags - 1, -1, -1):
        h[i] /= root[i, i]
        for k in range(i):
            h[k] -= root[i, k] * h[i]


@kernel
def _scale_moves(
    h: FloatArray, prior: FloatArray, mu: FloatArray, v: FloatArray, b0: float, v0: float, rng: Generator
) -> float:
    """Three Metropolis steps on c, which takes (h, a, mu, v) to (c h, a/c, mu/c, v/c^2)."""
    rising, falling, log_c = 0.0, 0.0, 0.0
    for k in range(len(h)):
        for i in range(len(h)):
            rising += h[k] * prior[k, i] * h[i] / 2
    for m in range(len(mu)):
        rising, falling = rising + b0 / v[m], falling + mu[m] * mu[m] / (2 * v0)
    for _ in range(3):
        step = 0.3 * rng.standard_normal()
        square = np.exp(2 * step)
        if np.log(rng.random()) < (len(h) + len(mu)) * step - (square - 1) * rising - (1 / square - 1) * falling:
            log_c, rising, falling = log_c + step, rising * square, falling / square
    return np.exp(log_c)


@kernel
def _chain(
    gram: FloatArray, cross: FloatArray, energy: FloatArray, dof: int, prior: FloatArray, b0: float, v0: float,
    h: FloatArray, rows: FloatArray, threshold: float, burn: int, rng: Generator,
    shapes: FloatArray, raw: FloatArray, levels: FloatArray, sums: FloatArray, reference: FloatArray,
) -> None:  # fmt: skip
    """`sums` gathers each contrast's sum, sum of squares and counts beyond either threshold, signed by `reference`."""
    conditions, lags, voxels = cross.shape
    a, precision, contrast = np.empty((conditions, voxels)), dof / energy, np.empty(voxels)
    mu, v = np.zeros(conditions), np.full(conditions, v0)
    g, moment = np.empty((conditions, conditions)), np.empty((conditions, voxels), np.float32)
    for sweep in range(-burn, len(shapes)):
        _project(gram, cross, h, g, moment)
        _draw_levels(g, moment, precision, v, v0, rng, mu, a)
        _draw_spreads(g, moment, precision, mu, b0, rng, v, a)
        _draw_noise(g, moment, energy, dof, a, rng, precision)
        _draw_shape(gram, cross, prior, a, precision, rng, h)
        c = _scale_moves(h, prior, mu, v, b0, v0, rng)  # a is drawn afresh next, so it is only scaled where it is used
        norm, along, peak = 0.0, 0.0, 0.0
        for k in range(lags):
            h[k] *= c
            norm, along, peak = norm + h[k] * h[k], along + h[k] * reference[k], max(peak, abs(h[k]))
        for m in range(conditions):
            mu[m], v[m] = mu[m] / c, v[m] / (c * c)
        norm, sign = np.sqrt(norm), -1.0 if along < 0 else 1.0
        for k in range(lags):
            reference[k] += sign * h[k] / norm
        if sweep < 0:
            continue
        raw[sweep, 0], raw[sweep, -1] = norm, 1 / precision[0]
        for k in range(lags):
            shapes[sweep, k] = h[k] / norm
        for m in range(conditions):
            raw[sweep, 1 + m], raw[sweep, 1 + conditions + m] = mu[m], v[m]
            for j in range(levels.shape[2]):
                levels[sweep, m, j] = a[m, j * voxels // levels.shape[2]] / c
        for r in range(len(rows)):
            contrast[:] = 0.0
            for m in range(conditions):
                weight = rows[r, m] * sign * peak / c
                if weight != 0:
                    for j in range(voxels):
                        contrast[j] += weight * a[m, j]
            for j in range(voxels):
                sums[0, r, j] += contrast[j]
                sums[1, r, j] += contrast[j] * contrast[j]
                sums[2, r, j] += contrast[j] > threshold
                sums[3, r, j] += contrast[j] < -threshold
