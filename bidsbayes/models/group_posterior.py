"""The posterior of the group's coefficients in each voxel, with tau integrated out.

Given tau the coefficients are normal, so their posterior is a mixture of normals over a quadrature in
u = asinh(tau/unit). The integrand is smooth and even in u, which makes the midpoint rule accurate at a step as wide as
the posterior's sd.
"""

import math
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import inner_kernel, kernel
from bidsbayes.models.group_voxel import Voxel, WeightedFit, learn_spreads, refit, set_weights

_NEGLIGIBLE = 10.0  # in log units below an integrand's peak
_REACH = 30  # the furthest that the quadrature goes above its start, in u
# Of the variance between participants. A smaller one tells no more, and would put the posterior out of that reach.
_LEAST_VARIANCE = 1e-8


class Model(NamedTuple):
    columns: FloatArray  # (columns, participants), the design's transpose
    rows: FloatArray  # (contrasts, columns), whose tail probabilities are wanted
    scale: float  # of tau's half-Cauchy prior, or 0 where there are no variances and the prior is 1/tau
    student: bool


class Posteriors(NamedTuple):
    """Of some voxels. Where the participants with data do not determine the design, tau is 0."""

    people: IntArray  # (voxels,) participants with data
    tau: FloatArray  # (voxels,)
    mean: FloatArray  # (voxels, columns)
    covariance: FloatArray  # (voxels, columns, columns)
    side: FloatArray  # (voxels, contrasts): 1 or -1, the side of 0 on which each contrast lies
    log_tail: FloatArray  # (voxels, contrasts): the log probability of the other side


class Tallies(NamedTuple):
    """Sums for each participant, over the fitted voxels in which they have data."""

    voxels: FloatArray
    weights: FloatArray  # the latent ones
    squares: FloatArray  # of the residuals, in sds


class _Totals(NamedTuple):
    """Over the participants with data in one voxel."""

    people: int
    variance: float
    least_variance: float
    energy: float  # the squared effects


class _Start(NamedTuple):
    """A voxel's point estimate, from which the quadrature sets out."""

    tau2: float
    inflation: float  # of the coefficients' covariance, for Student's errors
    dof: int
    least_variance: float
    centre: FloatArray  # (columns,): the coefficients, about which moments are summed so that they do not cancel


def fit_voxels(effects: FloatArray, variances: FloatArray, model: Model) -> tuple[Posteriors, Tallies]:
    """Fit (voxels, participants) effects and variances."""
    voxels, people = effects.shape
    size = len(model.columns)
    posteriors = Posteriors(
        people=np.zeros(voxels, int),
        tau=np.zeros(voxels),
        mean=np.zeros((voxels, size)),
        covariance=np.tile(np.eye(size), (voxels, 1, 1)),
        side=np.full((voxels, len(model.rows)), -1.0),
        log_tail=np.full((voxels, len(model.rows)), -1.0),
    )
    tallies = Tallies(np.zeros(people), np.zeros(people), np.zeros(people))
    _fit_voxels(effects, variances, model, posteriors, tallies)
    return posteriors, tallies


@kernel
def _fit_voxels(effects: FloatArray, variances: FloatArray, model: Model, out: Posteriors, tallies: Tallies) -> None:
    size, people = model.columns.shape
    voxel = Voxel(np.empty(people), np.empty(people), np.empty(people), np.empty(people))
    fit = WeightedFit(np.empty(people), np.empty(size), np.empty((size, size)), np.empty(people))
    unweighted = WeightedFit(voxel.present, fit.coefficients, fit.covariance, fit.residuals)
    central = WeightedFit(fit.weights, np.empty(size), fit.covariance, fit.residuals)
    peaks = np.empty(len(model.rows))
    has_variances = model.scale > 0
    for n in range(len(effects)):
        totals = _load(effects[n], variances[n], has_variances, voxel)
        out.people[n] = totals.people
        dof = totals.people - size
        log_determinant, squares = refit(voxel.effect, model.columns, unweighted)
        no_spread = not has_variances and squares <= 1e-20 * totals.energy
        if dof < 1 or log_determinant == -np.inf or no_spread:
            continue

        least_variance = _floor_variances(voxel, totals, _LEAST_VARIANCE * min(squares / dof, model.scale**2))
        tau2 = max(squares / dof - totals.variance / totals.people, 0.0)  # by the method of moments
        inflation = 1.0
        if model.student:
            tau2 += 0.1 * totals.variance / totals.people  # EM could not leave 0
            tau2, inflation = learn_spreads(voxel, model.columns, tau2, model.scale, fit)
        set_weights(voxel, tau2, central.weights)
        _, squares = refit(voxel.effect, model.columns, central)
        _tally(voxel, tau2, central.residuals, tallies)

        if has_variances:
            start = _Start(tau2, inflation, dof, least_variance, central.coefficients)
            _integrate(voxel, model, start, fit, peaks, out, n)
        else:  # the posterior is a t, with the scale (X'WX)^-1 r'Wr/dof
            out.tau[n] = math.sqrt(tau2 * squares / dof)
            for i in range(size):
                out.mean[n, i] = central.coefficients[i]
                for j in range(size):
                    out.covariance[n, i, j] = central.covariance[i, j] * inflation * squares / dof


