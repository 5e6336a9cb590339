"""Draws: a few maps without any signal, whose noise is correlated across voxels as an estimate's is.

They are (voxels, draws) arrays with rows of length 1, so that the product of two rows is two voxels' correlation.
"""

from collections.abc import Sequence

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray, IntArray
from bidsbayes.models.arguments import checked_designs
from bidsbayes.models.group_noise import Maps, checked_maps, standard_residuals
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import BLOCK, Block, blocks_of
from bidsbayes.models.numerics.checks import check_finite, check_shape
from bidsbayes.models.shared_noise import RunNoise
from bidsbayes.parallel import each, spans

DRAWS = 32
_SPAN = 16384
_LAGS = 16  # of an estimator's autocorrelation; fewer spread the draws over a wider band of frequencies


class GroupDraws(np.ndarray):
    """Draws that are a group's, by which `spatial` knows that its map is one."""


def unit_rows(draws: Array) -> FloatArray:
    """Each row scaled to length 1, as float32. A row of zeros stays as it is."""
    scaled = np.array(draws, np.float32)
    lengths = np.sqrt(np.einsum("nd,nd->n", scaled, scaled))
    scaled /= np.maximum(lengths, 1e-30)[:, None]
    return scaled


def packed(draws: FloatArray) -> Array:
    """Draws in a quarter of the memory, which `unit_rows` restores. Correlations change by about 0.003."""
    return np.rint(127 * draws).astype(np.int8)


def _courses(basis: Basis, weights: FloatArray) -> FloatArray:
    """(volumes, draws) time courses outside the design, at the frequencies that a contrast's estimate takes in."""
    estimator = basis.vectors @ (weights @ basis.inverse)
    volumes = len(estimator)
    lags = np.arange(volumes)
    autocorrelation = np.correlate(estimator, estimator, "full")[volumes - 1 :] * np.maximum(1 - lags / _LAGS, 0)
    passed = autocorrelation[np.abs(lags[:, None] - lags)]
    strengths, courses = np.linalg.eigh(basis.remove(basis.remove(passed).T))
    count = min(DRAWS, basis.dof)
    return courses[:, -count:] * np.sqrt(np.maximum(strengths[-count:] / strengths[-1], 0))


def run_draws(
    bold: FloatArray,
    design: FloatArray,
    weights: FloatArray,
    noise: NoiseModel | None = None,
    *,
    groups: IntArray | None = None,
) -> FloatArray:
    """The residuals of a run, along the time courses to which one contrast is most sensitive.

    Parameters
    ----------
    bold : (volumes, voxels)
    design : (volumes, columns), or (groups, volumes, columns)
    weights : (columns,)
        Of the contrast.
    noise : NoiseModel, optional
        From `learn_noise`. Loud volumes then count as little as they do in the fit.
    groups : (voxels,), optional
        The index of each voxel's design, where there are several.

    Returns
    -------
    (voxels, at most 32)
        For the ``draws`` argument of `spatial`.
    """
    designs, groups = checked_designs(bold, design, groups)
    weights = np.asarray(weights, np.float64)
    check_shape("weights", weights, columns=designs.shape[2])
    check_finite("weights", weights)
    trust = np.ones((len(bold), 1)) if noise is None else 1 / np.sqrt(1 + noise.extra[:, None])
    bases = each(Basis.of, designs * trust)
    courses = _courses(bases[0], weights)
    probes = [(basis.remove(courses) * trust).astype(np.float32) for basis in bases]
    draws = np.empty((bold.shape[1], courses.shape[1]), np.float32)

    def project(block: Block) -> None:
        values = block.of(bold)
        centred = values - values.mean(axis=0)
        draws[block.voxels] = unit_rows(centred.T @ probes[block.group])

    each(project, blocks_of(groups))
    return draws


def combine_draws(runs: Sequence[RunNoise], size: int) -> FloatArray:
    """The draws of the runs' precision-weighted mean, on `size` voxels. Every run must have its own."""
    total = np.zeros((size, DRAWS), np.float32)
    rng = np.random.default_rng(0)
    for run in runs:
        assert run.draws
        own = unit_rows(run.draws())
        own /= np.sqrt(run.variance(), dtype=np.float32)[:, None]
        # Runs of one design have the same time courses, in which what the design misses of the task would add up.
        rotation, _ = np.linalg.qr(rng.standard_normal((DRAWS, DRAWS)))
        rotation = rotation[: own.shape[1]].astype(np.float32)
        for span in spans(len(own), _SPAN):
            total[run.positions[span]] += own[span] @ rotation
    return unit_rows(total)


def draws_of_maps(maps: Maps, tau: FloatArray, design: FloatArray, student: bool) -> FloatArray:
    """`group_draws` without its checks. Slabs of voxels may be taken one at a time."""
    outside = Basis.of(design).complement
    if outside.shape[1] > DRAWS:
        mixtures, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((outside.shape[1], DRAWS)))
        outside = outside @ mixtures
    draws = np.empty((len(tau), outside.shape[1]), np.float32)
    for span in spans(len(tau), BLOCK):
        residuals = standard_residuals(maps.subset(span), tau[span], design, student)
        draws[span] = unit_rows(residuals.T @ outside)
    return draws


def group_draws(
    effects: FloatArray, variances: FloatArray | None, design: FloatArray, tau: FloatArray, *, student: bool = False
) -> FloatArray:
    """The participants' residual maps, or with many participants some random mixtures of them.

    Parameters
    ----------
    effects : (participants, voxels)
    variances : (participants, voxels) or None
    design : (participants, columns)
        All three as for `fit_group`.
    tau : (voxels,)
        The sd between participants in the effects' units, from the result of `fit_group`.
    student : bool
        As for `fit_group`.

    Returns
    -------
    (voxels, at most 32)
        For the ``draws`` argument of `spatial`.
    """
    return draws_of_maps(checked_maps(effects, variances, design, tau), tau, design, student).view(GroupDraws)
