import numpy as np
import pytest
from scipy import stats

from bidsbayes.models.noise import learn_noise
from bidsbayes.simulate.signals import correlated_noise


def test_correlation_is_learned_across_censored_volumes():
    rng = np.random.default_rng(0)
    kept = np.flatnonzero(rng.random(300) < 0.5)
    bold = correlated_noise(300, 200, rng, rho=(0.6, 0.6))[kept]
    noise = learn_noise(bold, np.ones((len(kept), 1)), gaps=np.diff(kept), volumes="none")
    assert noise.weights @ noise.lag_one == pytest.approx(0.6, abs=0.03)  # 0.43 between neighbours that are kept


@pytest.mark.parametrize("autocorrelation", [True, False])
def test_volumes_of_high_leverage_are_not_taken_for_quiet_ones(autocorrelation):
    rng = np.random.default_rng(1)
    design = rng.standard_normal((60, 6))
    design[:5] *= 4
    noise = learn_noise(rng.standard_normal((60, 2000)), design, autocorrelation=autocorrelation)
    assert noise.volume_variance[:5].mean() == pytest.approx(1, abs=0.1)


def test_wls_takes_each_volumes_mean_squared_residual():
    rng = np.random.default_rng(2)
    design = rng.standard_normal((30, 6))
    bold = rng.standard_normal((30, 50))
    squares = (bold - design @ np.linalg.lstsq(design, bold)[0]) ** 2
    expected = np.mean(squares / squares.sum(axis=0), axis=1)
    noise = learn_noise(bold, design, autocorrelation=False, volumes="wls")
    np.testing.assert_allclose(noise.volume_variance, expected / stats.gmean(expected), rtol=1e-4)


def test_a_small_mask_gives_extra_variance_only_to_volumes_that_stand_out():
    bold = np.random.default_rng(3).standard_normal((100, 40))
    bold[7] *= 4
    extra = learn_noise(bold, np.ones((100, 1))).extra
    assert extra[7] > 5
    assert np.count_nonzero(extra) <= 4
