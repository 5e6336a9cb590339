import numpy as np
import pytest
from scipy import special, stats

from bidsbayes.models.hierarchical import fit_group, tau_scale
from bidsbayes.models.prevalence import model_share
from bidsbayes.models.priors import adaptive


def simulate(people, tau, voxels=20_000, seed=0):
    rng = np.random.default_rng(seed)
    truth = np.where(rng.random(voxels) < 0.12, rng.uniform(0.2, 1.2, voxels), 0)
    variances = rng.uniform(0.15, 0.5, (people, 1)) ** 2 * rng.uniform(0.5, 2, voxels)
    return rng.normal(truth, np.sqrt(variances + tau**2)), variances, truth


@pytest.mark.parametrize("people", [5, 12, 300])
@pytest.mark.parametrize("tau", [0, 0.3, 5])
def test_quadrature_matches_a_dense_integral(people, tau):
    effects, variances, _ = simulate(people, tau, 12)
    effects[:, :3] += 3
    effects[0, 5] = np.nan
    design = np.column_stack([np.ones(people), np.linspace(-1, 1, people)])
    fit = fit_group(effects, variances, design, np.eye(2), scale=0.4)
    taus = np.geomspace(1e-6, 1e6, 4000)
    for n in range(12):
        has = np.isfinite(effects[:, n])
        y, x, w = effects[has, n], design[has], 1 / (variances[has, n] + taus[:, None] ** 2)
        inverse = np.linalg.inv(np.tensordot(w, x[:, :, None] * x[:, None], 1))
        g = np.einsum("tij,tj->ti", inverse, w * y @ x)
        log_p = (np.log(w).sum(axis=1) + np.linalg.slogdet(inverse)[1] - np.sum(w * (y - g @ x.T) ** 2, axis=1)) / 2
        log_p = special.log_softmax(log_p + stats.halfcauchy.logpdf(taus, scale=0.4) + np.log(taus))
        p = np.exp(log_p)
        assert fit.tau[n] == pytest.approx(p @ taus, rel=0.05, abs=0.005)
        for k, estimate in enumerate(fit.estimates):
            mean = p @ g[:, k]
            sd = np.sqrt(p @ (inverse[:, k, k] + (g[:, k] - mean) ** 2))
            tail = special.logsumexp(log_p + stats.norm.logsf(np.sign(mean) * g[:, k] / np.sqrt(inverse[:, k, k])))
            assert estimate.effect[n] == pytest.approx(mean, abs=0.002 * sd)
            assert np.sqrt(estimate.variance[n]) == pytest.approx(sd, rel=0.005)
            assert estimate.z[n] == pytest.approx(-np.sign(mean) * special.ndtri_exp(tail), abs=0.01)


@pytest.mark.parametrize("student", [False, True])
@pytest.mark.parametrize("people", [5, 12, 40])
@pytest.mark.parametrize("tau", [0, 0.3, 1])
def test_false_positives(people, tau, student):
    effects, variances, truth = simulate(people, tau)
    (estimate,) = fit_group(effects, variances, np.ones((people, 1)), [[1]], student=student).estimates
    rate = np.mean(estimate.z[truth == 0] > 1.645)
    found = adaptive(estimate, 0.1).above > 0.95
    least, most = (1.6, 3.7) if tau == 0 else (3.8, 6.1)  # as docs/group.md gives them
    assert least <= round(100 * rate, 1) <= most
    assert np.sum(truth[found] == 0) <= 0.05 * found.sum()


def test_taus_scale_is_the_typical_tau_but_at_least_the_typical_standard_error():
    variances = np.full((40, 500), 0.09)
    noise = np.random.default_rng(0).standard_normal(variances.shape)
    design = np.ones((40, 1))
    assert tau_scale(0.3 * noise, variances, design) == pytest.approx(0.3)
    assert tau_scale(0.5 * noise, variances, design) == pytest.approx(0.4, rel=0.04)


def test_without_variances_it_is_the_t_test():
    effects, _, _ = simulate(6, 0.3, 30)
    effects[0, :10] = np.nan
    fit = fit_group(effects, None, np.ones((6, 1)), [[1]])
    p = stats.ttest_1samp(effects, 0, nan_policy="omit", alternative="greater").pvalue
    np.testing.assert_allclose(fit.estimates[0].z, stats.norm.isf(p), atol=1e-4)
    np.testing.assert_allclose(fit.tau, np.nanstd(effects, axis=0, ddof=1))


def test_student_is_not_liberal_when_the_random_effect_is_normal():
    effects = np.random.default_rng(0).standard_normal((20, 20_000))
    (estimate,) = fit_group(effects, None, np.ones((20, 1)), [[1]], student=True).estimates
    assert 0.07 < np.mean(np.abs(estimate.z) > 1.645) < 0.1


@pytest.mark.parametrize("known", [True, False])
def test_student_keeps_the_effect_that_an_outlier_hides(known):
    effects, variances, _ = simulate(20, 0.2, 500)
    effects += 0.6
    effects[0] = -15
    z = [fit_group(effects, variances if known else None, np.ones((20, 1)), [[1]], student=s) for s in (False, True)]
    assert np.median(z[0].estimates[0].z) < 1 and np.median(z[1].estimates[0].z) > 3.5
    assert z[1].sums[1, 0] < 0.05 * z[1].sums[1, 1:].min()


@pytest.mark.parametrize("known", [True, False])
def test_joint_tests_keep_their_level(known):
    effects, variances, _ = simulate(18, 1)
    design = np.column_stack([np.ones(18), np.random.default_rng(0).standard_normal((18, 2))])
    (estimate,) = fit_group(effects, variances if known else None, design, [np.eye(3)[1:]]).estimates
    assert 0.035 < np.mean(estimate.z > 1.645) < 0.065


def test_a_joint_test_takes_the_scale_of_a_t_and_not_its_variance():
    effects = np.random.default_rng(0).standard_normal((8, 10))
    design = np.column_stack([np.ones(8), np.tile([1, -1], 4)])
    *singles, joint = fit_group(effects, np.full((8, 10), 0.1), design, [[1, 0], [0, 1], np.eye(2)]).estimates
    squares = np.mean([single.effect**2 / single.variance for single in singles], axis=0)
    np.testing.assert_allclose(joint.f, squares * stats.t.var(8 - 2))


def test_model_share_matches_plain_variational_updates():
    factors = np.random.default_rng(0).normal(0.5, 4, (15, 40))
    factors[:5, :10] = np.nan
    total, alpha = 2 + np.isfinite(factors).sum(axis=0), np.ones(40)
    for _ in range(500):
        alpha = 1 + np.nansum(special.expit(factors + special.digamma(alpha) - special.digamma(total - alpha)), axis=0)
    np.testing.assert_allclose(model_share(factors), alpha / total, atol=1e-3)
