import numpy as np
import pytest
from scipy.optimize import approx_fprime

from benchmarks.delays_accuracy import FILTERS, ODD_CYCLES, circular_rms, convolutive_match, delay_errors, nmf_scores
from bidsbayes.models import convsparse, shiftnmf
from bidsbayes.models.components import Components
from bidsbayes.models.numerics import delays
from bidsbayes.models.shiftcp import fit_shifted_cp


@pytest.mark.parametrize("length", [15, 16, 301])
def test_known_delays_come_back(length):
    template, weights = np.fft.rfft(np.random.default_rng(0).standard_normal(length)), delays.parseval(length)
    targets = np.array(
        [np.fft.rfft(np.roll(np.fft.irfft(template, length), 3)), delays.shifts([2], [-1.37], length)[0] * template]
    )
    found, products = delays.best_delays(targets, template, weights, length, np.zeros(2))
    np.testing.assert_allclose([found, products / delays.energy(template, weights)], [[3, -1.37], [1, 2]], atol=2e-4)


@pytest.mark.parametrize("length", [15, 16])
def test_gradients_match_finite_differences(length):
    rng, weights = np.random.default_rng(0), delays.parseval(length)
    data, sources, filters = (
        rng.standard_normal((length, 4)),
        rng.standard_normal((2, length)),
        rng.standard_normal((2, 3, 4)),
    )
    target = np.fft.rfft(data.T)
    values = np.array(
        [delays.inner_product(target[0] * weights, 2 * np.pi / length, 0.7 + step) for step in (-1e-5, 0, 1e-5)]
    )
    np.testing.assert_allclose(values[1, 1:], (values[2, :2] - values[0, :2]) / 2e-5, atol=1e-7)

    channels = shiftnmf.Channels(target, rng.random((2, 4)), rng.normal(0, 2, (2, 4)), weights, length)

    def shifted_cost(flat):
        channels.explain(target, np.fft.rfft(flat.reshape(2, -1)))
        return delays.energy(channels.residual, weights).sum() / 2

    def convolutive_cost(s, a):
        return (
            np.sum((data - sum(np.outer(np.roll(s[d], lag), a[d, lag]) for d in range(2) for lag in range(3))) ** 2) / 2
        )

    gradient = shiftnmf.source_gradient(*channels.normal_equations(target), sources, weights)
    np.testing.assert_allclose(gradient.ravel(), approx_fprime(sources.ravel(), shifted_cost), atol=1e-4)
    gradient = convsparse.source_gradient(*convsparse.normal_equations(target.T, filters, length), sources)
    np.testing.assert_allclose(
        gradient.ravel(),
        approx_fprime(sources.ravel(), lambda s: convolutive_cost(s.reshape(2, -1), filters)),
        atol=1e-4,
    )
    best = convsparse.least_squares_filters(data, sources, range(3)).ravel()
    np.testing.assert_allclose(
        approx_fprime(best, lambda a: convolutive_cost(sources, a.reshape(2, 3, 4))), 0, atol=1e-4
    )


@pytest.mark.parametrize(("noise", "signal"), ODD_CYCLES)
def test_shifted_cp_halves_the_fourier_error(noise, signal):
    ours, fourier = np.transpose([delay_errors(noise, signal, seed) for seed in range(10)])
    assert ours.max() <= 0.25
    assert ours.mean() <= fourier.mean() / 2


def test_shifted_cp_accounts_for_all_of_a_clean_wave():
    rng = np.random.default_rng(0)
    peaks = rng.uniform(0, 15, 8)
    turns = 2 * np.pi * (np.arange(15)[:, None] - peaks) / 15
    wave = rng.uniform(1, 3, 8) * (np.cos(turns) + 0.4 * np.cos(2 * turns))
    found = fit_shifted_cp(np.array([wave, wave + 5, wave]))
    assert circular_rms(found.delays[0] - peaks, 15, centre=False) < 1e-3
    np.testing.assert_allclose(found.gains[0], wave.var(axis=0), rtol=1e-4)
    np.testing.assert_allclose(found.explained, 1, rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_shifted_nmf_explains_what_plain_nmf_cannot(seed):
    scores = nmf_scores(seed)
    assert scores.explained >= 0.99
    assert scores.explained_by_plain < 0.88
    assert scores.worst_match >= 0.99


@pytest.mark.parametrize("kind", FILTERS)
def test_convolutive_coding_recovers_sources_and_filters(kind):
    assert min(convolutive_match(kind, seed) for seed in range(3)) >= 0.9


def test_shrinking_takes_most_of_the_noise_out_of_filters_that_share_a_shape():
    rng = np.random.default_rng(0)
    source = rng.standard_normal((1, 100))
    design = convsparse.lagged(source, range(8))
    true = np.outer(np.hanning(8), rng.normal(0, 0.15, 1000))
    data = design @ true + rng.standard_normal((100, 1000))
    plain = convsparse.least_squares_filters(data, source, range(8))
    explained = np.sum((design @ plain[0]) ** 2) / np.sum(data**2)
    found = Components(plain[:, 0], source.T, np.zeros(1), np.array([explained]), filters=plain)
    shrunk = convsparse.shrink_filters(found, data, rng.standard_normal(data.shape)).filters
    assert np.sum((shrunk - true) ** 2) < 0.2 * np.sum((plain - true) ** 2)
