"""A factorisation whose sources are sparse and smooth (Madsen 2009, section 5.2.3).

    cost = |Y - A S|^2/2 + l1 |S|_1 + l2/2 |D S'|^2,    with each column of A of unit norm

The sources S run along the columns of Y: maps with D the Laplacian inside a mask, or time courses with D a difference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.jit import kernel
from bidsbayes.models.components import BLOCK, Components, check_count, noise_sd, sparse_directions
from bidsbayes.parallel import each, spans

_WIDTH = 16  # components side by side in one thread
_STRENGTHS = (0.01, 0.04, 0.16, 0.64, 2.5, 10, 40)


def laplacian(indices: IntArray) -> Any:
    """The sparse Laplacian over the neighbours that share a face within a mask, given as (n, axes) indices."""
    from scipy import sparse

    shape = indices.max(axis=0) + 2
    number = np.full(shape, -1)
    number[tuple(indices.T)] = np.arange(len(indices))
    others = np.concatenate([number[tuple((indices + step).T)] for step in np.eye(len(shape), dtype=int)])
    own, inside = np.tile(np.arange(len(indices)), len(shape)), others >= 0
    links = sparse.csr_array((np.ones(inside.sum()), (own[inside], others[inside])), shape=(len(indices),) * 2)
    return sparse.csr_array(sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T)


@dataclass(frozen=True)
class Objective:
    data: FloatArray  # (mixtures, positions)
    roughness: Any  # D'D, sparse
    l1: float
    l2: float

    def penalty(self, sources: FloatArray) -> float:
        """Of (positions, components) sources."""
        rough = np.sum(sources * (self.roughness @ sources), dtype=np.float64)
        return float(self.l1 * np.abs(sources).sum(dtype=np.float64) + self.l2 / 2 * rough)

    def cost(self, mixing: FloatArray, sources: FloatArray) -> float:
        return float(np.sum((self.data - mixing @ sources.T) ** 2) / 2 + self.penalty(sources))

    def source_gradient(self, mixing: FloatArray, sources: FloatArray) -> FloatArray:
        """Of the squared error alone; the kernel adds the penalties'."""
        mixing = mixing.astype(self.data.dtype)
        parts = each(
            lambda s: sources[s] @ (mixing.T @ mixing) - self.data[:, s].T @ mixing, spans(len(sources), 4 * BLOCK)
        )
        return np.vstack(parts)

    def moments(self, sources: FloatArray) -> tuple[FloatArray, FloatArray]:
        """YS' and SS'. The gradient in A is A SS' - YS'."""
        parts = each(
            lambda s: np.vstack([self.data[:, s] @ sources[s], sources[s].T @ sources[s]]), spans(len(sources), BLOCK)
        )
        total: Any = np.sum(parts, axis=0, dtype=np.float64)
        return total[: len(self.data)], total[len(self.data) :]

    def descend(self, target: FloatArray, curvature: FloatArray, sources: FloatArray, passes: int) -> None:
        """Lower curvature/2 |s - target|^2 plus the penalties, for each column of `sources`, in place."""

        def columns(span: slice) -> None:
            own, wanted = (np.ascontiguousarray(array[:, span]) for array in (sources, target))
            matrix = self.roughness
            _descend(
                matrix.indptr,
                matrix.indices,
                (self.l2 * matrix.data).astype(own.dtype),
                wanted,
                curvature[span].astype(own.dtype),
                self.l1,
                passes,
                own,
            )
            sources[:, span] = own

        each(columns, spans(sources.shape[1], _WIDTH))


