"""Whether a component follows a condition more closely than the same design would at other times.

Slow time courses correlate by chance, and the best of many does so strongly, so no fixed cut will do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray

_DESIGNS = 2000
_LEAST_CORRELATION = 0.3
_ALPHA = 0.01
_LOG_STRETCH = 0.35  # designs run from 0.7 to 1.4 times as fast


def correlations(first: FloatArray, second: FloatArray) -> FloatArray:
    """The (n, m) correlations between (n, times) and (m, times) rows. A constant row has none."""

    def unit(rows: FloatArray) -> FloatArray:
        centred = rows - rows.mean(axis=1, keepdims=True)
        return centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-300)

    return unit(first) @ unit(second).T


def shifted_designs(response: FloatArray, times: FloatArray, rng: Generator) -> FloatArray:
    """(designs, times) copies of a response, each moved round the run.

    Each is also stretched, since a regular design that was only moved would keep its one frequency.
    """
    period = np.ptp(times) * (1 + 1 / len(times))
    shifts = rng.uniform(0, period, (_DESIGNS, 1))
    stretches = np.exp(rng.uniform(-_LOG_STRETCH, _LOG_STRETCH, (_DESIGNS, 1)))
    return np.interp(times * stretches + shifts, times, response, period=period)


@dataclass(frozen=True)
class Link:
    component: int
    condition: int
    p: float  # the share of shifted designs that some component follows as closely


def find_links(
    courses: FloatArray,
    responses: FloatArray,
    times: FloatArray,
    clean: Callable[[FloatArray], FloatArray],
    rng: Generator,
) -> list[Link]:
    """Link each condition to its best component, if that beats shifted designs and has no better condition.

    `courses` is (components, times) and `responses` (conditions, times). `clean` takes out of (times, n) columns
    what was taken out of the data.
    """
    cleaned = clean(responses.T).T
    sizes = np.abs(correlations(courses, cleaned))
    links = []
    for condition, response in enumerate(responses):
        component = int(sizes[:, condition].argmax())
        size = sizes[component, condition]
        has_better_condition = size < sizes[component].max()
        if size < _LEAST_CORRELATION or has_better_condition:
            continue
        designs = clean(shifted_designs(response, times, rng).T).T
        by_chance = np.abs(correlations(designs, courses)).max(axis=1, initial=0)
        p = (1 + np.sum(by_chance >= size)) / (1 + len(by_chance))
        if p <= _ALPHA:
            links.append(Link(component, condition, float(p)))
    return links