@inner_kernel
def _load(effects: FloatArray, variances: FloatArray, has_variances: bool, voxel: Voxel) -> _Totals:
    """Fill `voxel` from one voxel's data."""
    people = 0
    variance = energy = 0.0
    least_variance = np.inf
    for s in range(len(effects)):
        present = math.isfinite(effects[s]) and (not has_variances or 0 < variances[s] < np.inf)
        voxel.effect[s] = effects[s] if present else 0.0
        voxel.variance[s] = variances[s] if present else 1.0
        voxel.present[s] = present
        voxel.spread[s] = 1.0
        if present:
            people += 1
            variance += voxel.variance[s]
            least_variance = min(least_variance, voxel.variance[s])
            energy += voxel.effect[s] * voxel.effect[s]
    return _Totals(people, variance, least_variance, energy)


@inner_kernel
def _floor_variances(voxel: Voxel, totals: _Totals, floor: float) -> float:
    """Raise the variances to a floor. Gives the least of them."""
    if totals.least_variance >= floor:
        return totals.least_variance
    for s in range(len(voxel.variance)):
        voxel.variance[s] = max(voxel.variance[s], floor)
    return floor


@inner_kernel
def _tally(voxel: Voxel, tau2: float, residuals: FloatArray, tallies: Tallies) -> None:
    for s in range(len(residuals)):
        tallies.voxels[s] += voxel.present[s]
        tallies.weights[s] += voxel.present[s] / voxel.spread[s]
        tallies.squares[s] += voxel.present[s] * residuals[s] * residuals[s] / (voxel.variance[s] + tau2)


@inner_kernel
def _integrate(
    voxel: Voxel, model: Model, start: _Start, fit: WeightedFit, peaks: FloatArray, out: Posteriors, n: int
) -> None:
    """Sum voxel n's moments and tails over tau, outward from `start` until every integrand is negligible."""
    _clear(model.rows, start.centre, peaks, out, n)
    unit = min(math.sqrt(start.least_variance), model.scale)
    step = min(0.45, 0.9 / math.sqrt(start.dof))
    first = int(math.asinh(math.sqrt(start.tau2) / unit) / step)
    top = -np.inf  # the highest log density so far, to which the sums are relative
    widest = -np.inf  # the same for the variance's integrand
    total = 0.0
    for direction in (-1, 1):
        node = first if direction < 0 else first + 1
        while 0 <= node < first + _REACH / step:
            tau = unit * math.sinh((node + 0.5) * step)
            set_weights(voxel, tau * tau, fit.weights)
            log_determinant, squares = refit(voxel.effect, model.columns, fit)
            if log_determinant == -np.inf:
                break
            # ln p(effects | tau) = (ln|W| - ln|X'WX| - r'Wr)/2
            log_weights = _log_product(fit.weights, voxel.present)
            level = (log_weights - log_determinant - squares + _log_squared_prior(tau, unit, model.scale)) / 2
            if level > top:
                shrink = math.exp(top - level)
                top = level
                total *= shrink
                _scale_moments(shrink, out, n)
            weight = math.exp(level - top)
            total += weight
            _add_moments(weight, tau, fit, start, out, n)
            tails_matter = _add_tails(level, model.rows, fit, start.inflation, peaks, out, n)

            # With one degree of freedom the variance has no finite integral, and ends where the mass does.
            for_variance = level + (math.log(fit.covariance[0, 0]) if start.dof > 1 else 0.0)
            widest = max(widest, for_variance)
            if not (tails_matter or level > top - _NEGLIGIBLE or for_variance > widest - _NEGLIGIBLE):
                break
            node += direction
    _normalise(total, top, start.centre, out, n)


