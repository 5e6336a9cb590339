"""Bayes factors and model orders in every voxel, from the conjugate GLM on whitened data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.conjugate import Search, search
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, batches_of
from bidsbayes.models.numerics.gls import Projector
from bidsbayes.models.shared_noise import SharedNoise, chance_part, imagined_nulls
from bidsbayes.parallel import each


@dataclass(frozen=True)
class Evidence:
    log_bayes_factor: FloatArray  # (voxels,): the first family, averaged over its orders, against its absence
    snr: FloatArray  # (voxels,): the first family's share of the winning model's
    orders: dict[str, IntArray]  # (voxels,) for each family
    contrasts: FloatArray  # (contrasts, voxels): log Bayes factors against the contrast being 0
    scores: list[FloatArray]  # (columns, voxels) for the first family and for each contrast; see `shared_bayes_factor`
    dof: int


@dataclass(frozen=True)
class _Question:
    """Some columns to choose among, with all others projected out."""

    directions: FloatArray  # (classes, n, rank): from the whitened design's basis to what the others leave of it
    columns: FloatArray  # (classes, n, columns)
    family: IntArray
    level: IntArray

    @classmethod
    def of(
        cls, projector: Projector, tested: FloatArray, others: FloatArray, family: IntArray, level: IntArray
    ) -> "_Question":
        """`tested` and `others` are columns in the coordinates of the design's basis."""
        unspanned = Basis.of(others).complement.T @ projector.inverse_root
        directions = np.linalg.solve(np.linalg.cholesky(unspanned @ unspanned.mT), unspanned)
        columns = directions @ (projector.root @ tested)
        # Rescaling a column that the others span would blow its rounding error up into a regressor.
        spanned = np.linalg.norm(columns, axis=1) < 1e-7 * np.linalg.norm(tested, axis=0)
        return cls(directions, columns * ~spanned[:, None], family, level)

    def answer(self, index: int, coordinates: FloatArray, rest: FloatArray, dof: int) -> Search:
        """The search in some voxels of one class of noise."""
        data = self.directions[index] @ coordinates
        return search(self.columns[index], data, rest, dof + len(data), self.family, self.level)

    def scores(self, index: int, coordinates: FloatArray, rest: FloatArray, dof: int) -> FloatArray:
        """The data along the orthonormal columns nearest to these, in units of the data's own sd."""
        data = self.directions[index] @ coordinates
        left, _, right = np.linalg.svd(self.columns[index], full_matrices=False)
        return (left @ right).T @ data / np.sqrt((rest + np.sum(data**2, axis=0)) / (dof + len(data)))


def _family_question(projector: Projector, levels: IntArray) -> _Question:
    """The choice among the (families, columns) levels."""
    loadings, tested = projector.basis.loadings, levels.any(axis=0)
    own = levels[:, tested]
    return _Question.of(projector, loadings[:, tested], loadings[:, ~tested], own.argmax(axis=0), own.max(axis=0))


def _contrast_question(projector: Projector, weights: FloatArray) -> _Question:
    """The design against the same design with the contrast held at 0."""
    loadings = projector.basis.loadings
    scale = np.linalg.norm(loadings, axis=0) + 1e-300
    constrained, rows = loadings / scale @ Basis.of((weights / scale).T).complement, np.zeros(len(weights), np.intp)
    return _Question.of(projector, loadings @ weights.T, constrained, rows, rows + 1)


def _against_nothing(scores: FloatArray) -> FloatArray:
    """The log Bayes factor of (voxels, levels) log evidences, with the levels above 0 equally likely."""
    return np.logaddexp.reduce(scores[:, 1:], axis=1) - np.log(scores.shape[1] - 1) - scores[:, 0]


