"""Summaries of a response shape."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.hrf import Statistics, smoothness

_ALTERNATIONS = 5
_SMOOTHING = 0.02  # the weight of the smoothness prior, beside the data's mean weight on a lag


def timing(times: FloatArray, shape: FloatArray) -> tuple[float, float]:
    """The time to peak, between samples by a parabola, and the full width at half maximum. The shape's ends are 0."""
    top = int(np.clip(np.argmax(shape), 1, len(shape) - 2))
    before, height, after = shape[top - 1 : top + 2]
    curvature = min(2 * (before - 2 * height + after), -1e-300)
    offset = np.clip((before - after) / curvature, -0.5, 0.5)
    peak = times[top] + offset * (times[1] - times[0])
    rise = _half_height_time(times[top::-1], shape[top::-1])
    fall = _half_height_time(times[top:], shape[top:])
    return float(peak), float(fall - rise)


def _half_height_time(times: FloatArray, flank: FloatArray) -> float:
    """When a flank, which starts at the peak, first falls to half of it."""
    half = flank[0] / 2
    below = max(1, int(np.argmax(flank <= half)))
    around = [below, below - 1]
    return np.interp(half, flank[around], times[around])


def from_mean_course(statistics: Statistics, start: FloatArray) -> FloatArray:
    """The paper's baseline: one shape fitted to the region's mean time course, lightly smoothed, with a peak of 1."""
    mean = Statistics(statistics.gram, statistics.cross.mean(axis=2, keepdims=True), np.ones(1), statistics.dof)
    prior = smoothness(len(start))
    shape = start
    for _ in range(_ALTERNATIONS):
        levels = mean.levels(shape).levels[:, 0]
        gram = np.einsum("m,mkpl,p->kl", levels, mean.gram, levels)
        strength = _SMOOTHING * np.trace(gram) / len(gram) + 1e-300
        shape = np.linalg.solve(gram + strength * prior, levels @ mean.cross[..., 0])
        peak = shape[np.argmax(np.abs(shape))]
        if peak != 0:
            shape /= peak
    return shape
