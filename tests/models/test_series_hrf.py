import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import combine_pvalues

from bidsbayes.design.response import SPM
from bidsbayes.models import series_hrf
from bidsbayes.models.principal_series import Products, levels_under
from bidsbayes.models.series_hrf import Series, sample_shape
from bidsbayes.models.shape_prior import shape_basis

LAGS = np.arange(1.0, 25)
CANONICAL = SPM.impulse(LAGS) / SPM.impulse(LAGS).max()


def test_the_prior_fixes_the_projection_on_the_canonical_shape():
    basis = shape_basis(LAGS, CANONICAL)
    np.testing.assert_allclose(CANONICAL @ basis[:, 1:], 0, atol=1e-10)
    assert basis.shape[1] == 10


def posterior_on_a_grid(stimuli, series, free):
    """p(w | y) for one condition and one free weight: the levels in closed form, and their variance and the noise's
    by quadrature."""
    unit = stimuli[:, 0] @ stimuli[:, 0]
    spread = np.geomspace(0.02, 1e4, 90)[:, None]
    noise = np.geomspace(0.4, 2.5, 60)
    log_density = []
    for weight in free:
        column = stimuli @ [1, weight] / np.sqrt(unit)
        by_spread = -np.log(spread[:, 0]) - 1 / spread[:, 0]  # InvGamma(1, 1), for each unit of ln v
        for y in series.T:
            total = noise + spread * (column @ column)
            quadratic = (y @ y - spread * (column @ y) ** 2 / total) / noise
            by_spread += logsumexp(-(quadratic + np.log(total) + (len(y) - 1) * np.log(noise)) / 2, axis=1)
        log_density.append(logsumexp(by_spread) - weight**2 / 2)
    return np.exp(log_density - logsumexp(log_density))


def test_the_sampler_draws_from_the_posterior():
    rng = np.random.default_rng(0)
    stimuli = rng.standard_normal((60, 2)) * [1, 0.7] + 0.3
    series = np.outer(stimuli @ [1, 0.8], [0.3, -0.25, 0.1]) + rng.standard_normal((60, 3))
    statistics = Series(
        (stimuli.T @ stimuli)[None, None, None],
        np.zeros(3, int),
        (series.T @ stimuli)[:, None],
        np.sum(series**2, axis=0),
        np.full(3, 60),
        np.zeros(3),
    )
    shapes = sample_shape(statistics, np.eye(2), rng=rng, draws=8000).shapes
    draws, free = shapes[..., 1] / shapes[..., 0], np.linspace(-4, 5, 181)
    density = posterior_on_a_grid(stimuli, series, free)
    mean = density @ free
    assert draws.mean() == pytest.approx(mean, abs=0.03)
    assert draws.std() == pytest.approx(np.sqrt(density @ (free - mean) ** 2), rel=0.04)


def test_levels_under_a_shape_are_least_squares():
    rng = np.random.default_rng(1)
    stimuli, shape, bold = rng.standard_normal((50, 2, 3)), np.array([1, 0.4, -0.7]), rng.standard_normal((50, 6))
    voxels = Products(np.zeros(6, int), np.einsum("tn,tmk->nmk", bold, stimuli), np.sum(bold**2, axis=0))
    grams, row = np.einsum("tmk,tpl->mpkl", stimuli, stimuli)[None], np.array([1.0, -1])
    effect, variance = levels_under(shape, voxels, grams, 50, row[None])
    design = stimuli @ shape
    levels, left = np.linalg.lstsq(design, bold)[:2]
    np.testing.assert_allclose(effect[0], row @ levels)
    np.testing.assert_allclose(variance[0], row @ np.linalg.inv(design.T @ design) @ row * left / 48)


def test_the_series_tests_are_combined_as_fisher_does():
    p = np.array([0.01, 0.4, 0.2])
    unused = np.zeros(3)
    series = Series(unused, unused, unused, unused, unused, np.log(p))
    assert series.p == pytest.approx(combine_pvalues(p).pvalue)


def test_the_steps_on_pairs_of_conditions_match_plain_numpy():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((30, 3)) + 1
    y = rng.standard_normal(30)
    gram = design.T @ design
    lower = np.tril_indices(3)
    spread = np.array([0.5, 2, 9])
    levels = np.empty(3)
    series_hrf._draw_levels(gram[lower], y @ design, 1.7, spread, np.random.default_rng(1), np.empty((3, 3)), levels)
    precision = gram / 1.7 + np.diag(1 / spread)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, np.random.default_rng(1).standard_normal(3))
    np.testing.assert_allclose(levels, np.linalg.solve(precision, y @ design / 1.7) + noise)

    left = series_hrf._residual_energy(gram[lower], y @ design, y @ y, levels)
    assert left == pytest.approx(np.sum((y - design @ levels) ** 2))

    cross = rng.standard_normal((3, 4))
    products = np.zeros(6)
    linear = np.zeros(4)
    series_hrf._gather(levels, 1.7, cross, products, linear)
    assert products @ gram[lower] == pytest.approx(levels @ gram @ levels / 1.7)
    np.testing.assert_allclose(linear, levels @ cross / 1.7)
