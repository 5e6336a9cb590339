"""The GLM under a normal-inverse-Wishart prior, whose evidence is in closed form (Madsen 2009, section 5.1).

With T dimensions and noise correlation B:

    m = T + 1 + 1/sqrt(T)     b = (m - T - 1) y'y / tr B     v = tr B / tr X'X     A = (I + v X'B^-1 X)^-1
    h = X'B^-1 y              q = y'B^-1 y - v h'A h         beta = v A h
    ln p(y) = constant(T, b, B) + ln|A|/2 - (m + 1)/2 ln(1 + q/b)
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.parallel import each, spans

_CACHE_VALUES = 2**22  # of Cholesky factors, per thread


@dataclass(frozen=True)
class ConjugateFit:
    log_evidence: FloatArray  # (voxels,)
    coefficients: FloatArray  # (columns, voxels), posterior means
    snr: FloatArray  # (voxels,)


@dataclass(frozen=True)
class Search:
    levels: IntArray  # (voxels, families): the winning model
    scores: FloatArray  # (voxels, levels): the log evidence of the first family's levels, up to a constant per voxel
    snr: FloatArray  # (voxels,): the first family's share of the winning model's


def fit_conjugate(data: FloatArray, design: FloatArray, correlation: FloatArray | None = None) -> ConjugateFit:
    """One model of (volumes, voxels) data, as they are: remove the baseline and scale the columns first."""
    y, x = np.asarray(data, np.float64), np.asarray(design, np.float64)
    volumes, size = x.shape
    white_y: FloatArray = y
    white_x: FloatArray = x
    trace, log_determinant = float(volumes), 0.0
    if correlation is not None:
        root = np.linalg.cholesky(correlation)
        white_y, white_x = np.linalg.solve(root, y), np.linalg.solve(root, x)
        trace, log_determinant = np.trace(correlation), 2 * np.log(np.diag(root)).sum()
    factor, excess = np.empty((size, size)), 1 + volumes**-0.5  # m - T
    occam = _factor(white_x.T @ white_x, np.arange(size), size, trace / np.sum(x**2) if size else 1.0, factor)
    cross, explained = white_y.T @ white_x, np.empty(y.shape[1])
    each(lambda span: _fit(factor, cross[span], explained[span]), spans(len(cross), 2048))
    energy, fitted = np.sum(y**2, axis=0), x @ cross.T
    b, power = (excess - 1) * energy / trace, (volumes + excess + 1) / 2
    constant = gammaln(power) - gammaln((excess + 1) / 2) - volumes / 2 * np.log(np.pi * b) - log_determinant / 2
    log_evidence = constant + occam - power * np.log1p((np.sum(white_y**2, axis=0) - explained) / b)
    return ConjugateFit(
        log_evidence, cross.T, np.sum(fitted**2, axis=0) / (energy - np.sum(y * fitted, axis=0) / excess)
    )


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
    result = Search(np.empty((len(rest), len(counts)), np.intp), np.empty((len(rest), counts[0])), np.empty(len(rest)))
    slots = int(min(np.prod(counts, dtype=float), max(1, _CACHE_VALUES // len(family) ** 2) | 1))
    energy = rest + np.einsum("in,in->n", data, data)
    _search(
        columns.T @ columns,
        data.T @ columns,
        energy,
        dimensions,
        family,
        level,
        counts,
        slots,
        result.levels,
        result.scores,
        result.snr,
    )
    return result


@kernel
def _factor(gram: FloatArray, chosen: IntArray, size: int, v: float, root: FloatArray) -> float:
    """The Cholesky factor of I/v + gram over the chosen columns, with its diagonal inverted. Gives ln|A|/2."""
    occam = 0.0
    for i in range(size):
        for j in range(i + 1):
            total = gram[chosen[i], chosen[j]]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            root[i, j] = total * root[j, j] if j < i else 1 / np.sqrt(total + 1 / v)
        occam += np.log(root[i, i] / np.sqrt(v))
    return occam


@kernel
def _forward(root: FloatArray, size: int, values: FloatArray) -> float:
    """Turn h into L^-1 h, and give v h'A h."""
    explained = 0.0
    for i in range(size):
        total = values[i]
        for j in range(i):
            total -= root[i, j] * values[j]
        values[i] = total * root[i, i]
        explained += values[i] * values[i]
    return explained


