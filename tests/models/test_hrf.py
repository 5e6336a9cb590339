import numpy as np
import pytest
from scipy import signal, stats

from benchmarks.hrf_accuracy import papers_simulation, stimuli_of
from benchmarks.hrf_speed import CANONICAL, numpy_chain, region
from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.models.hrf import Statistics, fit_regional_hrf, smoothness
from bidsbayes.models.numerics.convergence import effective_size, split_rhat
from bidsbayes.models.numerics.normal_draw import draw_normal
from bidsbayes.models.shapes import from_mean_course, timing


def test_the_papers_simulation():
    found = papers_simulation()
    assert found.correlation.min() >= 0.995
    assert found.level_error.max() <= 0.07
    assert found.rhat.max() < 1.05
    assert found.ess.min() > 400
    assert 0.9 <= found.shape_coverage.mean() <= 0.98
    assert 0.9 <= found.level_coverage.mean() <= 0.98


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
    fit = fit_regional_hrf(statistics, CANONICAL, rng=rng, draws=1500, threshold=1)
    shapes, levels = numpy_chain(statistics, 6000, rng)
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


def test_a_normal_draw_matches_plain_numpy():
    rng = np.random.default_rng(0)
    precision = np.cov(rng.standard_normal((6, 20)))
    linear = rng.standard_normal(6)
    drawn = linear.copy()
    draw_normal(np.tril(precision), drawn, np.random.default_rng(1))
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, np.random.default_rng(1).standard_normal(6))
    np.testing.assert_allclose(drawn, np.linalg.solve(precision, linear) + noise)


def test_levels_under_a_shape_are_least_squares():
    rng = np.random.default_rng(0)
    stimuli = stimuli_of(rng, 40)
    bold = rng.standard_normal((40, 3))
    found = Statistics.of(bold, stimuli, dof=37).levels(CANONICAL)
    design = stimuli @ CANONICAL
    levels, left, _, _ = np.linalg.lstsq(design, bold)
    np.testing.assert_allclose(found.levels, levels)
    np.testing.assert_allclose(found.noise, left / 35)
    np.testing.assert_allclose(found.variances, np.outer(np.diag(np.linalg.inv(design.T @ design)), left / 35))


def test_the_mean_course_gives_a_late_shape_back():
    stimuli = stimuli_of(np.random.default_rng(0), 300)
    late = np.pad(CANONICAL, (2, 0))[:24]
    statistics = Statistics.of(stimuli @ late @ [[1, 3], [-2, 0]], stimuli)
    np.testing.assert_allclose(from_mean_course(statistics, CANONICAL), late, atol=0.03)


def test_integers_and_flags_do_not_overflow():
    rng = np.random.default_rng(0)
    bold = rng.integers(-3000, 3000, (100, 3), np.int16)
    stimuli = stimuli_of(rng)
    found = Statistics.of(bold, stimuli > 0)
    expected = Statistics.of(bold.astype(float), stimuli)
    np.testing.assert_array_equal(found.energy, expected.energy)
    np.testing.assert_array_equal(found.gram, expected.gram)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"bold": np.ones(100)}, UsageError, "`bold` must have the shape"),
        ({"bold": np.full((100, 2), np.nan)}, DataError, "`bold` has NaN"),
        ({"bold": np.eye(100, 2) * [1, 0]}, DataError, "1 of the region's 2 voxels are 0"),
        ({"stimuli": np.ones((99, 2, 24))}, UsageError, "100 volumes"),
        ({"stimuli": np.zeros((100, 2, 24))}, DataError, "stimuli are 0"),
        ({"dof": 101}, UsageError, "more than the 100 volumes"),
        ({"dof": 2}, DataError, "too few"),
        ({"canonical": CANONICAL[1:]}, UsageError, "24 lags"),
        ({"canonical": np.zeros(24)}, UsageError, "0 at every lag"),
        ({"contrasts": np.ones((1, 3))}, UsageError, "2 conditions"),
        ({"threshold": np.nan}, UsageError, "`threshold`"),
        ({"draws": 3}, UsageError, "at least 4"),
        ({"priors": (1.0, 0.0)}, UsageError, "`priors`"),
    ],
)
def test_bad_arguments_are_refused(change, error, words):
    rng = np.random.default_rng(0)
    given = {"bold": rng.standard_normal((100, 2)), "stimuli": stimuli_of(rng), "dof": None, "canonical": CANONICAL}
    given |= change
    with pytest.raises(error, match=words):
        statistics = Statistics.of(given.pop("bold"), given.pop("stimuli"), given.pop("dof"))
        fit_regional_hrf(statistics, rng=rng, **given)


def test_a_small_region_gives_the_same_bits_wherever_its_arrays_lie():
    clutter = []
    for voxels in range(2, 16):
        statistics = region(100, voxels, np.random.default_rng(voxels))
        means = set()
        for attempt in range(6):
            clutter.append(np.empty(3 * attempt + voxels))
            means.add(fit_regional_hrf(statistics, CANONICAL, rng=np.random.default_rng(0), draws=50).mean.tobytes())
        assert len(means) == 1
