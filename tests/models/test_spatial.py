"""The spatial prior: its kernels against dense numpy, and the whole against simulated truth."""

from dataclasses import astuple, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.estimates import Estimate
from bidsbayes.models.priors import adaptive
from bidsbayes.models.shared_noise import RunNoise
from bidsbayes.models.spatial import diffusion, learning, normals, summary, surroundings
from bidsbayes.models.spatial.draws import combine_draws, group_draws, packed, run_draws, unit_rows
from bidsbayes.models.spatial.prior import spatial
from bidsbayes.parallel import threads
from bidsbayes.space.neighbours import lattice_neighbours

SHAPE = (24, 24, 14)
INDICES = np.argwhere(np.ones(SHAPE))
NEIGHBOURS = lattice_neighbours(INDICES)


def smooth_noise(rng, count, width=0.8):
    noise = ndimage.gaussian_filter(rng.standard_normal((count, *SHAPE)), (0, width, width, width), mode="wrap")
    return noise.reshape(count, -1) / noise.std()


def blobs(height=3.0):
    centres = [(5, 5, 4), (17, 7, 9), (8, 17, 8), (18, 18, 4)]
    return height * np.any([np.linalg.norm(INDICES - centre, axis=1) < 3.3 for centre in centres], axis=0)


def noisy_map(truth, seed=0):
    noise = smooth_noise(np.random.default_rng(seed), 33)
    return Estimate(truth + noise[0], np.ones(len(truth)), 200), unit_rows(noise[1:].T)


def found_and_wrong(posterior, truth):
    passed = posterior.above > 0.95
    return passed[truth > 0].mean(), np.mean(truth[passed | (posterior.below > 0.95)] == 0)


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((40, 4, 6))
    observed = normals.Observed(3 * rng.standard_normal((4, 40)), np.einsum("nak,nbk->abn", roots, roots) / 6)
    start = learning.starting_mixture(12.0, 20.0)
    return observed.subset(slice(None)), start.components, rng.dirichlet(np.ones(start.weights.size)).reshape(-1, 2)


def dense_terms(observed, components, voxel):
    """For each component and sign: the log density, g and Q, and the mean and variance of the voxel's own effect."""
    for j, (mean, covariance, factor) in enumerate(zip(*components, strict=True)):
        total = factor * observed.noise[..., voxel] + covariance
        q = np.linalg.inv(total)
        for side, sign in enumerate((1, -1)):
            x = sign * observed.values[:, voxel]
            g = q @ (x - mean)
            own = sign * (mean + covariance @ g)[0], (covariance - covariance @ q @ covariance)[0, 0]
            yield j, side, stats.multivariate_normal.logpdf(x, mean, total), g, q, *own


def test_the_posterior_matches_dense_numpy(problem):
    observed, components, weights = problem
    rng = np.random.default_rng(1)
    extra = summary.Unresolved(0.3, rng.normal(0, 0.2, 40), rng.uniform(0, 0.1, 40), rng.random(len(weights)) < 0.7)
    got = summary.summarise(observed, learning.Mixture(components, weights), extra, np.full(40, 0.3))
    for voxel in range(0, 40, 3):
        terms = list(dense_terms(observed, components, voxel))
        shares = np.array([weights[j, side] * np.exp(log) for j, side, log, *_ in terms])
        shares /= shares.sum()
        means, variances = np.array([term[-2:] for term in terms]).T
        noise = np.repeat(components.noise_factors, 2) * observed.noise[0, 0, voxel]
        unresolved = 0.3 * observed.noise[0, 0, voxel]
        kept = unresolved / (unresolved + noise)
        has_pattern = np.repeat(extra.has_pattern, 2)
        means += kept * (observed.values[0, voxel] - means) + has_pattern * extra.mean[voxel]
        sds = np.sqrt((1 - kept) ** 2 * variances + kept * noise + has_pattern * extra.variance[voxel])
        above, rest = (shares @ tail(0.3, means, sds) for tail in (stats.norm.sf, stats.norm.cdf))
        mean = shares @ means
        wanted = [mean, np.sqrt(shares @ (sds**2 + means**2) - mean**2), above]
        wanted += [shares @ stats.norm.cdf(-0.3, means, sds), np.log(above / rest)]
        np.testing.assert_allclose([values[voxel] for values in astuple(got)[:5]], wanted, atol=2e-4, rtol=1e-3)
        tails = stats.norm.cdf(got.interval(np.array([voxel])), means, sds) @ shares
        np.testing.assert_allclose(tails, [0.025, 0.975], atol=5e-4)


@pytest.mark.parametrize("edge", [1, 2, 4])
def test_strong_effects_on_islands_of_the_mask_are_found(edge):
    on_islands = (INDICES[:, 0] > 16) & np.all(INDICES % (edge + 1) < edge, axis=1) & (INDICES[:, 1] < 10)
    kept = (INDICES[:, 0] < 15) | on_islands
    noise = np.random.default_rng(2).standard_normal((33, kept.sum()))
    estimate = Estimate(6 * on_islands[kept] + noise[0], np.ones(kept.sum()), 200)
    posterior = spatial(estimate, 0.1, unit_rows(noise[1:].T), lattice_neighbours(INDICES[kept]))
    assert np.mean(posterior.above[on_islands[kept]] > 0.95) > 0.9