@kernel
def _backward(root: FloatArray, size: int, values: FloatArray) -> None:
    """Turn L^-1 h into the posterior mean."""
    for i in range(size - 1, -1, -1):
        values[i] *= root[i, i]
        for j in range(i):
            values[j] -= root[i, j] * values[i]


@kernel
def _fit(root: FloatArray, cross: FloatArray, explained: FloatArray) -> None:
    for n in range(len(cross)):
        explained[n] = _forward(root, len(root), cross[n])
        _backward(root, len(root), cross[n])


@kernel
def _search(
    gram: FloatArray, cross: FloatArray, energy: FloatArray, dimensions: int, family: IntArray, level: IntArray,
    counts: IntArray, slots: int, winners: IntArray, scores: FloatArray, snr: FloatArray,
) -> None:  # fmt: skip
    """Each model's factor is kept in the slot that its number selects, since voxels visit much the same models."""
    width, families = len(family), len(counts)
    held, sizes, occams = np.full(slots, -1), np.empty(slots, np.intp), np.empty(slots)
    chosen, roots = np.empty((slots, width), np.intp), np.empty((slots, width, width))
    levels, values, row = np.empty(families, np.intp), np.empty(width), np.empty(scores.shape[1])
    excess = 1 + dimensions**-0.5

    def evaluate(n: int) -> tuple[float, float, int]:
        model = 0
        for f in range(families):
            model = model * counts[f] + levels[f]
        slot = model % slots
        if held[slot] != model:
            size = 0
            for column in range(width):
                if level[column] <= levels[family[column]]:
                    chosen[slot, size] = column
                    size += 1
            held[slot], sizes[slot] = model, size
            occams[slot] = _factor(gram, chosen[slot], size, dimensions / max(size, 1), roots[slot])
        for i in range(sizes[slot]):
            values[i] = cross[n, chosen[slot, i]]
        explained = _forward(roots[slot], sizes[slot], values)
        left = 1 - explained / energy[n] + (excess - 1) / dimensions  # (b + q)/y'y
        return occams[slot] - (dimensions + excess + 1) / 2 * np.log(left), explained, slot

    for n in range(len(energy)):
        best = -np.inf
        # The families share v, so there can be several local optima: start both from nothing and from everything.
        for start in range(min(2, families)):
            for f in range(families):
                levels[f] = start * (counts[f] - 1)
            settled, f, top = 0, families - 1, -np.inf
            while settled < families:
                before, pick = levels[f], levels[f]
                for candidate in range(counts[f]):
                    levels[f] = candidate
                    score = evaluate(n)[0]
                    if f == 0:
                        row[candidate] = score
                    if score > top:
                        top, pick = score, candidate
                levels[f] = pick
                settled = settled + 1 if pick == before else 1
                f = (f + 1) % families
            if top > best:
                best = top
                for f in range(families):
                    winners[n, f] = levels[f]
                for candidate in range(counts[0]):
                    scores[n, candidate] = row[candidate]
        snr[n] = 0.0
        if winners[n, 0] > 0:
            for f in range(families):
                levels[f] = winners[n, f]
            _, explained, slot = evaluate(n)
            _backward(roots[slot], sizes[slot], values)
            for i in range(sizes[slot]):
                values[i] *= family[chosen[slot, i]] == 0
                for j in range(i + 1):
                    snr[n] += (2 - (i == j)) * values[i] * values[j] * gram[chosen[slot, i], chosen[slot, j]]
            snr[n] /= energy[n] - explained / excess
