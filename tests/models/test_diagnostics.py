import numpy as np
import pytest
from scipy import stats

from bidsbayes.common.errors import DataError, UsageError
from bidsbayes.design.nuisance import cosine_drift
from bidsbayes.models.diagnostics import Blus, diagnose
from bidsbayes.models.noise import learn_noise
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.residual_statistics import significance, statistics
from bidsbayes.simulate.signals import correlated_noise


def design(volumes):
    return np.column_stack([np.ones(volumes), *cosine_drift(2.0 * np.arange(volumes), 2.0, 40).values()])


def test_blus_residuals_are_white():
    basis = Basis.of(design(60))
    operator = Blus(basis.vectors)(basis.remove(np.eye(60)))
    np.testing.assert_allclose(operator @ operator.T, np.eye(basis.dof), atol=1e-6)


@pytest.mark.parametrize("n", [12, 61, 262])
def test_statistics_match_scipy(n):
    residuals = np.random.default_rng(0).standard_t(6, (n, 40)).astype(np.float32).astype(float)
    found = statistics(residuals)
    shapiro = stats.shapiro(residuals, axis=0)
    power = np.cumsum(np.abs(np.fft.rfft(residuals, axis=0)[1 : (n + 1) // 2]) ** 2, axis=0)
    periodogram = stats.ks_1samp(power[:-1] / power[-1], stats.uniform.cdf, axis=0)
    durbin_watson = np.sum(np.diff(residuals, axis=0) ** 2, axis=0) / np.sum(residuals**2, axis=0)
    np.testing.assert_allclose(found, [periodogram.statistic, durbin_watson, shapiro.statistic], atol=1e-6)
    np.testing.assert_allclose(10 ** -significance(found, n).normality, shapiro.pvalue, rtol=1e-3)
    np.testing.assert_allclose(10 ** -significance(found, n).dependence, periodogram.pvalue, atol=0.03)


@pytest.mark.parametrize("volumes", [80, 241])
def test_white_noise_is_rejected_at_the_nominal_rate(volumes):
    p = 10.0 ** -diagnose(np.random.default_rng(0).standard_normal((volumes, 100_000), np.float32), design(volumes))
    for level in (0.05, 0.001):
        np.testing.assert_allclose(np.mean(p < level, axis=1), level, atol=4 * np.sqrt(level / 100_000))


def test_whitening_removes_what_the_tests_find():
    bold = correlated_noise(240, 5000, np.random.default_rng(0), rho=(0.4, 0.7))
    assert np.all(np.mean(diagnose(bold, design(240))[:2] > 3, axis=1) > 0.7)
    assert np.all(np.mean(diagnose(bold, design(240), learn_noise(bold, design(240))) > 3, axis=1) < 0.003)


def test_bad_arguments_are_refused():
    bold = np.random.default_rng(0).standard_normal((40, 50))
    with pytest.raises(DataError, match="leaves 11 residuals"):
        diagnose(bold[:12], np.ones((12, 1)))
    with pytest.raises(DataError, match="`bold` has NaN"):
        diagnose(bold * np.nan, design(40))
    with pytest.raises(DataError, match="`design` has NaN"):
        diagnose(bold, design(40) * np.nan)
    with pytest.raises(UsageError, match="40 volumes"):
        diagnose(bold[:30], design(30), learn_noise(bold, design(40)))
