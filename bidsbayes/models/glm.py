"""The general linear model with a flat prior on its coefficients, averaged over each voxel's class of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray, IntArray
from bidsbayes.common.errors import UsageError
from bidsbayes.models.arguments import (
    check_dof,
    check_estimable,
    check_independent_rows,
    checked_designs,
    contrast_rows,
)
from bidsbayes.models.band import band_factors
from bidsbayes.models.estimates import Estimate, JointEstimate, mean_precision
from bidsbayes.models.families import Families
from bidsbayes.models.noise import NoiseModel, check_noise
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, batches_of
from bidsbayes.models.numerics.gls import Projector, Scores
from bidsbayes.parallel import each


@dataclass(frozen=True)
class GlmFit:
    estimates: list[Estimate | JointEstimate]  # one for each contrast
    noise_sd: FloatArray  # (voxels,), in a typical volume
    lag_one: FloatArray  # (voxels,), the noise's autocorrelation
    noise_class: IntArray  # (voxels,), the most probable
    dof: int
    shares: FloatArray  # (families, voxels)
    band_factors: FloatArray  # (contrasts,): what each variance was raised by, for a short TR


@dataclass(frozen=True)
class _OverClasses:
    """A contrast in a block of voxels, as a mixture over the classes of noise with responsibilities r.

    effect = sum_c r_c effect_c        covariance = sum_c r_c (covariance_c + (effect_c - effect)(effect_c - effect)')
    """

    effect: FloatArray  # (rows, voxels)
    unit_covariance: FloatArray  # (classes, rows, rows): each class's, for noise of variance 1
    level: FloatArray  # (classes, voxels): r_c times the noise's variance
    spread: FloatArray  # (classes, rows, voxels): sqrt(r_c) (effect_c - effect)

    @classmethod
    def of(
        cls, weights: FloatArray, projector: Projector, scores: Scores, responsibility: FloatArray
    ) -> "_OverClasses":
        on_basis = weights @ projector.basis.inverse
        loadings = on_basis @ projector.inverse_root  # (classes, rows, rank)
        shifts = loadings.astype(np.float32) @ scores.projections  # each class's departure from least squares
        shift = np.einsum("cn,cin->in", responsibility, shifts)
        return cls(
            effect=on_basis @ scores.coefficients + shift,
            unit_covariance=loadings @ loadings.mT,
            level=responsibility * scores.energy / projector.basis.dof,
            spread=(shifts - shift) * np.sqrt(responsibility)[:, None],
        )

    def variance(self) -> FloatArray:
        """(voxels,), for a contrast of one row."""
        return self.unit_covariance[:, 0, 0] @ self.level + np.einsum("cin,cin->n", self.spread, self.spread)

    def covariance(self) -> FloatArray:
        """(voxels, rows, rows)."""
        within = np.tensordot(self.level, self.unit_covariance, (0, 0))
        between = self.spread.transpose(2, 1, 0) @ self.spread.transpose(2, 0, 1)
        return within + between


def _solve_lower(roots: FloatArray, values: FloatArray) -> FloatArray:
    """L^-1 v in each voxel, for (voxels, rows, rows) triangles and (rows, voxels) values."""
    solved = np.empty_like(values)
    for row in range(len(values)):
        known = np.einsum("nj,jn->n", roots[:, row, :row], solved[:row])
        solved[row] = (values[row] - known) / roots[:, row, row]
    return solved


def _empty_estimate(rows: int, voxels: int) -> Estimate | JointEstimate:
    if rows == 1:
        return Estimate(np.empty(voxels, np.float32), np.empty(voxels, np.float32))
    return JointEstimate(np.empty((rows, voxels), np.float32), np.empty(voxels, np.float32), np.inf)


def _store(contrast: _OverClasses, estimate: Estimate | JointEstimate, voxels: slice | IntArray) -> None:
    """Write a block's part of an estimate."""
    if isinstance(estimate, Estimate):
        estimate.effect[voxels] = contrast.effect[0]
        estimate.variance[voxels] = contrast.variance()
    else:
        roots = np.linalg.cholesky(contrast.covariance())
        estimate.scores[:, voxels] = _solve_lower(roots, contrast.effect)
        estimate.precision[voxels] = mean_precision(roots)


def _checked_families(families: Sequence[BoolArray], columns: int) -> list[BoolArray]:
    members = [np.asarray(family) for family in families]
    if any(family.dtype != bool or family.shape != (columns,) for family in members):
        raise UsageError(f"Each of `families` must hold True or False for each of the design's {columns} columns.")
    return members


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
    design : (volumes, columns), or (groups, volumes, columns)
        Columns may be collinear, as long as every contrast can be estimated.
    contrasts : sequence of (columns,), or of (rows, columns) for a joint test
    noise : NoiseModel
        From `learn_noise`.
    groups : (voxels,), optional
        The index of each voxel's design, where there are several.
    families : sequence of (columns,) booleans
        Sets of columns whose share of the variance is wanted.

    Returns
    -------
    GlmFit
        An `Estimate` for each contrast of one row and a `JointEstimate` for each other, and the noise in each voxel.
        Maps are (voxels,). Effects are in the units of `bold` per unit of the design's columns.
    """
    designs, groups = checked_designs(bold, design, groups)
    volumes, voxels = bold.shape
    check_noise(noise, volumes)
    weights = contrast_rows(contrasts, designs.shape[2])
    check_independent_rows(weights)
    members = _checked_families(families, designs.shape[2])

    estimates = [_empty_estimate(len(rows), voxels) for rows in weights]
    noise_sd = np.empty(voxels, np.float32)
    lag_one = np.empty(voxels, np.float32)
    noise_class = np.empty(voxels, np.int8)
    shares = np.empty((len(members), voxels), np.float32)

    def fit_block(block: Block, projector: Projector, own_parts: Families) -> None:
        scores = projector.score(block.of(bold))
        responsibility = scores.responsibilities(noise.weights)
        noise_sd[block.voxels] = np.sqrt(np.sum(responsibility * scores.energy, axis=0) / projector.basis.dof)
        lag_one[block.voxels] = noise.lag_one @ responsibility
        noise_class[block.voxels] = responsibility.argmax(axis=0)
        for rows, estimate in zip(weights, estimates, strict=True):
            _store(_OverClasses.of(rows, projector, scores, responsibility), estimate, block.voxels)
        if members:
            shares[:, block.voxels] = own_parts.shares(scores.coefficients, scores.residuals)

    def fit_batch(blocks: list[Block]) -> int:
        """Fit blocks that share a design, and give its degrees of freedom."""
        basis = Basis.of(designs[blocks[0].group])
        check_dof(basis)
        check_estimable(weights, basis)
        projector = Projector(basis, noise.filters)
        own_parts = Families(basis, members)
        for block in blocks:
            fit_block(block, projector, own_parts)
        return basis.dof

    dof = min(each(fit_batch, batches_of(groups)))
    finished = [replace(estimate, dof=dof) for estimate in estimates]
    factors = np.ones(len(weights))
    if noise.short_tr and weights:
        factors = band_factors(bold, designs, groups, weights, noise)
        finished = [estimate.widened(float(factor)) for estimate, factor in zip(finished, factors, strict=True)]
    return GlmFit(finished, noise_sd, lag_one, noise_class, dof, shares, factors)