def weigh_evidence(
    bold: FloatArray,
    design: FloatArray,
    families: Mapping[str, IntArray],
    noise: NoiseModel,
    *,
    contrasts: Sequence[FloatArray] = (),
    joint: bool = False,
    groups: IntArray | None = None,
) -> Evidence:
    """Choose each family's order in each voxel, which is whitened under its most probable class of noise.

    Parameters
    ----------
    bold : (volumes, voxels)
    design : (volumes, columns), or (groups, volumes, columns) with each voxel's design in `groups`
    families : the task first; for each, the order at which every column enters, or 0 for a column not in it.
        Columns in no family belong to every model.
    joint : score whole models, instead of each family with all the others' columns projected out
    """
    designs, groups = as_groups(bold, design, groups)
    orders, rows = np.array(list(families.values())), [np.atleast_2d(np.asarray(w, np.float64)) for w in contrasts]
    offered = np.array([np.searchsorted(np.union1d(row, 0), row) for row in orders])
    count = bold.shape[1]
    levels, factors, snr = np.empty((len(orders), count), np.int16), np.empty((1 + len(rows), count)), np.empty(count)
    scores = [np.empty((size, count), np.float32) for size in (int(np.count_nonzero(orders[0])), *map(len, rows))]
    everyone = np.arange(count)

    def weigh(blocks: list[Block]) -> int:
        projector = Projector(Basis.of(designs[blocks[0].group]), noise.filters)
        searches = [_family_question(projector, part) for part in ([offered] if joint else offered[:, None])]
        tests = [_contrast_question(projector, weights) for weights in rows]
        task = _family_question(projector, offered[:1]) if joint else searches[0]
        parts = [projector.most_probable(block.of(bold), noise.weights) for block in blocks]
        which, coordinates, rest = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        voxels = np.concatenate([everyone[block.voxels] for block in blocks])
        for index in np.unique(which):
            where = voxels[which == index]
            given = (index, coordinates[:, which == index], rest[which == index], projector.basis.dof)
            found = [question.answer(*given) for question in searches]
            levels[:, where], snr[where] = np.hstack([answer.levels for answer in found]).T, found[0].snr
            answers = [found[0], *(question.answer(*given) for question in tests)]
            factors[:, where] = [_against_nothing(answer.scores) for answer in answers]
            for out, question in zip(scores, [task, *tests], strict=True):
                out[:, where] = question.scores(*given)
        return projector.basis.dof

    dof = min(each(weigh, batches_of(groups, 32)))
    winners = {name: np.union1d(row, 0)[level] for name, row, level in zip(families, orders, levels, strict=True)}
    return Evidence(factors[0], snr, winners, factors[1:], scores, dof)


def shared_bayes_factor(summed: FloatArray, runs: FloatArray, dimensions: FloatArray, orders: IntArray) -> FloatArray:
    """The log Bayes factor for effects that are the same in all runs, relative to each run's noise.

    `summed` holds the (columns, voxels) `Evidence.scores` added over runs, and `runs` how many went into each.
    `dimensions` is each voxel's total of degrees of freedom and tested columns. This is the conjugate GLM with
    orthonormal columns, so it costs one Occam factor where adding log Bayes factors costs one for each run.
    """
    n, explained = np.maximum(dimensions, 1), summed**2 / np.maximum(runs, 1)
    scores = []
    for order in np.union1d(orders, 0):
        size = np.sum(runs[orders <= order] > 0, axis=0)
        v = n / np.maximum(size, 1)
        left = 1 - v / (1 + v) * explained[orders <= order].sum(axis=0) / n + n**-1.5
        scores.append(-size / 2 * np.log1p(v) - (n + 2 + n**-0.5) / 2 * np.log(np.maximum(left, n**-1.5)))
    return _against_nothing(np.transpose(scores))


@dataclass(frozen=True)
class CleanEvidence:
    """The task's evidence without the noise that voxels share, from which the prior odds are learned."""

    log_bayes_factor: FloatArray  # (voxels,)
    scores: FloatArray  # (columns, voxels)
    extra_nulls: float  # see `shared_noise.imagined_nulls`


def clean_evidence(evidence: Evidence, orders: IntArray, shared: SharedNoise) -> CleanEvidence:
    """Clean the score of each task column, which enters at its order, and move the Bayes factor by as much."""
    scores = evidence.scores[0]
    clean = np.array([row - chance_part(row, shared, evidence.dof).values for row in scores], np.float32)
    once, dimensions = np.ones(scores.shape), np.full(scores.shape[1], evidence.dof + len(scores))
    before, after = (shared_bayes_factor(each_score, once, dimensions, orders) for each_score in (scores, clean))
    nulls = np.mean([imagined_nulls(row, shared, evidence.dof) for row in clean])
    return CleanEvidence(evidence.log_bayes_factor + after - before, clean, float(nulls))


def prior_share(log_bayes_factor: FloatArray, extra_nulls: float = 0.0) -> float:
    """The share of voxels with a task effect that best explains a map, with one more imagined for and nine against."""
    voxels = len(log_bayes_factor) + 10 + extra_nulls
    low, high = -30.0, 30.0
    for _ in range(30):
        odds = (low + high) / 2
        too_low = expit(log_bayes_factor + odds).sum() + 1 > expit(odds) * voxels
        low, high = (odds, high) if too_low else (low, odds)
    return float(expit(odds))
