"""The group model: effect_s ~ N(x_s'g, variance_s + tau^2), with a flat prior on g and tau integrated out.

Given tau, g is normal, so the posterior is a mixture of normals over a quadrature in u = asinh(tau/c). The integrand is
smooth and even in u, which makes the midpoint rule accurate at a step as wide as the posterior's sd.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.estimates import Estimate, JointEstimate
from bidsbayes.parallel import each, spans

_STUDENT_DOF = 4.0
_NEGLIGIBLE = 10.0  # in log units below an integrand's peak


@dataclass(frozen=True)
class GroupFit:
    fitted: BoolArray  # (voxels,): False where the participants with data do not determine the design
    count: IntArray  # (voxels,) participants with data
    tau: FloatArray  # (voxels,), the posterior mean; without variances, the residual sd
    estimates: list[Estimate | JointEstimate]  # one for each contrast, meaningful where `fitted`
    sums: FloatArray  # (3, participants) over their voxels: how many, their weights, and their squared residuals in sds


def tau_scale(effects: FloatArray, variances: FloatArray, design: FloatArray) -> float:
    """The scale of tau's half-Cauchy prior: the map's typical tau, but at least its typical standard error."""
    present = np.isfinite(effects) & (variances > 0)
    if not present.any():
        return 1.0
    rough = fit_group(np.where(present, effects, np.nan), None, design, [])
    within = np.where(present, variances, 0).sum(axis=0) / np.maximum(rough.count, 1)
    between = np.median((rough.tau**2 - within)[rough.fitted]) if rough.fitted.any() else 0.0
    return float(np.sqrt(max(between, np.median(variances[present]))))


def fit_group(
    effects: FloatArray,
    variances: FloatArray | None,
    design: FloatArray,
    contrasts: Sequence[FloatArray],
    *,
    scale: float | None = None,
    student: bool = False,
) -> GroupFit:
    """Fit every voxel.

    Parameters
    ----------
    effects, variances : (participants, voxels). NaN, or a variance of 0, is missing. Without variances the prior on
        tau is 1/tau, which gives the t-test.
    design : (participants, columns)
    contrasts : each (columns,), or (rows, columns) for a joint test
    scale : of tau's prior; by default `tau_scale` of these data
    student : give the random effect heavy tails, so that an outlying participant loses weight
    """
    norms = np.linalg.norm(design, axis=0)
    columns = np.ascontiguousarray((design / norms).T, np.float64)
    rows = [np.atleast_2d(np.asarray(weights, np.float64)) / norms for weights in contrasts]
    single = np.array([weights[0] for weights in rows]).reshape(-1, len(columns))
    if variances is not None and scale is None:
        scale = tau_scale(effects, variances, design)

    def fit(span: slice) -> tuple[FloatArray, ...]:
        y = np.ascontiguousarray(effects[:, span].T, np.float64)
        v = np.zeros_like(y) if variances is None else np.ascontiguousarray(variances[:, span].T, np.float64)
        summary, mean = np.zeros((len(y), 2)), np.zeros((len(y), len(columns)))
        covariance, tails = np.tile(np.eye(len(columns)), (len(y), 1, 1)), np.full((len(y), len(single), 2), -1.0)
        sums = np.zeros((3, y.shape[1]))
        _fit(y, v, columns, single, scale or 0.0, student, summary, mean, covariance, tails, sums)
        return summary, mean, covariance, tails, sums[None]

    parts = each(fit, spans(effects.shape[1], 512))
    summary, mean, covariance, tails, sums = map(np.concatenate, zip(*parts, strict=True))
    count, tau = summary[:, 0].astype(int), summary[:, 1]
    dof = np.maximum(count - len(columns), 1)
    estimates = [
        _estimate(weights, mean, covariance, dof, None if variances is None else tails[:, i])
        for i, weights in enumerate(rows)
    ]
    return GroupFit(tau > 0, count, tau, estimates, sums.sum(axis=0))


def _estimate(
    weights: FloatArray, mean: FloatArray, covariance: FloatArray, dof: IntArray, tail: FloatArray | None
) -> Estimate | JointEstimate:
    effect, spread = mean @ weights.T, weights @ covariance @ weights.T
    if len(weights) == 1:
        effect, variance = effect[:, 0], spread[:, 0, 0]
        z = None if tail is None else -tail[:, 0] * ndtri_exp(np.minimum(tail[:, 1], -1e-12))
        return Estimate(effect, variance, dof, z)
    # The mixture is close to a t, whose scale is its covariance times (dof - 2)/dof.
    root = np.linalg.cholesky(spread * (1 if tail is None else np.where(dof > 2, 1 - 2 / dof, 1)[:, None, None]))
    precision = np.exp(-2 * np.log(np.diagonal(root, axis1=1, axis2=2)).mean(axis=1))
    return JointEstimate(np.linalg.solve(root, effect[..., None])[..., 0].T, precision, dof)


@kernel
def _weighted_fit(
    y: FloatArray, w: FloatArray, x: FloatArray, g: FloatArray, inverse: FloatArray, r: FloatArray
) -> tuple[float, float]:
    """Fill in the coefficients, their covariance and the residuals. Give ln|X'WX|, or -inf if singular, and r'Wr."""
    size = len(x)
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for s in range(len(y)):
                total += x[i, s] * x[j, s] * w[s]
            inverse[i, j] = inverse[j, i] = total
        g[i] = inverse[i, i]
    log_determinant = 0.0
    for k in range(size):  # Gauss-Jordan in place
        pivot = inverse[k, k]
        if not pivot > 1e-11 * g[k]:
            return -np.inf, 0.0
        log_determinant += math.log(pivot)
        inverse[k, k] = 1.0
        for j in range(size):
            inverse[k, j] /= pivot
        for i in range(size):
            if i != k:
                factor, inverse[i, k] = inverse[i, k], 0.0
                for j in range(size):
                    inverse[i, j] -= factor * inverse[k, j]
    for i in range(size):
        g[i] = 0.0
    for j in range(size):
        total = 0.0
        for s in range(len(y)):
            total += x[j, s] * w[s] * y[s]
        for i in range(size):
            g[i] += inverse[i, j] * total
    for s in range(len(y)):
        r[s] = y[s]
    for i in range(size):
        for s in range(len(y)):
            r[s] -= x[i, s] * g[i]
    squares = 0.0
    for s in range(len(y)):
        squares += w[s] * r[s] * r[s]
    return log_determinant, squares


@kernel
def _set_weights(v: FloatArray, spread: FloatArray, present: FloatArray, tau2: float, w: FloatArray) -> None:
    for s in range(len(v)):
        w[s] = present[s] / (v[s] + tau2 * spread[s])


@kernel
def _log_product(w: FloatArray, present: FloatArray) -> float:
    """ln|W| with a log for every few participants, as logs would be most of the time."""
    total, product = 0.0, 1.0
    for s in range(len(w)):
        product *= w[s] + (1 - present[s])
        if not 1e-150 < product < 1e150:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def _log_upper_tail(z: float) -> float:
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi)) - 1 / (z * z)


@kernel
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@kernel
def _reweigh(
    y: FloatArray, v: FloatArray, present: FloatArray, x: FloatArray, tau2: float, scale: float, spread: FloatArray,
    w: FloatArray, g: FloatArray, inverse: FloatArray, r: FloatArray,
) -> tuple[float, float]:  # fmt: skip
    """EM for each participant's latent weight, 1/spread, under a t-distributed random effect.

    Gives tau^2, and the factor by which treating the weights as known understates the coefficients' variance.
    """
    count, information, working = present.sum(), 1.0, 1.0
    for _ in range(40):
        _set_weights(v, spread, present, tau2, w)
        _weighted_fit(y, w, x, g, inverse, r)
        seen, expected, change, information, working = 0.0, 0.0, 0.0, 0.0, 0.0
        for s in range(len(y)):
            leverage = 0.0
            for i in range(len(x)):
                for j in range(len(x)):
                    leverage += x[i, s] * inverse[i, j] * x[j, s] * w[s]
            share = tau2 * spread[s] * w[s]  # of this participant's variance that is the random effect's
            misfit = share * w[s] * r[s] * r[s]
            seen, expected = seen + misfit, expected + share * (1 - leverage)
            fresh = (_STUDENT_DOF + spread[s] * (misfit + 1 - share + share * leverage)) / (_STUDENT_DOF + 1)
            change, spread[s] = max(change, abs(fresh / spread[s] - 1)), fresh
            information += w[s] * (1 - 2 * share * misfit / (_STUDENT_DOF + 1))
            working += w[s]
        prior = tau2 / (tau2 + scale * scale) if scale > 0 else 0.5
        step = (seen + 1) / (expected + 2 * prior)
        tau2 *= step
        if max(change, abs(step - 1)) < 0.003:
            break
    return tau2, (working / max(information, 0.4 * working)) ** (1.5 + 3 / count)


@kernel
def _fit(
    effects: FloatArray, variances: FloatArray, x: FloatArray, rows: FloatArray, scale: float, student: bool,
    summary: FloatArray, mean: FloatArray, covariance: FloatArray, tails: FloatArray, sums: FloatArray,
) -> None:  # fmt: skip
    """`summary` gets the count and tau. `tails` gets each row's side, and the log probability of the other side."""
    size, people = x.shape
    work = np.empty((6, people))
    y, v, present, spread, w, r = work[0], work[1], work[2], work[3], work[4], work[5]
    g, centre, inverse, peaks = np.empty(size), np.empty(size), np.empty((size, size)), np.empty(len(rows))
    for n in range(len(effects)):
        count, within, finest, energy = 0, 0.0, np.inf, 0.0
        for s in range(people):
            has = math.isfinite(effects[n, s]) and (scale == 0 or 0 < variances[n, s] < np.inf)
            y[s], v[s], present[s], spread[s] = effects[n, s] if has else 0.0, variances[n, s] if has else 1.0, has, 1.0
            if has:
                count, within, finest, energy = count + 1, within + v[s], min(finest, v[s]), energy + y[s] * y[s]
        summary[n, 0], dof = count, count - size
        log_determinant, squares = _weighted_fit(y, present, x, g, inverse, r)
        if dof < 1 or log_determinant == -np.inf or (scale == 0 and squares <= 1e-20 * energy):
            continue
        tau2, inflation = max(squares / dof - within / count, 0.0), 1.0
        if student:
            tau2, inflation = _reweigh(y, v, present, x, tau2 + 0.1 * within / count, scale, spread, w, g, inverse, r)
        _set_weights(v, spread, present, tau2, w)
        squares = _weighted_fit(y, w, x, centre, inverse, r)[1]
        for s in range(people):
            sums[0, s] += present[s]
            sums[1, s] += present[s] / spread[s]
            sums[2, s] += present[s] * r[s] * r[s] / (v[s] + tau2)
        if scale == 0:
            summary[n, 1] = math.sqrt(tau2 * squares / dof)
            for i in range(size):
                mean[n, i] = centre[i]
                for j in range(size):
                    covariance[n, i, j] = inverse[i, j] * inflation * squares / dof
            continue

        for k in range(len(rows)):
            value = 0.0
            for i in range(size):
                value += rows[k, i] * centre[i]
            tails[n, k, 0], tails[n, k, 1], peaks[k] = 1.0 if value >= 0 else -1.0, -1e300, -np.inf
        for i in range(size):
            covariance[n, i, i] = 0.0
        unit, step = min(math.sqrt(finest), scale), min(0.45, 0.9 / math.sqrt(dof))
        first, top, total, widest = int(math.asinh(math.sqrt(tau2) / unit) / step), -np.inf, 0.0, -np.inf
        for direction in (-1, 1):  # outward from the moment estimate, until every integrand is negligible
            node = first if direction < 0 else first + 1
            while 0 <= node < first + 30 / step:
                tau = unit * math.sinh((node + 0.5) * step)
                _set_weights(v, spread, present, tau * tau, w)
                log_determinant, squares = _weighted_fit(y, w, x, g, inverse, r)
                if log_determinant == -np.inf:
                    break
                jacobian, prior = tau * tau + unit * unit, 1 + (tau / scale) ** 2
                level = (_log_product(w, present) - log_determinant - squares + math.log(jacobian / prior**2)) / 2
                if level > top:
                    shrink, top = math.exp(top - level), level
                    total, summary[n, 1] = total * shrink, summary[n, 1] * shrink
                    for i in range(size):
                        mean[n, i] *= shrink
                        for j in range(size):
                            covariance[n, i, j] *= shrink
                weight = math.exp(level - top)
                total, summary[n, 1] = total + weight, summary[n, 1] + weight * tau
                for i in range(size):
                    mean[n, i] += weight * (g[i] - centre[i])
                    for j in range(size):
                        covariance[n, i, j] += weight * (
                            inverse[i, j] * inflation + (g[i] - centre[i]) * (g[j] - centre[j])
                        )
                # With one degree of freedom the variance has no finite integral, and ends where the mass does.
                for_variance = level + (math.log(inverse[0, 0]) if dof > 1 else 0.0)
                widest = max(widest, for_variance)
                matters = level > top - _NEGLIGIBLE or for_variance > widest - _NEGLIGIBLE
                for k in range(len(rows)):
                    value, variance = 0.0, 0.0
                    for i in range(size):
                        value += rows[k, i] * g[i]
                        for j in range(size):
                            variance += rows[k, i] * inverse[i, j] * rows[k, j]
                    beyond = level + _log_upper_tail(tails[n, k, 0] * value / math.sqrt(variance * inflation))
                    tails[n, k, 1], peaks[k] = _log_add(tails[n, k, 1], beyond), max(peaks[k], beyond)
                    matters = matters or beyond > peaks[k] - _NEGLIGIBLE
                if not matters:
                    break
                node += direction
        summary[n, 1] /= total
        for k in range(len(rows)):
            tails[n, k, 1] -= top + math.log(total)
        for i in range(size):
            for j in range(size):
                covariance[n, i, j] = (covariance[n, i, j] - mean[n, i] * mean[n, j] / total) / total
        for i in range(size):
            mean[n, i] = centre[i] + mean[n, i] / total