def test_the_scores_match_dense_numpy(problem):
    observed, components, weights = problem
    shares = np.random.default_rng(1).random((*weights.shape, 40))
    first, second = np.zeros_like(components.means), np.zeros_like(components.covariances)
    for voxel in range(40):
        for j, side, _, g, q, *_ in dense_terms(observed, components, voxel):
            first[j] += shares[j, side, voxel] * g
            second[j] += shares[j, side, voxel] * (np.outer(g, g) - q)
    got = normals.scores(observed, components, shares)
    np.testing.assert_allclose(got.first, first, atol=1e-8)
    np.testing.assert_allclose(got.second, second, atol=1e-8)


def test_deconvolution_recovers_a_normal_behind_its_noise():
    rng = np.random.default_rng(0)
    mean, covariance = np.array([3.0, 2, 1, 0]), 0.5 * np.eye(4) + 0.5
    values = rng.multivariate_normal(mean, covariance + np.eye(4), 20_000).T
    observed = normals.Observed(values, np.repeat(np.eye(4)[..., None], 20_000, axis=2)).subset(slice(None))
    now = start = normals.Components(np.ones((1, 4)), np.eye(4)[None], np.ones(1))
    shares = np.array([[np.ones(20_000), np.zeros(20_000)]])
    for _ in range(30):
        now = learning.moved(now, start, normals.scores(observed, now, shares), np.array([20_000.0]))
    np.testing.assert_allclose(now.means[0], mean, atol=0.05)
    np.testing.assert_allclose(now.covariances[0], covariance, atol=0.06)


@given(st.integers(0, 10**6))
def test_neighbours_share_a_face(seed):
    rng = np.random.default_rng(seed)
    indices = rng.permutation(np.argwhere(np.ones((4, 3, 2))))[: rng.integers(1, 25)]
    touching = np.abs(indices[:, None] - indices).sum(axis=2) == 1
    for row, wanted in zip(lattice_neighbours(indices), touching, strict=True):
        assert sorted(row[row >= 0]) == list(np.flatnonzero(wanted))


def test_means_and_their_noise_match_dense_diffusion():
    rng = np.random.default_rng(0)
    indices = np.argwhere(rng.random((6, 5, 4)) < 0.6)
    neighbours, identity = lattice_neighbours(indices), np.eye(len(indices))
    touching = np.abs(indices[:, None] - indices).sum(axis=2) == 1
    first, step = (both / both.sum(axis=1, keepdims=True) for both in (touching + 1e-3 * identity, touching + identity))
    power = np.linalg.matrix_power
    operators = np.array([identity, first, power(step, 2) @ first, power(step, 9) @ first])
    draws = unit_rows(rng.standard_normal((len(indices), 11)))
    scales = diffusion.at_scales(diffusion.in_lanes(draws[:, :8]), neighbours)
    np.testing.assert_allclose(scales, operators @ draws[:, :8], atol=1e-6)
    covariance = np.einsum("and,bnd->abn", operators @ draws, operators @ draws) @ power(step, 3).T
    got = diffusion.pooled(diffusion.noise_products(draws, neighbours), neighbours, 3)
    np.testing.assert_allclose(got, covariance, atol=1e-6)


def test_the_sample_stands_for_all_voxels_and_keeps_the_unusual_ones():
    lengths = np.append(np.random.default_rng(0).chisquare(4, 50_000), np.full(20, 100))
    chosen, counts = learning.weighted_sample(lengths, 5000)
    assert counts.sum() == pytest.approx(len(lengths), rel=0.03)
    assert np.sum(chosen >= 50_000) == 20


def test_a_runs_draws_have_the_correlation_of_its_contrasts_band():
    """Pairs of voxels share their slow noise and not their fast noise."""
    rng, times = np.random.default_rng(0), np.arange(300)
    slow = ndimage.gaussian_filter1d(rng.standard_normal((300, 200)), 4, axis=0)
    bold = 100 + 4 * np.hstack([slow, slow]) + rng.standard_normal((300, 400))
    for period, least, most in ((50, 0.8, 1), (2.5, -0.1, 0.15)):
        draws = run_draws(bold, np.column_stack([np.sin(2 * np.pi * times / period), np.ones(300)]), [1, 0])
        assert least < np.mean(np.sum(draws[:200] * draws[200:], axis=1)) < most
        np.testing.assert_allclose(unit_rows(packed(draws)), draws, atol=0.01)


