from dataclasses import astuple

import numpy as np
import pytest
from scipy import special, stats

from bidsbayes.models.estimates import Estimate
from bidsbayes.models.hierarchical import fit_group
from bidsbayes.models.mixture import Mixture, fit_mixture, mixture_weights
from bidsbayes.models.numerics.tails import f_to_z, t_over_z
from bidsbayes.models.priors import adaptive, ard, flat
from bidsbayes.models.run_prior import likelihood_sd
from bidsbayes.models.shared_noise import SharedNoise


def test_mixture_posterior_matches_numerical_integration():
    prior = Mixture(0.6, np.array([-2.0, 0.05, 0.5, 4.0]), np.array([0.1, 0.1, 0.15, 0.05]))
    effect, sd = np.array([-1.0, 0.0, 0.3, 2.0]), np.array([0.3, 0.1, 0.5, 0.4])
    x = np.arange(-2, 4, 1e-4) + 5e-5
    mass = (
        sum(w * stats.uniform.pdf(x, min(0, end), abs(end)) for w, end in zip(prior.weights, prior.ends, strict=True))
        * 1e-4
    )
    x, mass = np.append(x, 0), np.append(mass, 0.6)
    p = mass * stats.norm.pdf(effect[:, None], x, sd[:, None])
    p /= p.sum(axis=1, keepdims=True)
    above = p @ (x > 0.1)
    expected = [p @ x, np.sqrt(p @ x**2 - (p @ x) ** 2), above, p @ (x < -0.1), np.log(above / (1 - above))]
    np.testing.assert_allclose(astuple(prior.posterior(effect, sd, 0.1))[:5], expected, atol=1e-5)


def test_log_odds_far_in_the_tail_weigh_the_point_mass_too():
    prior = Mixture(0.9, np.array([0.2, 60.0]), np.array([0.05, 0.05]), np.array([0.1, 50.0]))
    # 40 sds below 0, nearly all of the mass is at 0, and that past the threshold lies just over 0.1.
    above = np.log(0.5) + special.logsumexp(stats.norm.logsf([40.1, 40.2]), b=[1, -1])
    at_zero = np.log(0.9) + stats.norm.logpdf(40)
    assert prior.posterior(np.array([-40.0]), np.ones(1), 0.1).log_odds == pytest.approx(above - at_zero)
    far = prior.posterior(np.array([55.0]), np.ones(1), 1.0).log_odds
    rest = np.logaddexp(np.log(0.9) + stats.norm.logpdf(55), np.log(0.5) + stats.norm.logsf(54.8))
    assert far == pytest.approx(np.log(0.005) - rest, abs=0.01)


@pytest.mark.parametrize("extra_nulls", [0, 300])
def test_imagined_nulls_count_as_null_voxels(extra_nulls):
    prior = fit_mixture(np.full(100, 20.0), np.ones(100), 0.1, extra_nulls=extra_nulls)
    assert prior.null == pytest.approx((9 + extra_nulls) / (109 + extra_nulls), abs=1e-4)


def test_a_variance_that_is_small_by_chance_makes_no_finding():
    rng = np.random.default_rng(0)
    effect = rng.standard_normal(2000) + 6 * (np.arange(2000) >= 1600)
    variance = rng.chisquare(4, 2000) / 4
    effect[0] = 1.0
    variance[0] = 1e-4
    assert adaptive(Estimate(effect, variance, 4), 0.1).above[0] < 0.5


def test_a_time_series_noise_has_heavier_tails_than_its_model():
    estimate = Estimate(np.array([0.0, 4.5]), np.ones(2))
    z = estimate.effect / likelihood_sd(estimate, real_tails=True)
    assert stats.norm.sf(z[1]) == pytest.approx(stats.t.sf(4.5, 100), rel=0.1)


