"""The test that a group's map holds no effect anywhere, by giving the participants' maps random signs."""

import itertools

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.shared_noise import unit_length

MOST_FLIPS = 1000
_BATCH = 100
_RANKS = 25
# The flips stop once p is surely over 0.05 or under 0.03. Only between those does its value matter.
_SURELY_CHANCE = 0.14
_SURELY_NOT_CHANCE = 200  # flips, of which none reaches the data


def global_signal(rows: FloatArray) -> FloatArray:
    """The mean over voxels of (participants, voxels) rows, at length 1."""
    return unit_length(rows.mean(axis=1, keepdims=True))[:, 0]


def without(rows: FloatArray, signal: FloatArray) -> FloatArray:
    """(participants, voxels) rows without their part along a signal, with columns of length 1."""
    return unit_length(rows - np.outer(signal, signal @ rows))


def _all_signs(participants: int) -> FloatArray:
    """(flips, participants), starting with the data's own. Small groups get every flip, up to the overall sign."""
    rng = np.random.default_rng(0)
    if 2 ** (participants - 1) <= MOST_FLIPS:
        signs = np.array(list(itertools.product([1, -1], repeat=participants)), np.float32)
        signs = signs[: len(signs) // 2]
        rng.shuffle(signs[1:])
        return signs
    signs = rng.choice(np.array([-1, 1], np.float32), (MOST_FLIPS, participants))
    signs[0] = 1
    return signs


def _extremes(signs: FloatArray, rest: FloatArray, basis: FloatArray, ranks: IntArray) -> FloatArray:
    """(flips, ranks): each flipped map's z at some ranks from its top or its bottom, whichever goes further."""
    term, *others = basis.T
    correlations = (signs * term) @ rest
    if others:
        left = 1 - sum(((signs * other) @ rest) ** 2 for other in others)
        correlations /= np.sqrt(np.maximum(left, 1e-6))
    correlations.sort(axis=1)
    furthest = np.maximum(correlations[:, -ranks], -correlations[:, ranks - 1]).astype(np.float64)
    return np.sqrt(-np.log1p(-np.minimum(furthest**2, 1 - 1e-6)))  # close to a multiple of z


def _share_reaching(statistics: FloatArray) -> float:
    """The share of (flips, statistics) rows whose most unusual statistic is as large as that of the first row."""
    standard = (statistics - statistics.mean(axis=0)) / np.maximum(statistics.std(axis=0), 1e-12)
    most = standard.max(axis=1)
    return float(np.mean(most >= most[0] - 1e-4))


def whole_map_p(t: FloatArray, residuals: FloatArray, basis: FloatArray) -> float:
    """The p that no voxel has an effect, from the global signal and from the peaks and extents of the rest.

    `residuals` are (participants, voxels) with columns of length 1, and `basis` the (participants, columns)
    orthonormal design, whose first column is the term's direction. Each voxel's `t` is on the design's residual
    degrees of freedom.
    """
    participants, columns = basis.shape
    basis = basis.astype(np.float32)
    effects = np.outer(basis[:, 0], t / np.sqrt(participants - columns))
    rows = unit_length(residuals + effects).astype(np.float32)
    rest = without(rows, global_signal(rows))
    signs = _all_signs(participants)
    shifts = np.abs((signs * basis[:, 0]) @ rows.mean(axis=1))
    ranks = np.unique(np.geomspace(1, max(len(t) // 4, 1), _RANKS).astype(int))
    statistics = np.empty((0, len(ranks) + 1))
    for start in range(0, len(signs), _BATCH):
        batch = slice(start, start + _BATCH)
        extremes = _extremes(signs[batch], rest, basis, ranks)
        statistics = np.vstack([statistics, np.column_stack([extremes, shifts[batch]])])
        p = _share_reaching(statistics)
        stands_alone = p <= 1 / len(statistics) and len(statistics) >= _SURELY_NOT_CHANCE
        if p >= _SURELY_CHANCE or stands_alone:
            break
    return p