@inner_kernel
def _log_squared_prior(tau: float, unit: float, scale: float) -> float:
    """2 ln p(u), up to a constant: the half-Cauchy density of tau times dtau/du."""
    squared_jacobian = tau * tau + unit * unit
    inverse_density = 1 + (tau / scale) ** 2
    return math.log(squared_jacobian / inverse_density**2)


@inner_kernel
def _log_product(weights: FloatArray, present: FloatArray) -> float:
    """ln|W| with a log for every few participants, as logs would be most of the time."""
    total = 0.0
    product = 1.0
    for s in range(len(weights)):
        product *= weights[s] + (1 - present[s])
        if not 1e-150 < product < 1e150:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@inner_kernel
def _clear(rows: FloatArray, centre: FloatArray, peaks: FloatArray, out: Posteriors, n: int) -> None:
    """Empty voxel n's sums, and note each contrast's side."""
    for k in range(len(rows)):
        value = 0.0
        for i in range(len(centre)):
            value += rows[k, i] * centre[i]
        out.side[n, k] = 1.0 if value >= 0 else -1.0
        out.log_tail[n, k] = -1e300
        peaks[k] = -np.inf
    for i in range(len(centre)):
        out.covariance[n, i, i] = 0.0


@inner_kernel
def _scale_moments(factor: float, out: Posteriors, n: int) -> None:
    size = out.mean.shape[1]
    out.tau[n] *= factor
    for i in range(size):
        out.mean[n, i] *= factor
        for j in range(size):
            out.covariance[n, i, j] *= factor


@inner_kernel
def _add_moments(weight: float, tau: float, fit: WeightedFit, start: _Start, out: Posteriors, n: int) -> None:
    """Add one node's tau, and its first and second moments of the coefficients about the centre."""
    size = len(start.centre)
    out.tau[n] += weight * tau
    for i in range(size):
        out.mean[n, i] += weight * (fit.coefficients[i] - start.centre[i])
        for j in range(size):
            within = fit.covariance[i, j] * start.inflation
            between = (fit.coefficients[i] - start.centre[i]) * (fit.coefficients[j] - start.centre[j])
            out.covariance[n, i, j] += weight * (within + between)


@inner_kernel
def _add_tails(
    level: float, rows: FloatArray, fit: WeightedFit, inflation: float, peaks: FloatArray, out: Posteriors, n: int
) -> bool:
    """Add one node's mass on the far side of 0 for each contrast. Gives whether any of them is worth adding."""
    size = rows.shape[1]
    matters = False
    for k in range(len(rows)):
        value = variance = 0.0
        for i in range(size):
            value += rows[k, i] * fit.coefficients[i]
            for j in range(size):
                variance += rows[k, i] * fit.covariance[i, j] * rows[k, j]
        beyond = level + _log_upper_tail(out.side[n, k] * value / math.sqrt(variance * inflation))
        out.log_tail[n, k] = _log_add(out.log_tail[n, k], beyond)
        peaks[k] = max(peaks[k], beyond)
        if beyond > peaks[k] - _NEGLIGIBLE:
            matters = True
    return matters


@inner_kernel
def _normalise(total: float, top: float, centre: FloatArray, out: Posteriors, n: int) -> None:
    """Turn voxel n's sums into its posterior, given its mass, total * exp(top)."""
    out.tau[n] /= total
    for k in range(out.log_tail.shape[1]):
        out.log_tail[n, k] -= top + math.log(total)
    for i in range(len(centre)):
        for j in range(len(centre)):
            out.covariance[n, i, j] = (out.covariance[n, i, j] - out.mean[n, i] * out.mean[n, j] / total) / total
    for i in range(len(centre)):
        out.mean[n, i] = centre[i] + out.mean[n, i] / total


@inner_kernel
def _log_upper_tail(z: float) -> float:
    """ln P(Z > z), by its asymptotic series where erfc would underflow."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2)
    return -z * z / 2 - math.log(z * math.sqrt(2 * math.pi)) - 1 / (z * z)


@inner_kernel
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))