def test_a_strong_effect_keeps_its_standard_error():
    effect = np.append(np.random.default_rng(0).standard_normal(1000), np.linspace(20, 60, 200))
    posterior = adaptive(Estimate(effect, np.ones(1200), 80), 0.1, SharedNoise(np.zeros((0, 1200), np.float32)))
    assert np.median(posterior.sd[1000:]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("dof", [5, 30, 300])
def test_a_larger_t_is_never_less_sure(dof):
    estimate = Estimate(np.geomspace(0.1, 1e4, 2000), np.ones(2000), dof)
    assert np.all(np.diff(estimate.effect / likelihood_sd(estimate, real_tails=True)) > 0)


def test_doubt_of_the_whole_map_lowers_the_probabilities_and_leaves_the_interval():
    effect = np.linspace(1, 2, 300)
    estimate = Estimate(effect, np.ones(300))
    doubted = adaptive(estimate, 0.1, SharedNoise(np.zeros((0, 300), np.float32), from_time_series=False))
    sure = fit_mixture(effect, np.ones(300), 0.1, detached=True).posterior(effect, np.ones(300), 0.1)
    np.testing.assert_allclose(doubted.above, 0.9 * sure.above)
    np.testing.assert_allclose([doubted.mean, *doubted.interval()], [sure.mean, *sure.interval()])


def test_a_mixtures_interval_matches_numerical_integration():
    prior = Mixture(0.6, np.array([-2.0, 0.5, 4.0]), np.array([0.1, 0.15, 0.15]))
    effect, sd = np.array([-1.0, 0.0, 0.9, 2.0]), np.array([0.3, 0.1, 0.4, 0.4])
    x = np.arange(-20_000, 40_001) * 1e-4
    mass = sum(
        w * stats.uniform.pdf(x, min(0, end), abs(end)) for w, end in zip(prior.weights, prior.ends, strict=True)
    )
    below = np.cumsum((mass * 1e-4 + 0.6 * (x == 0)) * stats.norm.pdf(effect[:, None], x, sd[:, None]), axis=1)
    expected = [x[np.argmax(below >= tail * below[:, -1:], axis=1)] for tail in (0.025, 0.975)]
    np.testing.assert_allclose(prior.posterior(effect, sd, 0.1).interval(), expected, atol=1e-3)


def test_weights_satisfy_the_optimality_conditions():
    rng = np.random.default_rng(0)
    likelihood, counts = stats.norm.pdf(rng.normal(0, 2, (500, 1)), 0, np.geomspace(1, 9, 30)), rng.integers(1, 50, 500)
    weights = mixture_weights(likelihood, counts)
    assert np.max(counts / counts.sum() @ (likelihood / (likelihood @ weights)[:, None])) < 1 + 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_pure_noise_gives_no_finding_and_a_small_strong_cluster_is_kept(seed):
    rng = np.random.default_rng(seed)
    sd = rng.uniform(0.2, 0.6, 100_000)
    effect = sd * rng.standard_normal(len(sd))
    assert adaptive(Estimate(effect, sd**2), 0.1).above.max() < 0.95
    effect[:10] += 9 * sd[:10]
    assert adaptive(Estimate(effect, sd**2), 0.1).above[:10].min() > 0.99


@pytest.mark.parametrize("prior", [adaptive, ard, flat])
def test_log_odds_do_not_saturate(prior):
    effect = np.linspace(-300, 300, 601)
    posterior = prior(Estimate(effect, np.ones(601), 5000), 0.1)
    assert np.isfinite([posterior.log_odds, posterior.mean, posterior.sd]).all()
    assert np.all(np.diff(posterior.log_odds[305:]) > 0)


@pytest.mark.parametrize("threshold", [0, 0.7])
def test_flat_is_the_estimates_own_t(threshold):
    effect = np.linspace(-3, 3, 13)
    posterior = flat(Estimate(effect, np.full(13, 0.25), 6), threshold)
    own = stats.t(6, effect, 0.5)
    np.testing.assert_allclose(posterior.above, own.sf(threshold), atol=1e-5)
    np.testing.assert_allclose(posterior.below, own.cdf(-threshold), atol=1e-5)
    np.testing.assert_allclose(posterior.log_odds, own.logsf(threshold) - own.logcdf(threshold), atol=1e-3)


def test_flat_follows_a_groups_posterior_that_is_not_a_t():
    effects, variances = np.array([2.6, 1.1, 2.9, 1.5, 2.2]), np.array([0.1, 0.3, 0.2, 0.1, 0.4])
    (estimate,) = fit_group(effects[:, None], variances[:, None], np.ones((5, 1)), [[1]], scale=0.7).estimates
    mean, tau = np.meshgrid(np.arange(-10, 14, 0.01) + 0.005, np.arange(0.01, 20, 0.02))
    likelihood = stats.norm.pdf(effects, mean[..., None], np.sqrt(variances + tau[..., None] ** 2)).prod(axis=-1)
    mass = likelihood * stats.halfcauchy.pdf(tau, scale=0.7)
    for threshold in (0.1, 1.2, 2.5):
        assert flat(estimate, threshold).above == pytest.approx(mass[mean > threshold].sum() / mass.sum(), abs=0.015)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_ard_is_the_closed_form_where_the_effect_is_clear(unit):
    posterior = ard(Estimate(np.array([3.0, -3.0]) * unit, np.full(2, unit**2)), 2 * unit, unit=unit)
    kept = 1 - 1 / 3**2
    shrunk = stats.norm(np.array([3, -3]) * kept, np.sqrt(kept))
    np.testing.assert_allclose(posterior.mean / unit, shrunk.mean(), atol=1e-4)
    np.testing.assert_allclose(posterior.sd / unit, shrunk.std(), atol=1e-4)
    np.testing.assert_allclose(posterior.above, shrunk.sf(2), atol=1e-4)
    np.testing.assert_allclose(posterior.below, shrunk.cdf(-2), atol=1e-4)


@pytest.mark.parametrize("dof", [3, 40, 3000])
def test_tails_match_scipy_and_stay_finite(dof):
    t = np.linspace(-25, 25, 101)
    np.testing.assert_allclose(t / t_over_z(t, dof), np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), dof)), atol=1e-4)
    np.testing.assert_allclose(
        f_to_z(t**2 / 4 + 0.1, 3, dof), stats.norm.isf(stats.f.sf(t**2 / 4 + 0.1, 3, dof)), atol=1e-6
    )
    far = np.geomspace(20, 1e6, 400)
    far /= t_over_z(far, dof)
    assert np.isfinite(far).all() and np.all(np.diff(far) > 0)
