"""Priors on noise that voxels share, without any real data."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.glm_accuracy import calibration_error
from bidsbayes.design.response import convolve
from bidsbayes.models.estimates import Estimate, combine
from bidsbayes.models.evidence import clean_evidence, prior_share, weigh_evidence
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.group_noise import Maps, find_group_noise, residuals
from bidsbayes.models.hierarchical import fit_group
from bidsbayes.models.mixture import Mixture
from bidsbayes.models.noise import NoiseModel
from bidsbayes.models.nulls import residual_maps
from bidsbayes.models.priors import adaptive, fdr_cut
from bidsbayes.models.run_prior import chance_part, cleaned, imagined_nulls
from bidsbayes.models.shared_noise import RunNoise, SharedNoise, combine_shared_noise, find_shared_noise
from bidsbayes.models.whole_map import doubt_of, simes_p
from bidsbayes.simulate.signals import block_events

VOLUMES, VOXELS = 120, 4000
DESIGN = np.column_stack([convolve(block_events("a", 240)["a"], 2.0 * np.arange(VOLUMES)), np.ones(VOLUMES)])
WHITE = NoiseModel.white(np.ones(VOLUMES))
LOADINGS = np.random.default_rng(0).normal([[0.7], [0], [0]], 0.35, (3, VOXELS))


def shared_noise(rng, rows=VOLUMES):
    return rng.standard_normal((rows, 3)) @ LOADINGS + rng.standard_normal((rows, VOXELS))


def run(rng, truth=0.0):
    bold = (shared_noise(rng) + DESIGN[:, :1] * truth).astype(np.float32)
    return fit_glm(bold, DESIGN, [[1, 0]], WHITE).estimates[0], find_shared_noise(bold, DESIGN)


def found(posterior):
    return np.maximum(posterior.above, posterior.below) > 0.95


def test_patterns_are_correlations_with_the_leading_residual_directions():
    rng = np.random.default_rng(1)
    courses = rng.choice([-1, 1], (VOLUMES, 3)) * [1, 0, 0] + rng.uniform(-1, 1, (VOLUMES, 3)) * [0, 2, 1]
    bold = courses @ LOADINGS + rng.standard_normal((VOLUMES, VOXELS))  # no volume is loud
    designs, groups = np.stack([DESIGN, np.roll(DESIGN, 3, axis=0)]), np.arange(VOXELS) % 2
    left = np.empty_like(bold)
    for group, design in enumerate(designs):
        left[:, groups == group] = (np.eye(VOLUMES) - design @ np.linalg.pinv(design)) @ bold[:, groups == group]
    _, singular, right = np.linalg.svd(left / np.linalg.norm(left, axis=0), full_matrices=False)
    patterns = find_shared_noise(bold, designs, groups=groups).patterns
    assert patterns.shape == (10, VOXELS)
    np.testing.assert_allclose(np.abs(patterns[:3]), np.abs(singular[:3, None] * right[:3]), atol=1e-4)


def test_loud_volumes_take_up_no_patterns():
    rng = np.random.default_rng(1)
    bold = shared_noise(rng)
    quiet = find_shared_noise(bold, DESIGN).patterns
    bold[::10] += 8 * rng.standard_normal((12, VOXELS))
    patterns = find_shared_noise(bold, DESIGN).patterns
    assert np.linalg.svd(np.corrcoef(quiet[:3], patterns[:3])[:3, 3:], compute_uv=False).min() > 0.85


def test_null_maps_are_empty_only_when_the_noise_is_known_to_be_shared():
    maps = [run(np.random.default_rng(seed)) for seed in range(40)]
    assert sum(found(adaptive(estimate, 0.05)).any() for estimate, _ in maps) >= 8
    assert sum(found(adaptive(estimate, 0.05, shared)).any() for estimate, shared in maps) <= 2


def test_the_prior_is_calibrated_and_keeps_its_findings():
    rng = np.random.default_rng(2)
    truth = np.where(rng.random(VOXELS) < 0.05, rng.uniform(0.4, 1.4, VOXELS), 0)
    posteriors = [adaptive(estimate, 0.05, shared) for estimate, shared in (run(rng, truth) for _ in range(10))]
    passed = np.array([found(posterior) for posterior in posteriors])
    assert np.mean([calibration_error(posterior.above, truth > 0) for posterior in posteriors]) < 0.025
    assert passed[:, truth > 0].mean() > 0.35
    assert passed[:, truth == 0].sum() < 0.03 * passed.sum()


def test_a_cleaned_null_map_is_centred_and_a_large_global_effect_stays():
    for seed in range(4):
        estimate, shared = run(np.random.default_rng(seed))
        z = cleaned(estimate, shared).z
        assert abs(z.mean()) < 0.05 and 0.8 < z.std() < 1.02  # the variance is lowered with caution
    assert cleaned(estimate, shared).variance.mean() < 0.9 * estimate.variance.mean()
    estimate, shared = run(np.random.default_rng(5), 2 * LOADINGS[0])
    assert cleaned(estimate, shared).effect.mean() > 0.6 * estimate.effect.mean()
    assert found(adaptive(estimate, 0.05, shared)).mean() > 0.8


def test_active_voxels_do_not_pass_for_shared_noise():
    estimate, shared = run(np.random.default_rng(6))
    spoiled = estimate.z + 8 * (np.arange(VOXELS) < 0.2 * VOXELS)
    before, after = (chance_part(z, shared, 118).values for z in (estimate.z, spoiled))
    assert np.abs(after - before).mean() < 0.05


def test_independent_noise_costs_nothing():
    rng = np.random.default_rng(7)
    bold = rng.standard_normal((VOLUMES, VOXELS)) + DESIGN[:, :1] * (np.arange(VOXELS) < 400)
    estimate, shared = fit_glm(bold, DESIGN, [[1, 0]], WHITE).estimates[0], find_shared_noise(bold, DESIGN)
    assert imagined_nulls(estimate.z, shared, 118) == 0
    assert found(adaptive(estimate, 0.1, shared)).sum() > 0.95 * found(adaptive(estimate, 0.1)).sum()
    estimate, shared = run(rng)
    assert imagined_nulls(estimate.z, shared, 118) > 30


def test_combined_patterns_follow_the_more_precise_run():
    rng = np.random.default_rng(8)
    patterns = np.linalg.qr(rng.standard_normal((500, 2)))[0].T.astype(np.float32)[:, None]
    estimates = [Estimate(np.zeros(500), np.full(500, variance), 50) for variance in (4.0, 1.0)]
    places = [np.arange(500)] * 2
    runs = [RunNoise(places[i], lambda i=i: patterns[i], lambda i=i: estimates[i].variance) for i in range(2)]
    result = combine_shared_noise(runs, combine(zip(places, estimates, strict=True), 500))
    np.testing.assert_allclose(np.abs(result.patterns), np.sqrt(0.8) * np.abs(patterns[1]), atol=1e-6)


@pytest.mark.parametrize("known", [False, True])
def test_groups_with_shared_noise_and_gaps(known):
    counts = np.zeros(2, int)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        effects, design = shared_noise(rng, 16), np.ones((16, 1))
        effects[:2, :300] = np.nan
        variances = np.full(effects.shape, 0.3) if known else None
        fit = fit_group(effects, variances, design, [[1]])
        shared = find_group_noise(effects, variances, design, fit.tau)
        counts += [found(adaptive(fit.estimates[0], 0.1, noise)).any() for noise in (None, shared)]
    assert counts[0] >= 5 and counts[1] <= 1


def test_a_participants_weight_is_the_precision_of_their_effect():
    maps = Maps(np.array([[1.0], [np.nan], [1.0]]), np.array([[1.0], [1.0], [0.0]]))
    np.testing.assert_allclose(maps.weights(np.array([2.0])), [[0.2], [0], [0]])


def test_null_maps_of_a_group_keep_the_participants_spread():
    effects = 5 + np.random.default_rng(0).standard_normal((4, 10))
    left = residual_maps(Maps(effects), np.ones(10), np.ones((4, 1))).effects
    np.testing.assert_allclose(np.mean(left**2, axis=0), effects.var(axis=0, ddof=1))


def test_a_shift_that_the_patterns_miss_is_put_down_to_chance_too():
    patterns = np.where(np.arange(VOXELS) % 2, 0.9, -0.1).astype(np.float32)[None]
    z = np.random.default_rng(12).standard_normal(VOXELS) + 0.3
    assert (z - chance_part(z, SharedNoise(patterns), 100).values).mean() == pytest.approx(0, abs=0.08)


def test_patterns_that_a_map_lacks_leave_its_variance_alone():
    patterns = np.random.default_rng(13).choice([-0.7, 0.7], (1, VOXELS)).astype(np.float32)
    estimate = Estimate(np.random.default_rng(14).standard_normal(VOXELS), np.ones(VOXELS), 100)
    np.testing.assert_allclose(cleaned(estimate, SharedNoise(patterns)).variance, 1, atol=0.02)


def test_cleaning_leaves_more_variance_the_more_it_took_out():
    patterns = np.random.default_rng(13).choice([-0.7, 0.7], (1, VOXELS)).astype(np.float32)
    small, large = (
        cleaned(Estimate(amount * patterns[0], np.ones(VOXELS), 25), SharedNoise(patterns)) for amount in (1, 2)
    )
    assert large.variance.mean() > 1.05 * small.variance.mean()


def test_a_slight_shift_that_no_pattern_explains_is_not_taken_for_small_effects_everywhere():
    rng = np.random.default_rng(16)
    patterns = rng.choice([-0.7, 0.7], (1, 30_000)).astype(np.float32)
    estimate = Estimate(0.06 + rng.standard_normal(30_000), np.ones(30_000), 200)
    assert adaptive(estimate, 0.1, SharedNoise(patterns)).above.mean() < 0.01


def test_many_large_effects_do_not_imply_as_many_small_ones():
    rng = np.random.default_rng(15)
    truth = np.where(np.arange(VOXELS) < 0.4 * VOXELS, rng.uniform(4, 8, VOXELS), 0)
    estimate = Estimate(truth + rng.standard_normal(VOXELS), np.ones(VOXELS))
    posterior = adaptive(estimate, 0.1, SharedNoise(np.zeros((0, VOXELS), np.float32)))
    assert posterior.above[truth == 0].mean() < 0.03


def test_group_residuals_are_those_of_weighted_least_squares():
    rng = np.random.default_rng(9)
    effects, weights, design = rng.standard_normal((8, 1)), rng.uniform(0.1, 3, (8, 1)), rng.standard_normal((8, 2))
    effects[0], weights[0] = np.nan, 0
    root = np.sqrt(weights[1:])
    expected = effects[1:] - design[1:] @ np.linalg.lstsq(design[1:] * root, effects[1:] * root)[0]
    np.testing.assert_allclose(residuals(effects, weights, design), [[0], *expected], atol=1e-7)


def test_the_prior_odds_of_a_task_ignore_a_shifted_null_map():
    rng = np.random.default_rng(10)
    task = (DESIGN[:, 0] - DESIGN[:, 0].mean()) / DESIGN[:, 0].std()
    course = 0.22 * task + rng.standard_normal(VOLUMES)  # a shared source that happens to follow the task
    bold = np.outer(course, 3 * LOADINGS[0]) + rng.standard_normal((VOLUMES, VOXELS))
    evidence = weigh_evidence(bold, DESIGN, {"task": np.array([1, 0])}, WHITE)
    clean = clean_evidence(evidence, np.array([1]), find_shared_noise(bold, DESIGN))
    assert prior_share(evidence.log_bayes_factor) > 0.03
    assert prior_share(clean.log_bayes_factor, clean.extra_nulls) < 0.003


def test_detached_components_match_numerical_integration():
    prior = Mixture(0.7, np.array([-2.0, 3.0]), np.array([0.1, 0.2]), np.array([0.0, 1.0]))
    x = np.arange(-2, 3, 1e-4) + 5e-5
    mass = (0.1 * stats.uniform.pdf(x, -2, 2) + 0.2 * stats.uniform.pdf(x, 1, 2)) * 1e-4 * stats.norm.pdf(0.8, x, 0.5)
    total = mass.sum() + 0.7 * stats.norm.pdf(0.8, 0, 0.5)
    posterior = prior.posterior(np.array([0.8]), np.array([0.5]), 0.1)
    summary = np.concatenate([posterior.mean, posterior.above, posterior.below])
    np.testing.assert_allclose(summary, [mass @ x, mass @ (x > 0.1), mass @ (x < -0.1)] / total, atol=1e-5)


def test_a_map_in_which_nothing_stands_out_stays_under_the_cut():
    z = np.random.default_rng(11).uniform(1, 2, 300) * np.linspace(0.2, 1, 300)
    assert simes_p(z) == pytest.approx(stats.false_discovery_control(2 * stats.norm.sf(z)).min())
    for most in (1e-9, 0.01, 0.04, 0.9):
        assert simes_p(z, at_most=most) == min(simes_p(z), most)
    assert doubt_of(z) == 0.1 and doubt_of(np.append(z, 5)) == 0
    posterior = adaptive(Estimate(z, np.ones(300), 100), 0.01, SharedNoise(np.zeros((1, 300), np.float32)))
    assert 0.85 < posterior.above.max() <= 0.9
    np.testing.assert_allclose(posterior.log_odds, np.log(posterior.above / (1 - posterior.above)), atol=1e-9)


@given(st.lists(st.floats(0, 1, width=32), min_size=1, max_size=40, unique=True), st.floats(0.001, 0.4))
def test_the_fdr_cut_admits_as_many_voxels_as_the_rate_allows(values, rate):
    probability = np.array(values)
    chosen = probability > fdr_cut(probability, rate)
    assert np.all(probability[chosen] > 0.5)
    assert np.sum(1 - probability[chosen]) <= rate * chosen.sum() + 1e-12
    best_left = probability[~chosen].max(initial=0)
    assert best_left <= 0.5 or np.mean(1 - np.append(probability[chosen], best_left)) > rate - 1e-12
