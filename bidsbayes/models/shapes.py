"""Summaries of a response shape."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.hrf import Statistics, smoothness


def timing(times: FloatArray, shape: FloatArray) -> tuple[float, float]:
    """The time to peak, between samples by a parabola, and the full width at half maximum. The shape's ends are 0."""
    top = int(np.clip(np.argmax(shape), 1, len(shape) - 2))
    before, height, after = shape[top - 1 : top + 2]
    offset = np.clip((before - after) / min(2 * (before - 2 * height + after), -1e-300), -0.5, 0.5)
    edges = []
    for side in (slice(top, None, -1), slice(top, None)):
        below = max(1, int(np.argmax(shape[side] <= height / 2)))
        edges.append(np.interp(height / 2, shape[side][[below, below - 1]], times[side][[below, below - 1]]))
    return float(times[top] + offset * (times[1] - times[0])), float(edges[1] - edges[0])


def from_mean_course(statistics: Statistics, start: FloatArray) -> FloatArray:
    """The paper's baseline: one shape fitted to the region's mean time course, lightly smoothed, with a peak of 1."""
    mean = Statistics(statistics.gram, statistics.cross.mean(axis=2, keepdims=True), np.ones(1), statistics.dof)
    shape, prior = start, smoothness(len(start))
    for _ in range(5):
        levels = mean.levels(shape)[0][:, 0]
        gram = np.einsum("m,mkpl,p->kl", levels, mean.gram, levels)
        shape = np.linalg.solve(
            gram + (0.02 * np.trace(gram) / len(gram) + 1e-300) * prior, levels @ mean.cross[..., 0]
        )
        shape /= shape[np.argmax(np.abs(shape))] or 1
    return shape
