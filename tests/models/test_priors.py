import numpy as np
import pytest
from scipy import stats

from bidsbayes.models.estimates import Estimate
from bidsbayes.models.mixture import Mixture, mixture_weights
from bidsbayes.models.numerics.tails import f_to_z, t_over_z
from bidsbayes.models.priors import PRIORS, adaptive, ard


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
    np.testing.assert_allclose(prior.posterior(effect, sd, 0.1), expected, atol=1e-5)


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


@pytest.mark.parametrize("prior", PRIORS.values())
def test_log_odds_do_not_saturate(prior):
    effect = np.linspace(-300, 300, 601)
    posterior = prior(Estimate(effect, np.ones(601), 5000), 0.1)
    assert np.isfinite([posterior.log_odds, posterior.mean, posterior.sd]).all()
    assert np.all(np.diff(posterior.log_odds[305:]) > 0)


def test_ard_is_the_closed_form_where_the_effect_is_clear():
    assert ard(Estimate(np.array([3.0]), np.ones(1)), 0.1).mean == pytest.approx(3 - 1 / 3, abs=1e-4)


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
