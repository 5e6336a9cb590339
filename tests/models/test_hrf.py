import numpy as np
import pytest
from scipy import linalg, signal, stats

from benchmarks.hrf_speed import CANONICAL, numpy_chain, region
from bidsbayes.models.hrf import Statistics, fit_regional_hrf, smoothness
from bidsbayes.models.numerics.convergence import effective_size, split_rhat
from bidsbayes.models.shapes import timing


def stimuli_of(rng, volumes=100, lags=24):
    onsets = np.cumsum(rng.integers(2, 6, volumes))
    onsets = onsets[onsets < volumes]
    trains = np.zeros((2, volumes))
    trains[rng.permutation(len(onsets)) % 2, onsets] = 1
    return np.stack([linalg.toeplitz(train, np.zeros(lags + 1))[:, 1:] for train in trains], axis=1)


def test_the_papers_simulation():
    found, whiten = [], np.linalg.inv(np.linalg.cholesky(linalg.toeplitz(0.9 ** np.arange(100)) / 0.19))
    for seed in range(25):
        rng = np.random.default_rng(seed)
        stimuli, levels = stimuli_of(rng), rng.normal([[2] * 7 + [8] * 3, [10] * 10], 0.1**0.5)
        bold = whiten @ (stimuli @ CANONICAL) @ levels + rng.normal(0, 0.3**0.5, (100, 10))
        fit = fit_regional_hrf(Statistics.of(bold, np.tensordot(whiten, stimuli, 1)), CANONICAL, rng=rng)
        shapes, unit = fit.shapes.reshape(-1, 24), CANONICAL / np.linalg.norm(CANONICAL)
        low, high = np.percentile(shapes, [2.5, 97.5], axis=0)
        errors = (
            np.corrcoef(shapes.mean(axis=0), unit)[0, 1],
            np.linalg.norm(fit.mean - levels) / np.linalg.norm(levels),
        )
        found.append(
            [
                *errors,
                fit.rhat,
                fit.ess,
                np.mean((low < unit) & (unit < high)),
                np.mean(np.abs(fit.mean - levels) < 1.96 * fit.sd),
            ]
        )
    correlation, error, rhat, ess, *coverages = np.transpose(found)
    assert correlation.min() >= 0.995 and error.max() <= 0.07 and rhat.max() < 1.05 and ess.min() > 400
    assert all(0.9 <= np.mean(coverage) <= 0.98 for coverage in coverages)


def test_simulation_based_calibration():
    """Truths drawn from the prior rank uniformly among posterior draws, in quantities that test the scale move too."""
    rng, ranks, lags, b0, v0 = np.random.default_rng(0), [], 5, 0.05, 0.3
    stimuli = stimuli_of(rng, 40, lags)
    for _ in range(600):
        h = rng.multivariate_normal(np.zeros(lags), np.linalg.inv(smoothness(lags)))
        v, mu, s = b0 / rng.standard_gamma(1, 2), rng.normal(0, v0**0.5, 2), np.exp(rng.uniform(0, 4, 4))
        bold = stimuli @ h @ rng.normal(mu[:, None], v[:, None] ** 0.5, (2, 4)) + rng.normal(0, s**0.5, (40, 4))
        fit = fit_regional_hrf(Statistics.of(bold, stimuli), np.hanning(7)[1:-1], rng=rng, draws=150, priors=(b0, v0))
        drawn = np.concatenate([np.abs(fit.raw), fit.shapes[..., :2] ** 2], axis=2).reshape(600, -1)
        ranks.append(np.mean(drawn < [np.linalg.norm(h), *np.abs(mu), *v, s[0], *h[:2] ** 2 / (h @ h)], axis=0))
    assert stats.ks_1samp(np.array(ranks), stats.uniform.cdf, axis=0).pvalue.min() > 0.002


def test_the_kernel_matches_plain_numpy():
    rng = np.random.default_rng(0)
    statistics = region(60, 12, rng)
    fit, (shapes, levels) = (
        fit_regional_hrf(statistics, CANONICAL, rng=rng, draws=1500, threshold=1),
        numpy_chain(statistics, 6000, rng),
    )
    np.testing.assert_allclose(fit.shapes.mean(axis=(0, 1)), shapes[300:].mean(axis=0), atol=0.005)
    np.testing.assert_allclose([fit.mean, fit.sd], [levels[300:].mean(axis=0), levels[300:].std(axis=0)], atol=0.02)
    np.testing.assert_allclose(fit.above, np.mean(levels[300:] > 1, axis=0), atol=0.05)


@pytest.mark.parametrize("voxels", [1, 10, 300, 3000])
def test_shapes_fitted_to_noise_do_not_agree(voxels):
    rngs = map(np.random.default_rng, range(6))
    fits = [
        fit_regional_hrf(
            Statistics.of(r.standard_normal((200, voxels)), stimuli_of(r, 200)), CANONICAL, rng=r, draws=300
        )
        for r in rngs
    ]
    assert max(fit.agreement for fit in fits) < 0.95


def test_convergence_measures():
    rng = np.random.default_rng(0)
    chains = signal.lfilter([1], [1, -0.8], rng.standard_normal((4, 20_000, 1)), axis=1)
    assert effective_size(chains)[0] == pytest.approx(80_000 * 0.2 / 1.8, rel=0.1) and split_rhat(chains)[0] < 1.005
    for fault in (chains + 2 * np.eye(4)[0, :, None, None], chains * np.array([1, 1, 1, 4])[:, None, None]):
        assert split_rhat(fault)[0] > 1.05


def test_timing_of_a_gaussian():
    times = np.arange(26.0)
    assert timing(times, stats.norm.pdf(times, 7.3, 2.5)) == pytest.approx((7.3, 2.355 * 2.5), abs=0.06)
