"""The general linear model with a flat prior on its coefficients, averaged over each voxel's class of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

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
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.models.over_classes import OverClasses, Rows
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


class _Prepared(NamedTuple):
    """What the blocks of one design share."""

    projector: Projector
    rows: Rows
    families: Families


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


def _store(mixed: OverClasses, rows: slice, estimate: Estimate | JointEstimate, voxels: slice | IntArray) -> None:
    """Write a block's part of the estimate that has those rows."""
    if isinstance(estimate, Estimate):
        estimate.effect[voxels] = mixed.effect[rows.start]
        estimate.variance[voxels] = mixed.variance[rows.start]
    else:
        roots = np.linalg.cholesky(mixed.covariance(rows))
        estimate.scores[:, voxels] = _solve_lower(roots, mixed.effect[rows])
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

    stacked = np.vstack([np.empty((0, designs.shape[2])), *weights])
    own_rows = [slice(start, end) for start, end in pairwise(accumulate(map(len, weights), initial=0))]

    @lru_cache(2)
    def prepare(group: int) -> _Prepared:
        basis = Basis.of(designs[group])
        check_dof(basis)
        check_estimable(weights, basis)
        projector = Projector(basis, noise.filters)
        return _Prepared(projector, Rows.of(stacked, projector), Families(basis, members))

    def fit_block(block: Block, prepared: _Prepared) -> None:
        scores = prepared.projector.score(block.of(bold))
        responsibility = scores.responsibilities(noise.weights)
        noise_sd[block.voxels] = np.sqrt(np.sum(responsibility * scores.energy, axis=0) / prepared.rows.dof)
        lag_one[block.voxels] = noise.lag_one @ responsibility
        noise_class[block.voxels] = responsibility.argmax(axis=0)
        mixed = OverClasses(prepared.rows, scores, responsibility)
        for rows, estimate in zip(own_rows, estimates, strict=True):
            _store(mixed, rows, estimate, block.voxels)
        if members:
            shares[:, block.voxels] = prepared.families.shares(scores.coefficients, scores.residuals)

    def fit_batch(blocks: list[Block]) -> int:
        """Fit blocks that share a design, and give its degrees of freedom."""
        prepared = prepare(blocks[0].group)
        for block in blocks:
            fit_block(block, prepared)
        return prepared.rows.dof

    dof = min(each(fit_batch, batches_of(groups)))
    finished = [replace(estimate, dof=dof) for estimate in estimates]
    factors = np.ones(len(weights))
    if noise.short_tr and weights:
        factors = band_factors(bold, designs, groups, weights, noise)
        finished = [estimate.widened(float(factor)) for estimate, factor in zip(finished, factors, strict=True)]
    return GlmFit(finished, noise_sd, lag_one, noise_class, dof, shares, factors)
