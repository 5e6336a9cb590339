"""The general linear model with a flat prior on its coefficients, averaged over each voxel's class of noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.models.band import band_factors
from bidsbayes.models.estimates import Estimate, JointEstimate
from bidsbayes.models.families import Families
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.blocks import Block, as_groups
from bidsbayes.models.numerics.gls import Projector, Scores, each_block


@dataclass(frozen=True)
class GlmFit:
    estimates: list[Estimate | JointEstimate]  # one for each contrast
    noise_sd: FloatArray  # (voxels,), in a typical volume
    lag_one: FloatArray  # (voxels,), the noise's autocorrelation
    noise_class: IntArray  # (voxels,), the most probable
    dof: int
    shares: FloatArray  # (families, voxels)
    band_factors: FloatArray  # (contrasts,): what each variance was raised by, for a short TR


def _contrast_posterior(
    projector: Projector, scores: Scores, responsibility: FloatArray, weights: FloatArray
) -> FloatArray:
    """For one row, the effect above its variance. For several, their scores above their precision."""
    on_basis = weights @ projector.basis.inverse
    loadings = on_basis @ projector.inverse_root  # (classes, rows, rank)
    shifts = loadings.astype(np.float32) @ scores.projections  # each class's departure from least squares
    shift = np.einsum("cn,cin->in", responsibility, shifts)
    effect = on_basis @ scores.coefficients + shift
    level = responsibility * scores.energy / projector.basis.dof
    unit_covariance = loadings @ loadings.mT
    spread = (shifts - shift) * np.sqrt(responsibility)[:, None]
    if len(weights) == 1:
        return np.vstack([effect, unit_covariance[:, 0, 0] @ level + np.einsum("cin,cin->n", spread, spread)])
    covariance = np.tensordot(level, unit_covariance, (0, 0)) + spread.transpose(2, 1, 0) @ spread.transpose(2, 0, 1)
    root = np.linalg.cholesky(covariance)
    for row in range(len(weights)):
        effect[row] = (effect[row] - np.einsum("nj,jn->n", root[:, row, :row], effect[:row])) / root[:, row, row]
    return np.vstack([effect, np.exp(-2 * np.log(np.diagonal(root, axis1=1, axis2=2)).mean(axis=1))])


def fit_glm(
    bold: FloatArray,
    design: FloatArray,
    contrasts: Sequence[FloatArray],
    noise: NoiseModel,
    *,
    groups: IntArray | None = None,
    families: Sequence[BoolArray] = (),
) -> GlmFit:
    """Estimate contrasts in every voxel.

    Parameters
    ----------
    bold : (volumes, voxels)
    design : (volumes, columns), or (groups, volumes, columns) with each voxel's design in `groups`
    contrasts : each (columns,), or (rows, columns) for a joint test
    noise : from `learn_noise`
    families : sets of columns whose share of the variance is wanted
    """
    designs, groups = as_groups(bold, design, groups)
    rows = [np.atleast_2d(np.asarray(weights, np.float64)) for weights in contrasts]
    count = bold.shape[1]
    results = [np.empty((len(weights) + 1, count), np.float32) for weights in rows]
    noise_sd, lag_one = np.empty((2, count), np.float32)
    noise_class = np.empty(count, np.int8)
    shares = np.empty((len(families), count), np.float32)
    families_of = lru_cache(16)(lambda projector: Families(projector.basis, families))

    def fit(block: Block, projector: Projector) -> int:
        scores = projector.score(block.of(bold))
        responsibility = scores.responsibilities(noise.weights)
        noise_sd[block.voxels] = np.sqrt(np.sum(responsibility * scores.energy, axis=0) / projector.basis.dof)
        lag_one[block.voxels] = noise.lag_one @ responsibility
        noise_class[block.voxels] = responsibility.argmax(axis=0)
        for weights, result in zip(rows, results, strict=True):
            result[:, block.voxels] = _contrast_posterior(projector, scores, responsibility, weights)
        if families:
            shares[:, block.voxels] = families_of(projector).shares(scores.coefficients, scores.residuals)
        return projector.basis.dof

    dof = min(each_block(fit, designs, groups, noise.filters))
    estimates = [Estimate(r[0], r[1], dof) if len(r) == 2 else JointEstimate(r[:-1], r[-1], dof) for r in results]
    factors = np.ones(len(rows))
    if noise.short_tr and rows:
        factors = band_factors(bold, designs, groups, rows, noise)
        estimates = [estimate.widened(float(factor)) for estimate, factor in zip(estimates, factors, strict=True)]
    return GlmFit(estimates, noise_sd, lag_one, noise_class, dof, shares, factors)
