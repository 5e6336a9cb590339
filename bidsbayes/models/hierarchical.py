"""The group model: effect_s ~ N(x_s'g, variance_s + tau^2), with a flat prior on g and tau integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import UsageError
from bidsbayes.models.arguments import check_group_data, check_independent_rows, contrast_rows
from bidsbayes.models.estimates import Estimate, JointEstimate, mean_precision
from bidsbayes.models.group_posterior import Model, Posteriors, Tallies, fit_voxels
from bidsbayes.models.numerics.blocks import BLOCK
from bidsbayes.models.numerics.checks import check_positive
from bidsbayes.parallel import each, spans


@dataclass(frozen=True)
class GroupFit:
    fitted: BoolArray  # (voxels,): False where the participants with data do not determine the design
    count: IntArray  # (voxels,) participants with data
    tau: FloatArray  # (voxels,), the posterior mean; without variances, the residual sd
    estimates: list[Estimate | JointEstimate]  # one for each contrast, meaningful where `fitted`
    sums: FloatArray  # (3, participants) over their voxels: how many, their weights, and their squared residuals in sds


def tau_scale(effects: FloatArray, variances: FloatArray, design: FloatArray) -> float:
    """The scale of tau's half-Cauchy prior: the map's typical tau, but at least its typical standard error.

    Without that floor, a map whose typical tau is 0 gives false positives in the voxels whose tau is not.
    """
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
    """Estimate the group's contrasts in every voxel.

    Parameters
    ----------
    effects : (participants, voxels)
        The unshrunk effects, with NaN where one is missing.
    variances : (participants, voxels) or None
        Their variances, with NaN or 0 where one is missing. Without them the prior on tau is 1/tau, which gives the
        t-test.
    design : (participants, columns)
        Its columns must be independent.
    contrasts : sequence of (columns,), or of (rows, columns) for a joint test
    scale : float, optional
        Of tau's half-Cauchy prior, in the effects' units. By default `tau_scale` of these data.
    student : bool
        Give the random effect heavy tails, so that an outlying participant loses weight.

    Returns
    -------
    GroupFit
        An estimate for each contrast and the sd between participants, tau, as (voxels,) maps in the effects' units.
    """
    check_group_data(effects, variances, design)
    weights = contrast_rows(contrasts, design.shape[1])
    check_independent_rows(weights)
    scale = _prior_scale(effects, variances, design, scale)

    norms = np.linalg.norm(design, axis=0)
    scaled_weights = [rows / norms for rows in weights]
    first_rows = np.array([rows[0] for rows in scaled_weights]).reshape(-1, len(norms))
    model = Model(np.ascontiguousarray((design / norms).T, np.float64), first_rows, scale, bool(student))

    def fit(span: slice) -> tuple[Posteriors, Tallies]:
        values = np.ascontiguousarray(effects[:, span].T, np.float64)
        if variances is None:
            return fit_voxels(values, np.zeros_like(values), model)
        return fit_voxels(values, np.ascontiguousarray(variances[:, span].T, np.float64), model)

    parts, tallies = zip(*each(fit, spans(effects.shape[1], BLOCK)), strict=True)
    posteriors = Posteriors(*(np.concatenate(field) for field in zip(*parts, strict=True)))
    estimates = [
        _estimate(rows, index, posteriors, is_mixture=variances is not None)
        for index, rows in enumerate(scaled_weights)
    ]
    return GroupFit(posteriors.tau > 0, posteriors.people, posteriors.tau, estimates, np.sum(tallies, axis=0))


def _prior_scale(effects: FloatArray, variances: FloatArray | None, design: FloatArray, given: float | None) -> float:
    """`Model.scale`."""
    if variances is None:
        if given is not None:
            raise UsageError("`scale` needs `variances`: without them the prior on tau is 1/tau, which has no scale.")
        return 0.0
    if given is None:
        return tau_scale(effects, variances, design)
    check_positive("scale", given)
    return float(given)


def _estimate(weights: FloatArray, index: int, posteriors: Posteriors, *, is_mixture: bool) -> Estimate | JointEstimate:
    """The contrast number `index`, from a posterior that is a mixture over tau, or else a t."""
    dof = np.maximum(posteriors.people - weights.shape[1], 1)
    effect = posteriors.mean @ weights.T
    covariance = weights @ posteriors.covariance @ weights.T
    if len(weights) == 1:
        tail_z = _tail_z(posteriors, index) if is_mixture else None
        return Estimate(effect[:, 0], covariance[:, 0, 0], dof, tail_z)
    if is_mixture:  # it is close to a t, whose scale is its covariance times (dof - 2)/dof
        covariance = covariance * np.where(dof > 2, 1 - 2 / dof, 1)[:, None, None]
    root = np.linalg.cholesky(covariance)
    scores = np.linalg.solve(root, effect[..., None])[..., 0].T
    return JointEstimate(scores, mean_precision(root), dof)


def _tail_z(posteriors: Posteriors, index: int) -> FloatArray:
    log_tail = np.minimum(posteriors.log_tail[:, index], -1e-12)
    return -posteriors.side[:, index] * scipy.special.ndtri_exp(log_tail)
