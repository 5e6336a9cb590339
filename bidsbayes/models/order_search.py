"""The search for each voxel's best model among nested families of columns, by the evidence of `conjugate`."""

from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.numerics.cholesky import factor, solve_backward, solve_forward

_CACHE_VALUES = 2**22  # of Cholesky factors, per thread


class Search(NamedTuple):
    levels: IntArray  # (voxels, families): the winning model
    scores: FloatArray  # (voxels, levels): the log evidence of the first family's levels, up to a constant per voxel
    snr: FloatArray  # (voxels,): the first family's share of the winning model's


class _Models(NamedTuple):
    """The models on offer."""

    gram: FloatArray  # (columns, columns): X'X, for columns of length 1
    family: IntArray  # (columns,)
    level: IntArray  # (columns,)
    counts: IntArray  # (families,): how many levels each has, with level 0
    dimensions: int  # T
    excess: float  # m - T


class _Cache(NamedTuple):
    """Each model's factor is kept in the slot that its number selects, since voxels visit much the same models."""

    model: IntArray  # (slots,): the number of the model in each, or -1
    size: IntArray  # (slots,): how many columns it has
    chosen: IntArray  # (slots, columns): which they are
    root: FloatArray  # (slots, columns, columns)
    occam: FloatArray  # (slots,): ln|A|/2


class _Voxels(NamedTuple):
    """The data, and room for the search in one voxel at a time."""

    cross: FloatArray  # (voxels, columns): h
    energy: FloatArray  # (voxels,): y'y
    levels: IntArray  # (families,): the model being tried
    solved: FloatArray  # (columns,): L^-1 h under that model
    scores: FloatArray  # (levels,): of the first family's levels, when they were last tried


def search(
    design: FloatArray, data: FloatArray, rest: FloatArray, dimensions: int, family: IntArray, level: IntArray
) -> Search:
    """Choose each family's level in each voxel, one family after another until none changes.

    Parameters
    ----------
    design, data : (n, columns) and (n, voxels), whitened, in an orthonormal basis that spans the design
    rest : (voxels,) the data's sum of squares outside that basis
    dimensions : of the whole space that the data lie in
    family, level : for each column; a model holds the columns up to its level in each family, and none at level 0
    """
    columns = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    counts = np.array([level[family == index].max() + 1 for index in range(family.max() + 1)])
    models = _Models(columns.T @ columns, family, level, counts, dimensions, 1 + dimensions**-0.5)
    energy = rest + np.einsum("in,in->n", data, data)
    voxels = len(rest)
    result = Search(np.empty((voxels, len(counts)), np.intp), np.empty((voxels, counts[0])), np.empty(voxels))
    work = _Voxels(data.T @ columns, energy, np.empty(len(counts), np.intp), np.empty(len(family)), np.empty(counts[0]))
    _search(models, _empty_cache(models), work, result)
    return result