def test_combined_draws_weigh_runs_by_precision():
    rng, everywhere = np.random.default_rng(0), np.arange(2000)
    alike = unit_rows(np.repeat(rng.standard_normal((1000, 32)), 2, axis=0))
    unlike = unit_rows(rng.standard_normal((2000, 32)))
    runs = [RunNoise(everywhere, None, np.full(2000, v).view, d.view) for d, v in ((alike, 1.0), (unlike, 3.0))]
    draws = combine_draws(runs, 2000)
    assert np.mean(np.sum(draws[::2] * draws[1::2], axis=1)) == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize("people", [20, 80])
def test_a_groups_draws_have_the_correlation_of_its_residuals_and_none_of_its_effect(people):
    rng = np.random.default_rng(0)
    effects = 9 + np.repeat(rng.standard_normal((people, 500)), 2, axis=1) + rng.standard_normal((people, 1000))
    draws = group_draws(effects, None, np.ones((people, 1)), np.ones(1000))
    assert draws.shape == (1000, min(people - 1, 32))
    assert np.mean(np.sum(draws[::2] * draws[1::2], axis=1)) == pytest.approx(0.5, abs=0.04)


def test_it_finds_more_than_the_adaptive_prior_and_keeps_heights():
    truth = blobs()
    estimate, draws = noisy_map(truth)
    posterior = spatial(estimate, 0.1, draws, NEIGHBOURS)
    found, wrong = found_and_wrong(posterior, truth)
    assert found > 1.5 * found_and_wrong(adaptive(estimate, 0.1), truth)[0]
    assert wrong < 0.02
    assert posterior.mean[truth > 0].mean() == pytest.approx(3, abs=0.6)
    mirrored = spatial(
        replace(estimate, effect=-50 * estimate.effect, variance=2500 * estimate.variance), 5, draws, NEIGHBOURS
    )
    np.testing.assert_allclose(mirrored.below, posterior.above, atol=0.02)


def test_smooth_noise_is_taken_for_effects_only_when_its_draws_are_wrong():
    truth = blobs()
    noise = smooth_noise(np.random.default_rng(1), 33, width=1.5)
    estimate = Estimate(truth + noise[0], np.ones(len(truth)), 200)
    white = np.random.default_rng(2).standard_normal((len(truth), 32))
    assert found_and_wrong(spatial(estimate, 0.1, noise[1:].T, NEIGHBOURS), truth)[1] < 0.03
    assert found_and_wrong(spatial(estimate, 0.1, white, NEIGHBOURS), truth)[1] > 0.2


def test_a_shift_of_the_whole_map_is_measured_beside_dense_effects():
    rng = np.random.default_rng(0)
    z = 0.8 * rng.standard_normal(3000) + 0.6 * 1.5 + (rng.random(3000) < 0.4) * rng.uniform(1, 5, 3000)
    assert surroundings.amount_of(np.full(3000, 0.6), z) == pytest.approx(1.5, abs=0.25)


def test_log_odds_keep_rising_with_the_effect():
    truth = blobs()
    peaks = [3000, 3600, 4200, 4800]
    truth[peaks] = 15, 30, 60, 120
    estimate, draws = noisy_map(truth)
    log_odds = spatial(replace(estimate, dof=np.inf), 0.1, draws, NEIGHBOURS).log_odds
    assert np.isfinite(log_odds).all()
    assert log_odds[peaks[0]] > 14
    assert np.all(np.diff(log_odds[peaks]) > 0)


def test_maps_do_not_depend_on_the_threads():
    estimate, draws = noisy_map(blobs())
    alone = spatial(estimate, 0.1, draws, NEIGHBOURS)
    with threads(3):
        together = spatial(estimate, 0.1, draws, NEIGHBOURS)
    np.testing.assert_equal(astuple(together)[:5], astuple(alone)[:5])


def test_what_it_cannot_take_is_refused():
    estimate, draws = noisy_map(blobs())
    with pytest.raises(DataError, match="degrees of freedom"):
        spatial(replace(estimate, dof=7), 0.1, draws, NEIGHBOURS)
    with pytest.raises(DataError, match="voxels"):
        spatial(
            Estimate(estimate.effect[:99], estimate.variance[:99]), 0.1, draws[:99], lattice_neighbours(INDICES[:99])
        )
    with pytest.raises(UsageError, match="neighbours"):
        spatial(estimate, 0.1, draws, NEIGHBOURS + 1)
    with pytest.raises(UsageError, match="draws"):
        spatial(estimate, 0.1, draws.T, NEIGHBOURS)


def test_a_groups_draws_make_it_allow_for_small_effects_everywhere():
    effects = smooth_noise(np.random.default_rng(3), 20)
    estimate = Estimate(effects.mean(axis=0), effects.var(axis=0, ddof=1) / 20, 19)
    draws = group_draws(effects, None, np.ones((20, 1)), np.ones(len(INDICES)))
    of_group, of_run = (spatial(estimate, 0.1, own, NEIGHBOURS) for own in (draws, np.asarray(draws)))
    assert np.median(of_group.sd) > 5 * np.median(of_run.sd)
