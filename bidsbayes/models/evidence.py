"""Bayes factors and model orders in every voxel, from the conjugate GLM on whitened data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import UsageError
from bidsbayes.models.arguments import check_dof, check_estimable, checked_designs, contrast_rows
from bidsbayes.models.noise import NoiseModel, check_noise
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, batches_of
from bidsbayes.models.numerics.checks import check_shape
from bidsbayes.models.numerics.gls import Projector, Whitened
from bidsbayes.models.order_search import Search, search
from bidsbayes.models.run_prior import chance_part, imagined_nulls
from bidsbayes.models.shared_noise import SharedNoise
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
class _ClassData:
    """The whitened data of the voxels in one class of noise."""

    index: int  # of the class
    coordinates: FloatArray  # (rank, voxels), as in `Whitened`
    rest: FloatArray  # (voxels,)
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

    def answer(self, data: _ClassData) -> Search:
        """Each voxel's best levels, and the evidence for the first family's."""
        along = self.directions[data.index] @ data.coordinates
        return search(self.columns[data.index], along, data.rest, data.dof + len(along), self.family, self.level)

    def scores(self, data: _ClassData) -> FloatArray:
        """The data along the orthonormal columns nearest to these, in units of the data's own sd."""
        along = self.directions[data.index] @ data.coordinates
        left, _, right = np.linalg.svd(self.columns[data.index], full_matrices=False)
        sd = np.sqrt((data.rest + np.sum(along**2, axis=0)) / (data.dof + len(along)))
        return (left @ right).T @ along / sd


def _family_question(projector: Projector, levels: IntArray) -> _Question:
    """The choice among the (families, columns) levels."""
    loadings = projector.basis.loadings
    tested = levels.any(axis=0)
    own = levels[:, tested]
    return _Question.of(projector, loadings[:, tested], loadings[:, ~tested], own.argmax(axis=0), own.max(axis=0))


def _contrast_question(projector: Projector, weights: FloatArray) -> _Question:
    """The design against the same design with the contrast held at 0."""
    loadings = projector.basis.loadings
    scale = np.linalg.norm(loadings, axis=0) + 1e-300
    constrained = loadings / scale @ Basis.of((weights / scale).T).complement
    family = np.zeros(len(weights), np.intp)
    level = np.ones(len(weights), np.intp)
    return _Question.of(projector, loadings @ weights.T, constrained, family, level)


@dataclass(frozen=True)
class _Questions:
    """All that is asked of one design."""

    searches: list[_Question]  # for each family, or one for all; the task is the first family of the first
    task: _Question  # the task alone
    contrasts: list[_Question]

    @classmethod
    def of(cls, projector: Projector, levels: IntArray, weights: list[FloatArray], *, joint: bool) -> "_Questions":
        task = _family_question(projector, levels[:1])
        if joint:
            searches = [_family_question(projector, levels)]
        else:
            searches = [task, *(_family_question(projector, row[None]) for row in levels[1:])]
        return cls(searches, task, [_contrast_question(projector, rows) for rows in weights])


def _against_nothing(scores: FloatArray) -> FloatArray:
    """The log Bayes factor of (voxels, levels) log evidences, with the levels above 0 equally likely."""
    return np.logaddexp.reduce(scores[:, 1:], axis=1) - np.log(scores.shape[1] - 1) - scores[:, 0]


class _Answers:
    """The maps of `Evidence` while they are being filled, with levels in place of orders."""

    def __init__(self, levels: IntArray, weights: list[FloatArray], voxels: int) -> None:
        self.levels = np.empty((len(levels), voxels), np.int16)
        self.snr = np.empty(voxels)
        self.task_factor = np.empty(voxels)
        self.task_scores = np.empty((np.count_nonzero(levels[0]), voxels), np.float32)
        self.contrast_factors = np.empty((len(weights), voxels))
        self.contrast_scores = [np.empty((len(rows), voxels), np.float32) for rows in weights]

    def fill(self, voxels: IntArray, questions: _Questions, data: _ClassData) -> None:
        found = [question.answer(data) for question in questions.searches]
        self.levels[:, voxels] = np.hstack([answer.levels for answer in found]).T
        self.snr[voxels] = found[0].snr
        self.task_factor[voxels] = _against_nothing(found[0].scores)
        self.task_scores[:, voxels] = questions.task.scores(data)
        for index, question in enumerate(questions.contrasts):
            self.contrast_factors[index, voxels] = _against_nothing(question.answer(data).scores)
            self.contrast_scores[index][:, voxels] = question.scores(data)


