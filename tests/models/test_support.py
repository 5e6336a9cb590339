from types import SimpleNamespace

import numpy as np
import pytest

from bidsbayes.models.components import Components
from bidsbayes.models.support import draw_noise, net_explained, supported

CHANNELS = 4000


@pytest.mark.parametrize("rho", [0.8, -0.5])
def test_drawn_noise_has_its_classs_covariance(rho):
    volumes = np.array([0, 1, 2, 5, 6])
    extra = np.array([0, 0, 1.5, 0, 0])
    noise = SimpleNamespace(rho=np.array([0, rho]), share=np.array([0, 0.7]), extra=extra, gaps=np.diff(volumes))
    drawn = draw_noise(noise, np.ones(100_000, int), np.random.default_rng(0))
    expected = 0.7 * rho ** np.abs(volumes[:, None] - volumes) + np.diag(0.3 + extra)
    np.testing.assert_allclose(np.cov(drawn), expected, atol=0.03)


def test_the_net_share_is_an_adjusted_r_squared():
    net = net_explained(np.array([0.4, 0.11, 0.01]), np.array([0.1, 0.05, 0.05]))
    assert net.sum() == pytest.approx(1 - 0.48 / 0.8)
    assert net[0] / net[1] == pytest.approx(0.36 / 0.07)
    assert net[2] == 0
    assert not net_explained(np.array([0.1, 0.1]), np.array([0.1, 0.1])).any()


def fit_with(gains):
    ones = np.ones((len(gains), CHANNELS))
    return Components(ones, np.ones((9, len(gains))), np.zeros(1), ones[:, 0], delays=ones, gains=gains)


def chance_gains(rng, slowness):
    """Slow noise lets a component fit more."""
    return rng.chisquare(3, (2, CHANNELS)) * np.exp(3 * slowness)


def test_only_channels_that_outdo_noise_like_their_own_are_kept():
    rng = np.random.default_rng(0)
    slowness, noise_slowness = rng.uniform(0, 0.8, (2, CHANNELS))
    gains = chance_gains(rng, slowness)
    gains[0, :200] += 25 * np.exp(3 * slowness[:200])
    found = supported(fit_with(gains), slowness, fit_with(chance_gains(rng, noise_slowness)), noise_slowness)
    assert found.maps[0, :200].min() > 0.9
    assert np.count_nonzero(found.maps[0, 200:]) < 10
    assert not found.maps[1].any()
    np.testing.assert_array_equal(found.delays > 0, found.maps > 0)
    np.testing.assert_array_equal(found.explained, [1, 0])
    assert found.details["Supported"]


def test_noise_is_seldom_supported():
    rng = np.random.default_rng(0)
    slowness = rng.uniform(0, 0.8, CHANNELS)
    passed = 0
    for _ in range(20):
        found = fit_with(chance_gains(rng, slowness))
        in_noise = fit_with(chance_gains(rng, slowness))
        passed += supported(found, slowness, in_noise, slowness).details["Supported"]
    assert passed <= 3