def _empty_cache(models: _Models) -> _Cache:
    width = len(models.family)
    affordable = max(1, _CACHE_VALUES // width**2) | 1  # odd, so that the models' numbers spread over the slots
    slots = int(min(np.prod(models.counts, dtype=float), affordable))
    return _Cache(
        model=np.full(slots, -1),
        size=np.empty(slots, np.intp),
        chosen=np.empty((slots, width), np.intp),
        root=np.empty((slots, width, width)),
        occam=np.empty(slots),
    )


# A kernel counts references to every array in the tuples that it is given, which costs as much as scoring a small
# model. So what runs for each model is given plain arrays.


@kernel
def _search(models: _Models, cache: _Cache, work: _Voxels, out: Search) -> None:
    families = len(models.counts)
    levels = work.levels
    for n in range(len(work.energy)):
        best = -np.inf
        # The families share v, so there can be several local optima: start both from nothing and from everything.
        for start in range(min(2, families)):
            for f in range(families):
                levels[f] = 0 if start == 0 else models.counts[f] - 1
            reached = _climb(models, cache, work, n)
            if reached > best:
                best = reached
                for f in range(families):
                    out.levels[n, f] = levels[f]
                for candidate in range(len(work.scores)):
                    out.scores[n, candidate] = work.scores[candidate]
        out.snr[n] = 0.0
        if out.levels[n, 0] > 0:
            slot = _slot(models, cache, out.levels[n])
            signal, explained = _first_family_signal(models, cache, slot, work, n)
            out.snr[n] = signal / (work.energy[n] - explained / models.excess)


@kernel
def _climb(models: _Models, cache: _Cache, work: _Voxels, n: int) -> float:
    """Give each family in turn its best level, until none changes. Gives the log evidence reached."""
    families = len(models.counts)
    levels = work.levels
    top = -np.inf
    settled = 0
    f = families - 1
    while settled < families:
        before = levels[f]
        best = before
        for candidate in range(models.counts[f]):
            levels[f] = candidate
            number = _number(levels, models.counts)
            slot = number % len(cache.model)
            if cache.model[slot] != number:
                _slot(models, cache, levels)
            _gather(work.cross[n], cache.chosen[slot], cache.size[slot], work.solved)
            explained = solve_forward(cache.root[slot], cache.size[slot], work.solved)
            score = _log_evidence(cache.occam[slot], explained, work.energy[n], models.dimensions, models.excess)
            if f == 0:
                work.scores[candidate] = score
            if score > top:
                top = score
                best = candidate
        levels[f] = best
        settled = settled + 1 if best == before else 1
        f = (f + 1) % families
    return top


@kernel
def _log_evidence(occam: float, explained: float, energy: float, dimensions: int, excess: float) -> float:
    """ln|A|/2 - (m + 1)/2 ln((b + q)/y'y), where `explained` is v h'A h."""
    left = 1 - explained / energy + (excess - 1) / dimensions
    return occam - (dimensions + excess + 1) / 2 * np.log(left)


@kernel
def _number(levels: IntArray, counts: IntArray) -> int:
    """A model's number, whose digits are its levels."""
    number = 0
    for f in range(len(levels)):
        number = number * counts[f] + levels[f]
    return number


@kernel
def _gather(values: FloatArray, chosen: IntArray, size: int, out: FloatArray) -> None:
    for i in range(size):
        out[i] = values[chosen[i]]


@kernel
def _slot(models: _Models, cache: _Cache, levels: IntArray) -> int:
    """Where a model's factor is, after making it if need be."""
    number = _number(levels, models.counts)
    slot = number % len(cache.model)
    if cache.model[slot] == number:
        return slot
    size = 0
    for column in range(len(models.family)):
        if models.level[column] <= levels[models.family[column]]:
            cache.chosen[slot, size] = column
            size += 1
    prior_variance = models.dimensions / max(size, 1)  # v
    cache.model[slot] = number
    cache.size[slot] = size
    cache.occam[slot] = factor(models.gram, cache.chosen[slot], size, prior_variance, cache.root[slot])
    return slot


@kernel
def _first_family_signal(models: _Models, cache: _Cache, slot: int, work: _Voxels, n: int) -> tuple[float, float]:
    """|X beta|^2 with only the first family's part of beta, and the whole model's v h'A h."""
    size = cache.size[slot]
    chosen = cache.chosen[slot]
    beta = work.solved
    _gather(work.cross[n], chosen, size, beta)
    explained = solve_forward(cache.root[slot], size, beta)
    solve_backward(cache.root[slot], size, beta)
    signal = 0.0
    for i in range(size):
        if models.family[chosen[i]] != 0:
            beta[i] = 0.0
        for j in range(i + 1):
            copies = 1 if i == j else 2  # in the symmetric matrix
            signal += copies * beta[i] * beta[j] * models.gram[chosen[i], chosen[j]]
    return signal, explained