def _checked_orders(families: Mapping[str, IntArray], columns: int) -> IntArray:
    """(families, columns)."""
    if not isinstance(families, Mapping) or not families:
        raise UsageError("`families` must map at least the task's name to the order of each column.")
    for name, row in families.items():
        check_shape(f"families[{name!r}]", row, columns=columns)
        if not (np.all(np.greater_equal(row, 0)) and np.any(row)):
            raise UsageError(f"`families[{name!r}]` must give an order above 0 to its columns, and 0 to the others.")
    orders = np.array(list(families.values()))
    shared = np.flatnonzero(np.count_nonzero(orders, axis=0) > 1)
    if len(shared):
        raise UsageError(f"Column {shared[0]} is in more than one of `families`.")
    return orders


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
    design : (volumes, columns), or (groups, volumes, columns)
    families : mapping from names to (columns,) integers
        The task first. Each gives the order at which every column enters, or 0 for a column that is not in it. Columns
        in no family belong to every model.
    noise : NoiseModel
        From `learn_noise`.
    contrasts : sequence of (columns,) or (rows, columns)
        Each is weighed against being 0.
    joint : bool
        Score whole models, instead of each family with all the others' columns projected out.
    groups : (voxels,), optional
        The index of each voxel's design, where there are several.

    Returns
    -------
    Evidence
        (voxels,) maps of the task's Bayes factor and of each family's winning order, and the (contrasts, voxels) Bayes
        factors of the contrasts. All Bayes factors are natural logs.
    """
    designs, groups = checked_designs(bold, design, groups)
    check_noise(noise, len(bold))
    orders = _checked_orders(families, designs.shape[2])
    weights = contrast_rows(contrasts, designs.shape[2])
    # Orders may skip numbers. A level is an order's place among those that its family offers.
    offered = [np.union1d(row, 0) for row in orders]
    levels = np.array([np.searchsorted(choices, row) for choices, row in zip(offered, orders, strict=True)])
    answers = _Answers(levels, weights, bold.shape[1])
    all_voxels = np.arange(bold.shape[1])

    def weigh(blocks: list[Block]) -> int:
        """Answer for blocks that share a design, and give its degrees of freedom."""
        basis = Basis.of(designs[blocks[0].group])
        check_dof(basis)
        check_estimable(weights, basis)
        projector = Projector(basis, noise.filters)
        questions = _Questions.of(projector, levels, weights, joint=joint)
        parts = [projector.most_probable(block.of(bold), noise.weights) for block in blocks]
        whitened = Whitened(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))
        voxels = np.concatenate([all_voxels[block.voxels] for block in blocks])
        for index in np.unique(whitened.classes):
            members = whitened.classes == index
            data = _ClassData(index, whitened.coordinates[:, members], whitened.rest[members], basis.dof)
            answers.fill(voxels[members], questions, data)
        return basis.dof

    dof = min(each(weigh, batches_of(groups, 32)))
    return Evidence(
        log_bayes_factor=answers.task_factor,
        snr=answers.snr,
        orders={name: choices[won] for name, choices, won in zip(families, offered, answers.levels, strict=True)},
        contrasts=answers.contrast_factors,
        scores=[answers.task_scores, *answers.contrast_scores],
        dof=dof,
    )


def shared_bayes_factor(summed: FloatArray, runs: FloatArray, dimensions: FloatArray, orders: IntArray) -> FloatArray:
    """The log Bayes factor for effects that are the same in all runs, relative to each run's noise.

    `summed` holds the (columns, voxels) `Evidence.scores` added over runs, and `runs` how many went into each.
    `dimensions` is each voxel's total of degrees of freedom and tested columns. This is the conjugate GLM with
    orthonormal columns, so it costs one Occam factor where adding log Bayes factors costs one for each run.
    """
    n = np.maximum(dimensions, 1)
    explained = summed**2 / np.maximum(runs, 1)
    scores = []
    for order in np.union1d(orders, 0):
        included = orders <= order
        size = np.sum(runs[included] > 0, axis=0)
        v = n / np.maximum(size, 1)
        left = 1 - v / (1 + v) * explained[included].sum(axis=0) / n + n**-1.5  # (b + q)/y'y
        occam = -size / 2 * np.log1p(v)
        scores.append(occam - (n + 2 + n**-0.5) / 2 * np.log(np.maximum(left, n**-1.5)))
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
    once = np.ones(scores.shape)
    dimensions = np.full(scores.shape[1], evidence.dof + len(scores))
    before = shared_bayes_factor(scores, once, dimensions, orders)
    after = shared_bayes_factor(clean, once, dimensions, orders)
    nulls = np.mean([imagined_nulls(row, shared, evidence.dof) for row in clean])
    return CleanEvidence(evidence.log_bayes_factor + after - before, clean, float(nulls))


def prior_share(log_bayes_factor: FloatArray, extra_nulls: float = 0.0) -> float:
    """The share of voxels with a task effect that best explains a map, with one more imagined for and nine against."""
    voxels = len(log_bayes_factor) + 10 + extra_nulls
    low = -30.0
    high = 30.0
    for _ in range(30):  # bisect on the log odds, for the share that equals the mean posterior probability
        log_odds = (low + high) / 2
        if scipy.special.expit(log_bayes_factor + log_odds).sum() + 1 > scipy.special.expit(log_odds) * voxels:
            low = log_odds
        else:
            high = log_odds
    return float(scipy.special.expit(log_odds))
