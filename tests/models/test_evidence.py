import itertools

import numpy as np
import pytest
from scipy import linalg, stats

from bidsbayes.design.nuisance import MOTION_ORDERS, cosine_drift, motion_columns
from bidsbayes.models.conjugate import fit_conjugate
from bidsbayes.models.evidence import prior_share, shared_bayes_factor, weigh_evidence
from bidsbayes.models.noise import NoiseModel, learn_noise
from bidsbayes.simulate.signals import correlated_noise, head_motion
from tests.support import dense_covariance


@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize("columns", [0, 5])
def test_evidence_is_a_multivariate_t(rho, columns):
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((60, columns)), rng.standard_normal((60, 4))
    correlation = linalg.toeplitz(rho ** np.arange(60.0)) + np.diag(rho * rng.random(60))
    fit, nu = fit_conjugate(y, x, correlation if rho else None), 2 + 60**-0.5
    v = np.trace(correlation) / np.sum(x**2) if columns else 0
    for n, series in enumerate(y.T):
        covariance = correlation + v * x @ x.T
        shape = 60**-0.5 * (series @ series) / np.trace(correlation) * covariance / nu
        assert fit.log_evidence[n] == pytest.approx(stats.multivariate_t(shape=shape, df=nu).logpdf(series), abs=1e-8)
        np.testing.assert_allclose(fit.coefficients[:, n], v * x.T @ np.linalg.solve(covariance, series), atol=1e-10)


def periodic_run(harmonics, size=0.4, drift=10, seed=0):
    """381 volumes, a period of 30 s, idle motion columns, and each voxel's true number of harmonics."""
    rng, times, count = np.random.default_rng(seed), 2.37 * np.arange(381), len(harmonics)
    task = np.column_stack([wave(2 * np.pi * h * times / 30) for h in range(1, 6) for wave in (np.cos, np.sin)])
    cosines = np.column_stack(list(cosine_drift(times, 2.37).values()))
    motion = np.column_stack(list(motion_columns(head_motion(np.ones(381), rng)).values()))
    order = np.repeat(np.arange(1, 6), 2)
    signal = task @ (size * rng.choice([-1, 1], (10, count)) * (order[:, None] <= harmonics))
    bold = (
        100
        + signal
        + correlated_noise(381, count, rng, rho=(0.1, 0.3))
        + drift * cosines[:, :3] @ rng.normal(0, 0.8, (3, count))
    )
    families = linalg.block_diag(order, np.arange(1, 15), MOTION_ORDERS, np.zeros((0, 1), int))
    return (
        bold.astype(np.float32),
        np.column_stack([task, cosines, motion, np.ones(381)]),
        dict(zip(("task", "drift", "motion"), families, strict=True)),
    )


def test_true_orders_are_chosen():
    harmonics = np.tile([0, 1, 2, 3], 1500)
    bold, design, families = periodic_run(harmonics)
    found = weigh_evidence(bold, design, families, learn_noise(bold, design))
    assert round(100 * np.mean(found.orders["task"] == harmonics)) >= 97
    assert found.log_bayes_factor[harmonics == 0].max() <= 3
    assert np.mean(found.orders["motion"] == 0) >= 0.999
    assert np.all(np.diff([found.snr[harmonics == h].mean() for h in range(4)]) > 0)
    assert prior_share(found.log_bayes_factor) == pytest.approx(0.75, abs=0.05)


def projected_fit(y, tested, others):
    rest = linalg.null_space(others.T)
    columns = rest.T @ tested
    return fit_conjugate(rest.T @ y, columns / np.linalg.norm(columns, axis=0))


