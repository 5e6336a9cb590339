"""Evidence on whether the responses come earlier or later than the events imply.

For a delay d, with K task columns, v degrees of freedom without them, and q the whitened residual energy in class c:

    BF(d, g) = sum_c r_c (1 + g)^((v - K)/2) (1 + g q_dc / q_0c)^(-v/2)

Here r is the classes' posterior without the task, and g is the size of Zellner's prior on the effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.parallel import each

DELAYS = np.arange(-8.0, 7.0)  # seconds added to the onsets
_SIZES = np.array([4.0, 16.0, 64.0, 256.0], np.float32)
_NOTABLE = 5.0  # the log Bayes factor from which a voxel counts


def _orthonormal(columns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal rows for each of (delays, volumes, n) columns, with rows of 0 past the rank, and the ranks."""
    energies, directions = np.linalg.eigh(columns.mT @ columns)
    kept = energies > 1e-10
    inverse_lengths = kept / np.sqrt(np.where(kept, energies, 1))
    return (columns @ directions * inverse_lengths[:, None]).mT, kept.sum(axis=1)


def delay_evidence(bold: FloatArray, tasks: FloatArray, nuisance: FloatArray, noise: NoiseModel) -> FloatArray:
    """A run's (delays, sizes, voxels) log Bayes factors for its task against none.

    Parameters
    ----------
    bold : (volumes, voxels)
    tasks : (delays, volumes, conditions), the task's columns at each of `DELAYS`
    nuisance : (volumes, columns)
    noise : from `learn_noise`
    """
    basis = Basis.of(nuisance)
    projector = Projector(basis, noise.filters)
    scores = projector.score(bold)
    log_prior = np.log(scores.responsibilities(noise.weights) + 1e-300).astype(np.float32)
    delays, volumes, conditions = tasks.shape
    lengths = np.linalg.norm(tasks, axis=1).max(axis=0)
    scaled = tasks / np.maximum(lengths, 1e-300)
    side_by_side = scaled.transpose(1, 0, 2).reshape(volumes, -1)
    sizes = _SIZES[:, None]

    def under_class(index: int) -> FloatArray:
        """The log of one term of the sum over classes."""
        removed = projector.orthonormal(index)
        white = noise.filters.whiten(index, side_by_side)
        white -= removed @ (removed.T @ white)
        rows, ranks = _orthonormal(white.reshape(volumes, delays, conditions).transpose(1, 0, 2))
        along = rows.reshape(-1, volumes).astype(np.float32) @ projector.whitened_residuals(scores, index)
        explained = np.square(along).reshape(delays, conditions, -1).sum(axis=1)
        left = np.maximum(1 - explained / scores.energy[index].astype(np.float32), 0)  # q_dc / q_0c
        occam = (basis.dof - ranks.astype(np.float32))[:, None, None] * np.log1p(sizes)
        return (occam - basis.dof * np.log1p(sizes * left[:, None])) / 2 + log_prior[index]

    return _log_sum_in_place(np.stack(each(under_class, range(len(noise.weights)))))


def _log_sum_in_place(logs: FloatArray) -> FloatArray:
    """ln sum exp over the first axis, overwriting `logs`. The floor keeps float32 clear of its slow, tiny numbers."""
    peak = logs.max(axis=0)
    logs -= peak
    return peak + np.log(np.exp(np.maximum(logs, -30), out=logs).sum(axis=0))


@dataclass(frozen=True)
class Timing:
    scores: FloatArray  # (delays,): the mean notable evidence of a voxel
    delay: float  # what to add to the onsets; 0 unless that is far better


@dataclass(frozen=True)
class RunEvidence:
    voxels: IntArray  # numbers that are the same wherever runs share a voxel
    log_factors: FloatArray  # from `delay_evidence`


def _judge(pooled: FloatArray) -> Timing:
    """A small gain in evidence buys no power, and noise alone gives some, so only a large one moves the delay."""
    log_factors = scipy.special.logsumexp(pooled, axis=1) - np.log(len(_SIZES))
    scores = np.maximum(log_factors - _NOTABLE, 0).mean(axis=1)
    as_given = scores[DELAYS == 0][0]
    by_chance = max(0.02, 30 / pooled.shape[-1])
    if scores.max() <= 1.5 * as_given + by_chance:
        return Timing(scores, 0.0)
    return Timing(scores, float(DELAYS[scores.argmax()]))


def judge_timing(runs: Sequence[RunEvidence]) -> Timing:
    """Choose one delay for some runs. Among three or more, it may not rest on one, whose events can fit by chance."""
    voxels = np.unique(np.concatenate([run.voxels for run in runs]))

    def placed(run: RunEvidence) -> FloatArray:
        everywhere = np.zeros((len(DELAYS), len(_SIZES), len(voxels)), np.float32)
        everywhere[..., np.searchsorted(voxels, run.voxels)] = run.log_factors
        return everywhere

    pooled = np.zeros((len(DELAYS), len(_SIZES), len(voxels)), np.float32)
    for run in runs:
        pooled += placed(run)
    timing = _judge(pooled)
    if not timing.delay or len(runs) < 3:
        return timing
    rests_on_one = any(_judge(pooled - placed(run)).delay == 0 for run in runs)
    return Timing(timing.scores, 0.0) if rests_on_one else timing
