"""Variational decomposition into maps that are sparse in a wavelet basis (Roussos, Roberts and Daubechies).

    y_n = A c_n + N(0, I/R)      A[:, l] ~ N(0, I/alpha_l)      c_ln ~ sum_m pi_lgm N(0, 1/beta_lgm),  m = 1, 2

n runs over wavelet coefficients, and g is n's level. R, alpha and beta have vague gamma priors, on data of unit noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import digamma, gammaln

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.jit import kernel
from bidsbayes.models.components import BLOCK, Components, check_count, noise_sd, sparse_directions
from bidsbayes.models.variational import LANES, gamma_terms, invert_root
from bidsbayes.parallel import each, spans
from bidsbayes.space.wavelets import Wavelets

_VAGUE = 1e-3
_WARM_UP = 20
_TINY = 1e-12  # a dead component's values are cut here, since subnormal numbers are slow


@dataclass(frozen=True)
class SparseFit:
    mixing: FloatArray  # (samples, components), <A>
    mean: FloatArray  # (components, coefficients)
    variance: FloatArray  # (components, coefficients)
    activity: FloatArray  # (components,): the share of a column's second moment that is its mean; dead ones are near 0
    free_energy: FloatArray


def fit_coefficients(
    data: FloatArray,
    level: IntArray,
    start: FloatArray,
    *,
    coupled: bool = False,
    sweeps: int = 250,
    advance: Callable[[], None] = lambda: None,
) -> SparseFit:
    """The variational updates on (samples, coefficients) data of unit noise, whose `level`s are in rising order.

    By default each coefficient is joint with its state and independent of the other components'. `coupled` is the
    published factorisation, in which the components are joint and the states apart.
    """
    samples, size, levels = len(data), start.shape[1], level.max() + 1
    edges = np.searchsorted(level, np.arange(levels + 1))
    blocks = [
        (g, slice(edges[g] + s.start, edges[g] + s.stop))
        for g in range(levels)
        for s in spans(edges[g + 1] - edges[g], BLOCK)
    ]
    parts, mixing = [np.ascontiguousarray(data[:, span]) for _, span in blocks], start * np.sqrt(samples)
    means = [np.linalg.pinv(mixing).astype(data.dtype) @ part for part in parts]
    energy, g_matrix = sum(float(np.sum(np.square(part), dtype=np.float64)) for part in parts), mixing.T @ mixing
    noise = data.size / max(energy - sum(np.sum(m * (g_matrix @ m)) for m in means), 1e-9 * energy)
    alpha, floor, power = np.ones(size), 1 / (noise * samples), np.zeros((levels, size))
    for (g, _), mean in zip(blocks, means, strict=True):
        power[g] += np.sum(mean.astype(np.float64) ** 2, axis=1) / (edges[g + 1] - edges[g])
    beta = 1 / np.stack([np.full_like(power, 0.1 * floor), 10 * np.maximum(power - floor, floor)], axis=-1)
    log_weight = np.log([0.9, 0.1]) + np.log(beta) / 2  # <ln pi> + <ln beta>/2
    variances = [np.zeros(mean.shape) for mean in means]
    wide = [np.empty(mean.shape) for mean in means]  # each coefficient's probability of state 2

    def update(index: int, coupled: bool) -> tuple[FloatArray, FloatArray, FloatArray, float]:
        g, part, mean, variance = blocks[index][0], parts[index], means[index], variances[index]
        sums, covariance, projection = (
            np.zeros((size, 2, 2)),
            np.zeros((size, size)),
            mixing.T.astype(part.dtype) @ part,
        )
        given = (projection, g_matrix, noise, beta[g], log_weight[g], wide[index], mean, variance, sums)
        entropy = _coupled(*given, covariance) if coupled else _factorised(*given)
        second = mean @ mean.T + covariance
        np.fill_diagonal(second, sums[:, 1].sum(axis=1))
        return sums, second, (part @ mean.T).astype(np.float64), entropy

    trace: list[float] = []
    # The coupled form locks its states in at once, so a few factorised sweeps make its start.
    for sweep in range(-_WARM_UP * coupled, sweeps):
        step = partial(update, coupled=coupled and sweep >= 0)
        block_sums, *rest = zip(*each(step, range(len(blocks))), strict=True)
        h_matrix, cross, entropy = (np.sum(values, axis=0) for values in rest)
        sums = np.zeros((levels, size, 2, 2))
        np.add.at(sums, [g for g, _ in blocks], block_sums)
        counts, squares = sums[:, :, 0], sums[:, :, 1]
        beta = (_VAGUE + counts / 2) / (_VAGUE + squares / 2)
        log_weight = digamma(1 + counts) - digamma(2 + counts.sum(axis=2, keepdims=True))
        log_weight += (digamma(_VAGUE + counts / 2) - np.log(_VAGUE + squares / 2)) / 2
        w_matrix = np.linalg.inv(np.diag(alpha) + noise * h_matrix)
        mixing = noise * cross @ w_matrix
        mixing[np.abs(mixing) < _TINY] = 0
        g_matrix = mixing.T @ mixing + samples * w_matrix
        alpha = (_VAGUE + samples / 2) / (_VAGUE + np.diag(g_matrix) / 2)
        error = max(energy - 2 * np.sum(mixing * cross) + np.sum(g_matrix * h_matrix), 1e-9 * energy)
        noise = (_VAGUE + data.size / 2) / (_VAGUE + error / 2)

        if sweep < 0:
            continue
        factors = ((data.size, np.array(noise)), (samples, alpha), (counts, beta))
        bound = sum(gamma_terms(_VAGUE + n / 2, mean, _VAGUE) for n, mean in factors) + entropy
        bound += gammaln(1 + counts).sum() - gammaln(2 + counts.sum(axis=2)).sum()
        bound -= (
            data.size * np.log(2 * np.pi) + noise * error + np.sum(beta * squares) + alpha @ np.diag(g_matrix)
        ) / 2
        trace.append(bound + samples / 2 * (np.linalg.slogdet(w_matrix)[1] + size))
        advance()
        if len(trace) > 1 and trace[-1] - trace[-2] < 1e-7 * data.size:
            break
    return SparseFit(
        mixing, np.hstack(means), np.hstack(variances), np.sum(mixing**2, axis=0) / np.diag(g_matrix), np.array(trace)
    )


def fit_sparse(
    data: FloatArray,
    indices: IntArray,
    components: int,
    *,
    coupled: bool = False,
    by_level: bool = True,
    sweeps: int = 250,
    advance: Callable[[], None] = lambda: None,
) -> Components:
    """At most `components` maps of white (samples, voxels) data, whose voxels are at (voxels, 3) `indices`.

    If none is supported, the strongest is returned all the same, with ``Supported`` false in the details.
    """
    check_count(components, *data.shape)
    wavelets = Wavelets(indices)
    if len(wavelets.level) <= components:
        raise DataError(
            f"the mask is too small or too scattered for {components} components: it holds "
            f"{len(wavelets.level)} wavelets. Ask for fewer."
        )
    scale = noise_sd(data, components)
    coefficients = wavelets.forward(data)
    coefficients /= scale
    # The coarse band has the best signal to noise; finer ones join only if it is too small to find directions in.
    enough = wavelets.level <= wavelets.level[min(5 * components, len(wavelets.level) - 1)]
    start = sparse_directions(coefficients[:, enough], components)
    fit = fit_coefficients(
        coefficients, wavelets.level * by_level, start, coupled=coupled, sweeps=sweeps, advance=advance
    )
    supported = fit.activity > 0.5
    kept = supported if supported.any() else [fit.activity.argmax()]
    maps, sd = scale * wavelets.inverse(fit.mean[kept]), scale * np.sqrt(wavelets.inverse(fit.variance[kept], 2))
    details = {"Supported": bool(supported.any()), "Offered": components}
    return Components(maps, fit.mixing[:, kept], fit.free_energy, sd=sd, details=details)


@kernel
def _exp_negative(x: float) -> float:
    """exp(-x) for x >= 0, to 1e-13 absolute, in arithmetic that the compiler can run on many values at once."""
    r = min(x, 40.0) / -256
    y = 1 + r * (1 + r / 2 * (1 + r / 3 * (1 + r / 4 * (1 + r / 5 * (1 + r / 6 * (1 + r / 7))))))
    for _ in range(8):
        y *= y
    return y


@kernel
def _states(odds: FloatArray, wide: FloatArray) -> float:
    """Turn log odds into probabilities, and give their entropy."""
    entropy = 0.0
    for first in range(0, len(odds), 512):  # one log serves a product of that many
        product, part, out = 1.0, odds[first : first + 512], wide[first : first + 512]
        for n in range(len(part)):
            small = _exp_negative(abs(part[n]))
            share = small / (1 + small)
            out[n] = 1 - share if part[n] > 0 else share
            product *= 1 + small
            entropy += min(abs(part[n]), 40.0) * share
        entropy += np.log(product)
    return entropy


@kernel
def _factorised(
    projection: FloatArray, g: FloatArray, noise: float, beta: FloatArray, log_weight: FloatArray, states: FloatArray,
    mean: FloatArray, variance: FloatArray, sums: FloatArray,
) -> float:  # fmt: skip
    """Each component's coefficients in turn. `sums` gets each state's count and second moment; gives the entropy."""
    size, count = mean.shape
    h, odds, entropy = np.empty(count, mean.dtype), np.empty(count), 0.0
    coupling = np.where(np.abs(g) > _TINY, g, 0).astype(mean.dtype)
    for i in range(size):
        wide = states[i]
        for n in range(count):
            h[n] = projection[i, n]
        for k in range(size):
            weight = coupling[i, k]
            if k != i and weight != 0:
                for n in range(count):
                    h[n] -= weight * mean[k, n]
        v0, v1 = 1 / (beta[i, 0] + noise * g[i, i]), 1 / (beta[i, 1] + noise * g[i, i])
        base = log_weight[i, 1] - log_weight[i, 0] + np.log(v1 / v0) / 2
        for n in range(count):
            odds[n] = base + (noise * h[n]) * (noise * h[n]) * (v1 - v0) / 2
        entropy += _states(odds, wide)
        total, narrow_squares, wide_squares = 0.0, 0.0, 0.0
        for n in range(count):
            m0, m1 = noise * h[n] * v0, noise * h[n] * v1
            e0, e1, m = (1 - wide[n]) * (m0 * m0 + v0), wide[n] * (m1 * m1 + v1), m0 + wide[n] * (m1 - m0)
            mean[i, n], variance[i, n] = m if abs(m) > _TINY else 0.0, e0 + e1 - m * m
            total, narrow_squares, wide_squares = total + wide[n], narrow_squares + e0, wide_squares + e1
        sums[i, 0, 0], sums[i, 0, 1], sums[i, 1, 0], sums[i, 1, 1] = count - total, total, narrow_squares, wide_squares
        entropy += (count + (count - total) * np.log(v0) + total * np.log(v1)) / 2
    return entropy


@kernel
def _coupled(
    projection: FloatArray, g: FloatArray, noise: float, beta: FloatArray, log_weight: FloatArray, wide: FloatArray,
    mean: FloatArray, variance: FloatArray, sums: FloatArray, covariance: FloatArray,
) -> float:  # fmt: skip
    """The published update: one solve for each coefficient, then the states. `covariance` gets the solves' sum."""
    size, count = mean.shape
    entropy, odds = count * size / 2, np.empty(count)
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        root, solved, moments = np.empty((size, size, lanes)), np.empty(lanes), np.zeros((2, size, lanes))
        for i in range(size):
            for j in range(i + 1):
                for n in range(lanes):
                    root[i, j, n] = noise * g[i, j]
            for n in range(lanes):
                root[i, i, n] += beta[i, 0] + wide[i, first + n] * (beta[i, 1] - beta[i, 0])
        invert_root(root)
        for i in range(size):
            for n in range(lanes):
                solved[n] = 0.0
                entropy += np.log(root[i, i, n])
            for j in range(i + 1):
                for n in range(lanes):
                    solved[n] += root[i, j, n] * noise * projection[j, first + n]
            for j in range(i + 1):
                for n in range(lanes):
                    moments[0, j, n] += root[i, j, n] * solved[n]
                    moments[1, j, n] += root[i, j, n] * root[i, j, n]
                for k in range(j):
                    total = 0.0
                    for n in range(lanes):
                        total += root[i, j, n] * root[i, k, n]
                    covariance[j, k] += total
                    covariance[k, j] += total
        for i in range(size):
            for n in range(lanes):
                mean[i, first + n] = moments[0, i, n] if abs(moments[0, i, n]) > _TINY else 0.0
                variance[i, first + n] = moments[1, i, n]
    for i in range(size):
        for n in range(count):
            odds[n] = (
                log_weight[i, 1]
                - log_weight[i, 0]
                - (beta[i, 1] - beta[i, 0]) * (mean[i, n] * mean[i, n] + variance[i, n]) / 2
            )
        entropy += _states(odds, wide[i])
        for n in range(count):
            second = mean[i, n] * mean[i, n] + variance[i, n]
            sums[i, 0, 0], sums[i, 0, 1] = sums[i, 0, 0] + 1 - wide[i, n], sums[i, 0, 1] + wide[i, n]
            sums[i, 1, 0], sums[i, 1, 1] = (
                sums[i, 1, 0] + (1 - wide[i, n]) * second,
                sums[i, 1, 1] + wide[i, n] * second,
            )
    return entropy