def _choose_smoothness(noisy: FloatArray, roughness: Any, rng: np.random.Generator) -> tuple[float, float]:
    """The l2 of least Stein's unbiased risk for sources in unit noise, and the sd of the noise that it leaves."""
    probes = rng.choice([-1.0, 1.0], (len(noisy), int(np.clip(20_000 // len(noisy), 1, 32))))
    target = np.hstack([noisy, probes]).astype(np.float32)
    smooth, size, best = target.copy(), noisy.shape[1], (np.inf, 0.0, 1.0)
    for l2 in _STRENGTHS:
        Objective(noisy, roughness, 0.0, l2).descend(
            target, np.ones(target.shape[1]), smooth, int(20 + min(100 * l2, 2e6 / len(noisy)))
        )
        risk = np.mean((smooth[:, :size] - noisy) ** 2) + 2 * np.mean(smooth[:, size:] * probes)
        if risk > best[0]:
            break
        best = (float(risk), l2, float(np.sqrt(np.mean(smooth[:, size:] ** 2))))
    return best[1:]


def fit_smooth_sparse(
    data: FloatArray, difference: Any, components: int, *, rng: np.random.Generator, l1: float | None = None,
    l2: float | None = None, sweeps: int = 100, advance: Callable[[], None] = lambda: None,
) -> Components:  # fmt: skip
    """Factorise (mixtures, positions) data; the result's maps are the sources and its courses the columns of A.

    `difference` is D, such as `laplacian`. `l1` is in units of the noise's sd. By default `l2` minimises an estimate
    of the sources' error, and `l1` is the sd of the noise that this smoothing leaves.
    """
    check_count(components, *data.shape)
    scale, roughness = noise_sd(data, components), (difference.T @ difference).tocsr()
    data = np.ascontiguousarray(data / data.dtype.type(scale))
    # The directions are found in blurred data, where smooth sources stand out of the noise.
    blurred, step = (
        np.ascontiguousarray(data.T),
        (difference / (2 * difference.diagonal().max() or 1)).astype(data.dtype),
    )

    def blur(span: slice) -> None:
        part = blurred[:, span].copy()
        for _ in range(0 if l2 == 0 else 5):
            part -= step @ part
        blurred[:, span] = part

    each(blur, spans(len(data), 32))
    mixing = sparse_directions(blurred.T, components)
    blurred = np.empty(0)
    sources = data.T @ mixing.astype(data.dtype)
    strongest = np.argsort(-np.sum(sources**2, axis=0))[: (components + 1) // 2][: _WIDTH - 1]
    chosen, left = (l2, 1.0) if l2 == 0 else _choose_smoothness(sources[:, strongest], roughness, rng)
    objective = Objective(data, roughness, left if l1 is None else l1, chosen if l2 is None else l2)

    energy, trace, passes = (
        float(np.sum(np.square(data), dtype=np.float64)),
        list[float](),
        int(np.clip(1e5 / len(sources), 3, 30)),
    )
    for _ in range(sweeps):
        # These row sums bound A'A from above, which lets all components step at once without raising the cost.
        curvature = np.abs(mixing.T @ mixing).sum(axis=1)
        target = sources - objective.source_gradient(mixing, sources) / curvature.astype(data.dtype)
        objective.descend(target, curvature, sources, passes)
        cross, second = objective.moments(sources)
        for column in np.flatnonzero(np.diag(second) > 0):
            pull = cross[:, column] - mixing @ second[:, column] + mixing[:, column] * second[column, column]
            mixing[:, column] = pull / np.linalg.norm(pull)
        trace.append((energy + np.sum(mixing * (mixing @ second - 2 * cross))) / 2 + objective.penalty(sources))
        advance()
        if len(trace) > 1 and trace[-2] - trace[-1] < 3e-7 * data.size:
            break
    alive = np.abs(sources).max(axis=0) > 0
    details = {"Supported": bool(alive.any()), "Offered": components, "L1": objective.l1, "L2": objective.l2}
    kept = alive if alive.any() else [0]
    return Components(scale * sources.T[kept], mixing[:, kept], np.array(trace), details=details)


@kernel
def _descend(
    starts: IntArray, neighbours: IntArray, weights: FloatArray, target: FloatArray, curvature: FloatArray, l1: float,
    passes: int, sources: FloatArray,
) -> None:  # fmt: skip
    """Exact minimisation in one position after another, with the components side by side."""
    pull = np.empty(sources.shape[1], sources.dtype)
    for _ in range(passes):
        for n in range(len(sources)):
            own = 0.0
            for d in range(len(pull)):
                pull[d] = curvature[d] * target[n, d]
            for entry in range(starts[n], starts[n + 1]):
                other, weight = np.uintp(neighbours[entry]), weights[entry]
                if other == n:
                    own = weight
                else:
                    for d in range(len(pull)):
                        pull[d] -= weight * sources[other, d]
            for d in range(len(pull)):
                sources[n, d] = (pull[d] - min(max(pull[d], -l1), l1)) / (curvature[d] + own)
