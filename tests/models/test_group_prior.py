"""The group's adaptive prior and the test of its whole map, against plain numpy and simulated truth."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from benchmarks.classical import cluster_statistics
from benchmarks.glm_accuracy import calibration_error
from bidsbayes.models import group_prior
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.group_noise import find_group_noise
from bidsbayes.models.hierarchical import fit_group
from bidsbayes.models.likelihood import Likelihood
from bidsbayes.models.priors import adaptive
from bidsbayes.models.staircase import Measured, Staircases, summarise
from bidsbayes.models.whole_map import MOST_DOUBT, doubt_of_group
from bidsbayes.space.neighbours import lattice_neighbours

VOXELS = 2000
LOADINGS = np.random.default_rng(0).normal([[0.7], [0], [0]], 0.3, (3, VOXELS))


def shared_noise(rng, participants):
    return rng.standard_normal((participants, 3)) @ LOADINGS + rng.standard_normal((participants, VOXELS))


def fitted(effects, variances=None, design=None, student=False):
    """The first term's estimate and noise."""
    design = np.ones((len(effects), 1)) if design is None else design
    fit = fit_group(effects, variances, design, [np.eye(design.shape[1])[0]], student=student)
    return fit.estimates[0], find_group_noise(effects, variances, design, fit.tau, student=student)


def posterior_of(effects, *given, **named):
    estimate, noise = fitted(effects, *given, **named)
    return adaptive(estimate, 0.1, noise)


def covered(posterior, truth):
    lower, upper = posterior.interval()
    return (lower <= truth) & (truth <= upper)


@pytest.mark.parametrize("dof", [3, 25])
def test_a_staircases_posterior_matches_numerical_integration(dof):
    edges = np.array([-6, -1, -0.2, 0.2, 2, 9.0])
    densities = np.array([[0.01, 0.1, 1.5, 0.1, 0.01], [0.002, 0.05, 0.5, 0.3, 0.03]])
    prior = Staircases(edges, densities, np.array([-0.5, 1.0]), np.array([1.0, 1.2]), np.array([0.3, 0.7]))
    seen = Measured(np.array([-3.0, 0.1, 2.5, 7.0]), np.array([1, 0.5, 1, 0.8]), np.linspace(0, 1, 4), np.full(4, 0.4))
    x = np.arange(-6, 9, 2e-4) + 1e-4
    posterior = 0
    for density, offset, widening, weight in zip(*prior[1:], strict=True):
        likelihood = stats.t.pdf(x, dof, (seen.value - offset * seen.loading)[:, None], widening * seen.sd[:, None])
        joint = density[np.searchsorted(edges, x) - 1] * likelihood
        posterior += weight * joint / joint.sum(axis=1, keepdims=True)
    mean = posterior @ x
    ends = [x[np.argmax(posterior.cumsum(axis=1) >= tail, axis=1)] for tail in (0.025, 0.975)]
    sides = [posterior @ side for side in (x > 0.4, np.abs(x) <= 0.4, x < -0.4)]
    expected = [mean, np.sqrt(posterior @ x**2 - mean**2), *ends, *sides]
    np.testing.assert_allclose(summarise(seen, prior, dof), expected, atol=2e-3)


@given(st.floats(-50, 50), st.floats(0.01, 10), st.sampled_from([1, 4, 30, 1000]))
def test_the_bound_is_the_size_within_which_the_effect_lies_with_probability_095(effect, sd, dof):
    likelihood = Likelihood.of(Estimate(np.array([effect]), np.array([sd**2]), dof))
    (bound,) = likelihood.bound()
    own = stats.t(dof, effect, sd)
    assert own.cdf(bound) - own.cdf(-bound) == pytest.approx(0.95, abs=1e-3)
    assert likelihood.within(bound) == pytest.approx(0.95, abs=1e-3)


def test_no_power_gives_no_evidence_of_absence():
    estimate, _ = fitted(shared_noise(np.random.default_rng(1), 12))
    assert Likelihood.of(estimate).within(0.1).max() < 0.95


def test_the_loadings_are_the_correlations_with_the_global_signal():
    effects = shared_noise(np.random.default_rng(2), 15)
    left = effects - effects.mean(axis=0)
    left /= np.linalg.norm(left, axis=0)
    signal = left.mean(axis=1) / np.linalg.norm(left.mean(axis=1))
    np.testing.assert_allclose(fitted(effects)[1].global_signal().loadings, signal @ left, atol=1e-4)


def test_copies_of_a_voxel_count_as_one_effective_voxel():
    rng = np.random.default_rng(3)
    effects = np.repeat(rng.standard_normal((40, 100)), 20, axis=1)
    assert fitted(effects)[1].global_signal().effective_voxels == pytest.approx(100, rel=0.15)
    assert fitted(rng.standard_normal((40, VOXELS)))[1].global_signal().effective_voxels > 0.7 * VOXELS


def test_a_shift_of_the_global_signal_is_taken_for_chance():
    rng = np.random.default_rng(4)
    noise = shared_noise(rng, 20)
    noise -= np.outer(np.ones(20), np.linalg.lstsq(LOADINGS.T, noise.mean(axis=0))[0] @ LOADINGS)
    estimate, shared = fitted(noise + LOADINGS[0] * 1.5 / np.sqrt(20))
    assert adaptive(estimate, 0.1, shared).mean.mean() < 0.6 * estimate.effect.mean()


