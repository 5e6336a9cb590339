import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import zscore

from benchmarks.components_accuracy import blobs, ours, peer, recovery
from bidsbayes.models.smoothsparse import Objective, fit_smooth_sparse, laplacian

CUBE = np.argwhere(np.ones((10, 10, 10)))


def test_the_laplacian_links_neighbours_wherever_the_grid_starts():
    indices = np.array([[0, 0], [0, 1], [1, 1], [3, 3]])
    expected = [[1, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 1, 0], [0, 0, 0, 0]]
    for moved in (indices, indices - 3, (indices + 252).astype(np.uint8)):
        np.testing.assert_array_equal(laplacian(moved).toarray(), expected)


def test_gradients_match_finite_differences_and_the_kernel_finds_the_minimum():
    rng, difference = np.random.default_rng(0), laplacian(CUBE[:40])
    objective = Objective(rng.standard_normal((6, 40)), (difference.T @ difference).tocsr(), 0.3, 0.2)
    mixing, sources = rng.standard_normal((6, 2)), rng.standard_normal((40, 2))
    cross, second = objective.moments(sources)
    by_mixing = approx_fprime(mixing.ravel(), lambda a: objective.cost(a.reshape(6, 2), sources), 1e-7)
    by_sources = approx_fprime(sources.ravel(), lambda s: objective.cost(mixing, s.reshape(40, 2)), 1e-7)
    np.testing.assert_allclose((mixing @ second - cross).ravel(), by_mixing, atol=1e-3)
    penalties = 0.3 * np.sign(sources) + 0.2 * (objective.roughness @ sources)
    np.testing.assert_allclose((objective.source_gradient(mixing, sources) + penalties).ravel(), by_sources, atol=1e-3)
    target = sources.copy()
    objective.descend(target, np.full(2, 1.5), sources, 300)
    slope = 1.5 * (sources - target) + 0.2 * (objective.roughness @ sources)
    np.testing.assert_allclose(slope[sources != 0], -0.3 * np.sign(sources[sources != 0]), atol=1e-8)
    assert np.abs(slope[sources == 0]).max() <= 0.3


@pytest.mark.parametrize("amplitude", [1, 0.5])
def test_blobs_are_recovered_as_well_as_by_smoothed_ica(amplitude):
    runs = [blobs(amplitude, seed) for seed in range(6)]
    gains = [
        recovery(*ours("smoothsparse", data), *truth) - recovery(*peer("FastICA", data, smoothed=True), *truth)
        for data, *truth in runs
    ]
    assert np.all(np.mean(gains, axis=0) >= 0)


@pytest.mark.parametrize(
    ("positions", "mixtures", "width", "decibels"), [(np.arange(1000)[:, None], 9, 8, 0), (CUBE, 50, 1.5, -18)]
)
def test_smoothness_improves_the_thesis_experiments_and_the_cost_never_rises(positions, mixtures, width, decibels):
    scores = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        centres = rng.choice(positions, (3, 6 if decibels == 0 else 1))
        sources = np.exp(-np.sum((positions - centres[:, :, None]) ** 2, axis=-1) / (2 * width**2)).sum(axis=1)
        mixing = rng.standard_normal((mixtures, 3))
        data = zscore(mixing @ sources, axis=None) * 10 ** (decibels / 20) + rng.standard_normal((mixtures, 1000))
        fits = [fit_smooth_sparse(data, laplacian(positions), 3, rng=rng, l2=l2) for l2 in (None, 0.0)]
        assert all(np.all(np.diff(fit.trace) <= 1e-9) for fit in fits)
        scores.append([recovery(fit.maps, fit.courses, sources, mixing)[0] for fit in fits])
    smooth, plain = np.mean(scores, axis=0)
    assert smooth > plain + 0.02 and smooth > 0.9
