"""The adaptive prior of a run's map, or of runs combined, with every correction for the noise that voxels share.

    z_n = b_n / s_n + a'L_n + own noise        a ~ N(0, I)

The patterns L come from the residuals, and the amounts a from each map. A cleaned map serves only to learn a prior:
real networks resemble the patterns, so taking them out of a reported effect would bias it.

``benchmarks/corrections.py`` measures what each correction is worth on real noise.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.estimates import INTERVAL_TAIL, Estimate, Posterior
from bidsbayes.models.mixture import fit_mixture
from bidsbayes.models.shared_noise import SharedNoise, sample_of
from bidsbayes.models.whole_map import doubt_of, doubted

_SWEEPS = 15
_OWN_NOISE = 0.75  # the most that a cleaned variance follows the residuals, which know a contrast's noise only roughly
_FEW_DOF = 20
_SURE_Z = (6, 10)  # between these an effect of 0 ceases to matter, and with it the likelihood's far tail


def _moderated_sd(estimate: Estimate) -> FloatArray | float:
    """With few degrees of freedom, each sd pulled toward the map's by as much as chance explains of their spread.

    Otherwise the prior takes a null voxel whose variance is small by chance for a precise, true effect.
    """
    dof = estimate.typical_dof
    if dof > _FEW_DOF:
        return 0.0
    log_variance = np.log(estimate.variance)
    true_spread = max(np.var(log_variance) - scipy.special.polygamma(1, dof / 2), 0.02)
    prior_dof = 1 + 2 / true_spread  # inverts the trigamma function
    return np.sqrt((prior_dof * np.exp(log_variance.mean()) + dof * estimate.variance) / (prior_dof + dof))


def _with_real_tails(effect: FloatArray, sd: FloatArray) -> FloatArray:
    """The sd widened, by at most 9%, to the tails of a t with 100 degrees of freedom.

    No noise model fits every voxel's time series, and on real runs z passes 4.5 three times as often as it should.
    """
    return sd * np.sqrt(1 + np.minimum((effect / sd) ** 2, 36) / 200)


def likelihood_sd(estimate: Estimate, *, real_tails: bool = False) -> FloatArray:
    """The sd of a normal likelihood that stands for the estimate's t.

    Near 0 it gives the t's tail beyond 0, which decides whether there is an effect. Far from 0 it gives the t's 95%
    interval, since that tail would make a strong effect seem several times less sure than it is.
    """
    moderated = _moderated_sd(estimate)
    sd = np.maximum(estimate.normal_sd, moderated)
    if real_tails:
        sd = _with_real_tails(estimate.effect, sd)
    z = np.abs(estimate.effect) / sd
    far = z > _SURE_Z[0]
    if far.any():
        reach = scipy.special.stdtrit(estimate.typical_dof, INTERVAL_TAIL) / scipy.special.ndtri(INTERVAL_TAIL)
        central = np.maximum(reach * np.sqrt(estimate.variance), moderated)[far]
        sd[far] -= np.interp(z[far], _SURE_Z, (0, 1)) * np.maximum(sd[far] - central, 0)
    return sd


def _robust_amounts(values: FloatArray, rows: FloatArray) -> FloatArray:
    """A ridge regression of values on (amounts, voxels) rows, in which active voxels lose their weight."""
    amounts = np.zeros(len(rows))
    for _ in range(_SWEEPS):
        weighted = rows * np.exp(-((values - amounts @ rows) ** 2) / 3)
        amounts = np.linalg.solve(weighted @ rows.T + np.eye(len(rows)), weighted @ values)
    return amounts


def _most_amount(dof: float) -> float:
    return float(scipy.special.stdtrit(dof, 0.994))


def _within_chance(amounts: FloatArray, dof: float) -> FloatArray:
    """An amount that chance would hardly give is mostly an effect that resembles the pattern."""
    return amounts.clip(-_most_amount(dof), _most_amount(dof))


def _missed_shift(rest: FloatArray, rows: FloatArray, dof: float) -> float:
    """The patterns miss some of the map's overall shift, the more so the fewer residuals they come from."""
    (shift,) = _robust_amounts(rest, np.ones((1, len(rest))))
    reach = np.linalg.norm(rows.mean(axis=1)) * (_most_amount(dof) - 2)
    return float(np.clip(shift, -reach, reach))


