"""The normal's height and tail in plain arithmetic."""

import numpy as np
from scipy import stats

from bidsbayes.models.numerics.normal import heights_and_tails


def computed(x):
    height, tail = np.empty((2, len(x)))
    heights_and_tails(x, height, tail)
    return height, tail


def test_they_are_scipys_to_twelve_digits():
    x = np.append(np.random.default_rng(0).uniform(-36.9, 36.9, 20_000), [0, 1e-300, -1, 1])
    height, tail = computed(x)
    np.testing.assert_allclose(height, stats.norm.pdf(x), rtol=1e-12)
    np.testing.assert_allclose(tail, stats.norm.sf(np.abs(x)), rtol=1e-12)


def test_far_out_both_are_zero():
    assert not np.any(computed(np.array([37.5, -100, 1e200, np.inf, -np.inf])))
