"""The noise that the voxels of a run share, as the leading patterns of its residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsbayes.common.arrays import Array, BoolArray, FloatArray, IntArray
from bidsbayes.models.arguments import checked_designs
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, blocks_of
from bidsbayes.parallel import each

RUN_PATTERNS = 10
_SAMPLE = 3000  # voxels from which the leading directions and the amounts are taken


@dataclass(frozen=True)
class SharedNoise:
    """The leading patterns of the noise in a map."""

    patterns: FloatArray  # (patterns, voxels): each voxel's correlation with a leading direction of the residuals
    from_time_series: bool = True  # rather than from participants' maps

    def subset(self, voxels: BoolArray | IntArray) -> "SharedNoise":
        return SharedNoise(self.patterns[:, voxels], self.from_time_series)

    @cached_property
    def explained(self) -> FloatArray:
        """The share of each voxel's residual variance that the patterns hold."""
        return np.minimum(np.einsum("kn,kn->n", self.patterns, self.patterns), 0.95, dtype=np.float64)

    def explained_by_chance(self, dof: float) -> float:
        """What `explained` would average in independent noise, from the upper edge of the Marchenko-Pastur law."""
        count, voxels = self.patterns.shape
        even_share = count / dof
        overfit = (1 + np.sqrt(dof / voxels)) ** 2 - 1
        return min(even_share * (1 + overfit * (1 - even_share)), 0.9)

    def strength(self, dof: float) -> float:
        """The share of the variance that voxels have in common, beyond chance."""
        chance = self.explained_by_chance(dof)
        return max(float(self.explained.mean()) - chance, 0.0) / (1 - chance)


def sample_of(voxels: int) -> slice:
    """An even sample of a map."""
    return slice(None, None, max(1, voxels // _SAMPLE))


def unit_length(residuals: FloatArray) -> FloatArray:
    """Each column scaled to length 1. A column of zeros stays as it is."""
    lengths = np.sqrt(np.einsum("tn,tn->n", residuals, residuals))
    return residuals / np.maximum(lengths, 1e-30)


def leading_directions(rows: FloatArray, count: int) -> FloatArray:
    """The (count, rows) orthonormal combinations of some rows that hold most of their energy."""
    rows = rows.astype(np.float64)
    _, vectors = np.linalg.eigh(rows @ rows.T)
    return np.ascontiguousarray(vectors[:, ::-1][:, :count].T, np.float32)


def _volume_weights(sample: FloatArray, design: FloatArray) -> FloatArray:
    """Weights that quieten loud volumes, as the fit does. They would otherwise take up all the patterns."""
    _, left = Basis.of(design).split(sample)
    variance = np.mean(unit_length(left) ** 2, axis=1)
    usual = np.median(variance)
    margin = 3 * 1.4826 * np.median(np.abs(variance - usual))  # three robust sds
    loud = variance > usual + margin
    return np.sqrt(np.divide(usual, variance, out=np.ones_like(variance), where=loud))


class _Correlator:
    """Correlates weighted residuals with some directions, in one product and without forming them."""

    def __init__(self, basis: Basis, weights: FloatArray, directions: FloatArray) -> None:
        """`basis` is that of the weighted design."""
        self._rank = basis.rank
        self._operator = (np.hstack([basis.vectors, basis.remove(directions.T)]).T * weights).astype(np.float32)
        self._squared_weights = (weights**2).astype(np.float32)
        self._has_constant = np.abs(basis.remove(weights)).max() < 1e-6

    def correlations(self, values: FloatArray) -> FloatArray:
        """(directions, voxels), of (volumes, voxels) values."""
        baseline = values[0] if self._has_constant else 0.0  # without it, float32 is enough
        changes = np.subtract(values, baseline, dtype=np.result_type(values, np.float32))
        fitted, along = np.split(self._operator @ changes, [self._rank])
        total = self._squared_weights @ np.square(changes, out=changes)
        left = total - np.einsum("rn,rn->n", fitted, fitted)
        return along / np.sqrt(np.maximum(left, 1e-6 * total + 1e-30))


def find_shared_noise(bold: FloatArray, design: FloatArray, *, groups: IntArray | None = None) -> SharedNoise:
    """The patterns of a run's least-squares residuals. One set serves all of the run's contrasts.

    Parameters
    ----------
    bold : (volumes, voxels)
    design : (volumes, columns), or (groups, volumes, columns)
    groups : (voxels,), optional
        The index of each voxel's design, where there are several.

    Returns
    -------
    SharedNoise
        At most ten (patterns, voxels) correlations, for the ``shared`` argument of `priors.adaptive`.
    """
    designs, groups = checked_designs(bold, design, groups)
    chosen = sample_of(bold.shape[1])
    sample = np.ascontiguousarray(bold[:, chosen])
    weights = _volume_weights(sample, designs[0])
    bases = each(Basis.of, designs * weights[:, None])
    row_weights = weights.astype(np.float32)[:, None]

    def unit_residuals(block: Block) -> FloatArray:
        _, left = bases[block.group].split(block.of(sample) * row_weights)
        return unit_length(left)

    count = min(RUN_PATTERNS, min(basis.dof for basis in bases) // 2)
    sampled = np.hstack([unit_residuals(block) for block in blocks_of(groups[chosen])])
    directions = leading_directions(sampled, count)
    correlators = [_Correlator(basis, weights, directions) for basis in bases]
    patterns = np.empty((count, bold.shape[1]), np.float32)

    def project(block: Block) -> None:
        patterns[:, block.voxels] = correlators[block.group].correlations(block.of(bold))

    each(project, blocks_of(groups))
    return SharedNoise(patterns)


@dataclass(frozen=True)
class RunNoise:
    """One run's part in a combined map. Its arrays are fetched when needed, so that only one run's are in memory."""

    positions: IntArray  # of its voxels among the combined map's
    patterns: Callable[[], FloatArray]
    variance: Callable[[], FloatArray]  # of its estimate
    draws: Callable[[], Array] | None = None  # for the spatial prior, if they were kept


def combine_shared_noise(runs: Sequence[RunNoise], combined: Estimate) -> SharedNoise:
    """The patterns of the runs' precision-weighted mean."""
    size = len(combined.effect)

    def weighted(run: RunNoise) -> FloatArray:
        own = run.patterns()
        share = combined.variance[run.positions] / run.variance()
        scaled = own * np.sqrt(share, dtype=np.float32)
        if len(run.positions) == size:
            return scaled
        placed = np.zeros((len(own), size), np.float32)
        placed[:, run.positions] = scaled
        return placed

    samples = [weighted(run)[:, sample_of(size)].copy() for run in runs]
    count = max(len(sample) for sample in samples)
    directions = leading_directions(np.vstack(samples), count)
    starts = np.cumsum([len(sample) for sample in samples])[:-1]
    patterns = np.zeros((count, size), np.float32)
    for run, part in zip(runs, np.split(directions, starts, axis=1), strict=True):
        patterns += part @ weighted(run)
    return SharedNoise(patterns)