@dataclass(frozen=True)
class Chance:
    """The part of a map that is put down to shared noise."""

    amounts: FloatArray  # (patterns,)
    values: FloatArray  # (voxels,), in standard errors


def chance_part(scores: FloatArray, shared: SharedNoise, dof: float) -> Chance:
    """What shared noise explains of a map of t or z scores, as far as chance could have brought it."""
    count, voxels = shared.patterns.shape
    if not count:
        return Chance(np.zeros(0), np.zeros(voxels))
    chosen = sample_of(voxels)
    sample = scores[chosen].astype(np.float64)
    rows = shared.patterns[:, chosen].astype(np.float64)
    amounts = _within_chance(_robust_amounts(sample, rows), dof)
    values = amounts.astype(shared.patterns.dtype) @ shared.patterns
    return Chance(amounts, values + np.float64(_missed_shift(sample - amounts @ rows, rows, dof)))


def _trust(amounts: FloatArray) -> float:
    """Patterns that are absent from the map are not shared, as when each voxel merely has slow noise of its own."""
    return min(_OWN_NOISE, 2 * float(amounts @ amounts) / max(len(amounts), 1))


def _cost_of_amounts(amounts: FloatArray, dof: float) -> float:
    return 1 + float(amounts @ amounts) / dof


def _variance_left(shared: SharedNoise, amounts: FloatArray, dof: float) -> FloatArray | float:
    """The share of each voxel's variance that a regression on the patterns would leave."""
    own = (1 - shared.explained) / (1 - shared.explained_by_chance(dof)) * _cost_of_amounts(amounts, dof)
    return 1 + _trust(amounts) * (own - 1)


def cleaned(estimate: Estimate, shared: SharedNoise) -> Estimate:
    """The estimate without the noise that its voxels share, as if the patterns' directions had been regressors."""
    dof = estimate.typical_dof
    error = np.sqrt(estimate.variance, dtype=np.float64) if estimate.tail_z is None else estimate.normal_sd
    chance = chance_part(estimate.effect / error, shared, dof)
    effect = estimate.effect - error * chance.values
    ratio = _variance_left(shared, chance.amounts, dof)
    tail_z = None if estimate.tail_z is None else effect / (error * np.sqrt(ratio))
    return Estimate(effect, estimate.variance * ratio, estimate.dof, tail_z)


def imagined_nulls(scores: FloatArray, shared: SharedNoise, dof: float) -> float:
    """How many null voxels a prior should imagine beside a cleaned map of z scores.

    Noise that the patterns miss still moves and widens the bulk of the map a little, and many thousands of voxels
    would make that look certain. The count grows with the null voxels, with what they share, and with few residuals.
    """
    null_share = min(1.0, float(np.mean(np.abs(scores) < 1)) / 0.68)
    return len(scores) * null_share**2 * shared.strength(dof) * (0.06 + 5 / dof**2)


def posterior_of_run(estimate: Estimate, threshold: float, shared: SharedNoise) -> Posterior:
    """The prior is learned from the cleaned map, and applied to the map as it is."""
    clean = cleaned(estimate, shared)
    clean_sd = likelihood_sd(clean, real_tails=shared.from_time_series)
    nulls = imagined_nulls(clean.effect / clean_sd, shared, estimate.typical_dof)
    prior = fit_mixture(clean.effect, clean_sd, threshold, extra_nulls=nulls, detached=True)
    sd = likelihood_sd(estimate, real_tails=shared.from_time_series)
    return doubted(prior.posterior(estimate.effect, sd, threshold), doubt_of(estimate.effect / sd))