@pytest.mark.parametrize("kind", ["plain", "variances and gaps", "student", "covariate"])
def test_intervals_cover_widespread_effects_and_few_findings_are_wrong(kind):
    rng = np.random.default_rng(5)
    covers, wrong = [], []
    for _ in range(12):
        truth = 0.6 * rng.standard_normal(VOXELS)
        effects, variances, design = shared_noise(rng, 16), None, np.ones((16, 1))
        if kind == "variances and gaps":
            variances = rng.uniform(0.05, 1, (16, 1)) * np.ones(VOXELS)
            effects += np.sqrt(variances) * rng.standard_normal(effects.shape)
            effects[:3, :500] = np.nan
        if kind == "covariate":
            design = np.column_stack([stats.zscore(rng.standard_normal(16)), design])
        posterior = posterior_of(effects + design[:, :1] * truth, variances, design, student=kind == "student")
        covers.append(covered(posterior, truth))
        wrong += [truth[posterior.above > 0.95] <= 0.1, truth[posterior.below > 0.95] >= -0.1]
    assert 0.92 <= np.mean(covers) <= 0.985
    assert len(np.concatenate(wrong)) > 300 and np.concatenate(wrong).mean() <= 0.05


@pytest.mark.parametrize("lacking", [slice(1200), slice(1200, None)])
def test_each_voxels_interval_has_its_own_degrees_of_freedom(lacking):
    rng = np.random.default_rng(12)
    truth = rng.uniform(3, 8, VOXELS) * (np.arange(VOXELS) % 2)
    effects = truth + rng.standard_normal((20, VOXELS))
    effects[:10, lacking] = np.nan
    covers = covered(posterior_of(effects), truth)[1::2]
    assert 0.9 < covers[:600].mean() < 0.99
    assert 0.9 < covers[600:].mean() < 0.99


def test_with_independent_noise_the_probabilities_are_calibrated():
    rng = np.random.default_rng(6)
    truth = np.where(rng.random(30_000) < 0.1, rng.uniform(0.3, 1.5, 30_000), 0)
    assert calibration_error(posterior_of(truth + rng.standard_normal((20, 30_000))).above, truth > 0.1) < 0.035


def test_a_larger_group_leans_less_toward_no_effect():
    effects = shared_noise(np.random.default_rng(13), 40) + 0.5 * (np.arange(VOXELS) < 300)
    estimate, noise = fitted(effects)
    signal = noise.global_signal()
    own, cautious = (
        group_prior.posterior_over_offsets(estimate, 0.1, given) for given in (signal, replace(signal, null_count=3))
    )
    assert np.sum(own.above > 0.95) > np.sum(cautious.above > 0.95)


def test_a_few_loud_participants_do_not_widen_no_effect_into_findings():
    estimate = Estimate(stats.t.ppf(np.linspace(0.001, 0.999, VOXELS), 11), np.ones(VOXELS), 11)
    signal = group_prior.GlobalSignal(np.zeros(VOXELS), 11, effective_voxels=5)
    assert group_prior.posterior_over_offsets(estimate, 0.35, signal).above.max() < 0.95


@pytest.mark.parametrize("participants", [2, 3, 5, 6])
def test_a_small_group_runs_and_its_intervals_cover(participants):
    rng = np.random.default_rng(7)
    truth = rng.standard_normal(VOXELS)
    posteriors = [posterior_of(truth + shared_noise(rng, participants)) for _ in range(8)]
    assert all(np.isfinite([own.mean, own.sd, own.log_odds]).all() for own in posteriors)
    assert np.mean([covered(own, truth) for own in posteriors]) > 0.85


def test_the_test_of_the_whole_map_holds_its_level_over_all_sign_flips():
    effects = shared_noise(np.random.default_rng(8), 8)[:, :300]
    flips = [np.array([1, *signs])[:, None] for signs in itertools.product([1, -1], repeat=7)]
    passed = [doubt_of_group(*fitted(signs * effects)) < 0.05 for signs in flips]
    assert 1 <= sum(passed) <= 0.05 * len(flips)


@pytest.mark.parametrize(("share", "size"), [(0.01, 2.5), (0.3, 0.6), (1.0, 1.0)])
def test_the_test_of_the_whole_map_sees_focal_broad_and_global_effects(share, size):
    noise = shared_noise(np.random.default_rng(9), 16)
    assert doubt_of_group(*fitted(noise)) == MOST_DOUBT
    assert doubt_of_group(*fitted(noise + size * (np.arange(VOXELS) < share * VOXELS))) == 0


def test_a_variance_of_almost_zero_makes_no_effect():
    effects = 0.5 * np.random.default_rng(10).standard_normal((16, 500))
    variances = np.full(effects.shape, 0.15)
    variances[0] = 1e-30
    assert np.abs(fitted(effects, variances)[0].z).max() < 4.5


def test_the_peers_tfce_is_the_sum_over_thresholds():
    t = 8 * ndimage.gaussian_filter(np.random.default_rng(11).standard_normal((8, 7, 6)), 1)
    expected = np.zeros_like(t)
    for sign, height in itertools.product((1, -1), np.arange(0.0025, np.abs(t).max(), 0.005)):
        labels, _ = ndimage.label(sign * t > height)
        expected += (labels > 0) * np.sqrt(np.bincount(labels.ravel())[labels]) * height**2 * 0.005
    enhanced, _ = cluster_statistics(t.ravel(), lattice_neighbours(np.argwhere(np.ones(t.shape))), 1.0)
    np.testing.assert_allclose(enhanced, expected.ravel(), rtol=0.03, atol=0.01)