def test_family_scores_and_contrasts_match_dense_numpy():
    bold, design, families = periodic_run(np.tile([0, 2], 20))
    noise = NoiseModel(np.array([0.4]), np.array([0.7]), np.ones(1), np.arange(381) % 7 / 3, np.ones(380), np.ones(381))
    weights = np.eye(49)[0] - np.eye(49)[2]
    found = weigh_evidence(bold, design, families, noise, contrasts=[weights])
    whiten = np.linalg.inv(np.linalg.cholesky(dense_covariance(noise, 0)))
    y, x = whiten @ bold, whiten @ design
    fits = [projected_fit(y, x[:, : 2 * h], x[:, 10:]) for h in range(6)]
    scores = np.array([fit.log_evidence for fit in fits])
    np.testing.assert_allclose(found.log_bayes_factor, np.log(np.exp(scores[1:] - scores[0]).mean(axis=0)), atol=2e-3)
    np.testing.assert_array_equal(found.orders["task"], scores.argmax(axis=0))
    np.testing.assert_allclose(found.snr, np.choose(scores.argmax(axis=0), [fit.snr for fit in fits]), atol=1e-4)
    tested, constrained = x @ weights[:, None], x @ linalg.null_space(weights[None])
    expected = (
        projected_fit(y, tested, constrained).log_evidence - projected_fit(y, tested[:, :0], constrained).log_evidence
    )
    np.testing.assert_allclose(found.contrasts[0], expected, atol=2e-3)
    alone = shared_bayes_factor(found.scores[1], np.ones((1, 40)), np.full(40, found.dof + 1), np.ones(1, int))
    np.testing.assert_allclose(alone, expected, atol=2e-3)


def test_an_effect_that_runs_share_has_the_evidence_of_their_joined_data():
    rng = np.random.default_rng(0)
    column = np.tile([0.5, -0.5], 2)[:, None]  # of length 1 in each of three runs
    runs = rng.standard_normal((3, 4, 5)) + column
    runs *= 2 / np.linalg.norm(runs, axis=1, keepdims=True)  # each with an sd of 1
    summed = np.sum(column.T @ runs, axis=0)
    found = shared_bayes_factor(summed, np.full((1, 5), 3), np.full(5, 12), np.ones(1, int))
    joined = np.vstack(runs)
    design = np.tile(column, (3, 1))
    expected = fit_conjugate(joined, design).log_evidence - fit_conjugate(joined, design[:, :0]).log_evidence
    np.testing.assert_allclose(found, expected)


def grid_scores(y, x, models):
    """The log evidence of each (columns,) choice among columns of equal length, up to a constant per voxel."""
    volumes = len(y)
    gram = x.T @ x
    cross = x.T @ y
    energy = np.sum(y**2, axis=0)
    scores = []
    for chosen in models:
        own = gram[np.ix_(chosen, chosen)]
        v = volumes / np.trace(own) if chosen.any() else 1
        a = np.linalg.inv(np.eye(len(own)) + v * own)
        q = energy - v * np.sum(cross[chosen] * (a @ cross[chosen]), axis=0)
        misfit = np.log1p(q / (volumes**-1.5 * energy))
        scores.append((np.linalg.slogdet(a)[1] - (volumes + 2 + volumes**-0.5) * misfit) / 2)
    return scores


@pytest.mark.parametrize("drift", [0.3, 10])
def test_the_joint_search_finds_the_full_grids_model(drift):
    bold, design, families = periodic_run(np.tile([0, 1, 2, 3], 100), drift=drift)
    bold += 40 * np.outer(design[:, 24], np.arange(400) % 3).astype(np.float32)
    found = weigh_evidence(bold, design, families, NoiseModel.white(np.ones(381)), joint=True)
    rest = linalg.null_space(np.ones((1, 381))).T
    y, x, orders = rest @ bold, stats.zscore(design[:, :-1]), np.array(list(families.values()))[:, :-1]
    grid = np.array(list(itertools.product(*(np.union1d(row, 0) for row in orders))))
    scores = grid_scores(y, rest @ x, [np.all(orders <= model[:, None], axis=0) for model in grid])
    agree = np.all(list(found.orders.values()) == grid[np.argmax(scores, axis=0)].T, axis=0)
    assert agree.mean() >= 0.97
