import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import approx_fprime
from sklearn.decomposition import NMF

from bidsbayes.design.response import SPM
from bidsbayes.models import convsparse, shiftnmf
from bidsbayes.models.numerics import delays
from bidsbayes.models.shiftcp import fit_shifted_cp
from bidsbayes.simulate.waves import travelling_wave


def circular_rms(error, period, centre=True):
    turns = np.exp(2j * np.pi * error / period)
    return np.sqrt(np.mean(np.angle(turns / (turns.mean() if centre else 1)) ** 2)) * period / (2 * np.pi)


def best_match(true, found):
    """The largest correlation over circular shifts along the first axis, and either sign."""
    products = np.fft.irfft(np.fft.rfft(true, axis=0) * np.fft.rfft(found, axis=0).conj(), len(true), axis=0)
    return np.abs(products.reshape(len(true), -1).sum(axis=1)).max() / (
        np.linalg.norm(true) * np.linalg.norm(found) + 1e-300
    )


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


@pytest.mark.parametrize(("noise", "signal"), [(1, 1), (3, 1), (5, 1), (1, 0)])
def test_shifted_cp_halves_the_fourier_error(noise, signal):
    errors = []
    for seed in range(10):
        rng, odd = np.random.default_rng(seed), np.arange(10)[:, None, None] < 3
        true = rng.uniform(0, 20, 300)
        wave = travelling_wave(2.0 * np.arange(20), 2 * true, 40) * rng.uniform(0.5, 1.5, 300)
        cycles = rng.uniform(0.8, 1.2, (10, 1, 1)) * np.where(odd, signal, 1) * wave + np.where(
            odd, noise, 1
        ) * rng.standard_normal((10, 20, 300))
        fourier = -np.angle(np.fft.rfft(cycles.mean(axis=0), axis=0)[1]) * 20 / (2 * np.pi)
        errors.append(
            [circular_rms(fit_shifted_cp(cycles).delays[0] - true, 20, centre=False), circular_rms(fourier - true, 20)]
        )
    assert np.max(errors, axis=0)[0] <= 0.25 and np.mean(errors, axis=0)[0] <= np.mean(errors, axis=0)[1] / 2


@pytest.mark.parametrize("seed", range(6))
def test_shifted_nmf_explains_what_plain_nmf_cannot(seed):
    rng, time = np.random.default_rng(seed), np.arange(1400)[:, None]
    sources = np.array(
        [
            np.exp(-(((time - rng.uniform(0, 1400, 8) + 700) % 1400 - 700) ** 2) / (2 * sd**2)) @ rng.uniform(0.5, 1, 8)
            for sd in (5, 8, 12)
        ]
    )
    data = np.transpose(
        [sum(rng.uniform(0.2, 1) * np.roll(source, rng.integers(-50, 51)) for source in sources) for _ in range(9)]
    )
    found = shiftnmf.fit_shifted_nmf(data, 3, rng=rng)
    model = sum(
        delays.shifts(a, tau, 1400) * np.fft.rfft(s)
        for a, tau, s in zip(found.maps, found.delays, found.courses.T, strict=True)
    )
    explained = 1 - np.mean((data - np.fft.irfft(model).T) ** 2) / data.var()
    plain = 1 - NMF(3, init="nndsvda", max_iter=2000).fit(data).reconstruction_err_ ** 2 / data.size / data.var()
    assert explained >= 0.99 and plain < 0.88
    assert all(max(best_match(s - s.mean(), c - c.mean()) for c in found.courses.T) >= 0.99 for s in sources)


@pytest.mark.parametrize("kind", ["white", "smooth", "hrf"])
def test_convolutive_coding_recovers_sources_and_filters(kind):
    worst = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        sources, filters = (
            rng.standard_normal((2, 400)) * (rng.random((2, 400)) < 0.05),
            rng.standard_normal((2, 10, 30)),
        )
        if kind == "smooth":
            filters = gaussian_filter1d(filters, 1.5, axis=1)
        elif kind == "hrf":
            filters = filters[:, :1] * SPM.impulse(2.0 * np.arange(10)[:, None] - rng.uniform(0, 3, (2, 1, 30)))
        data = sum(np.outer(np.roll(sources[d], lag), filters[d, lag]) for d in range(2) for lag in range(10))
        found = convsparse.fit_convolutive(data + rng.normal(0, data.std() / 10**0.5, data.shape), 2, 10, rng=rng)
        wide = [np.pad(f, ((0, 0), (0, 10), (0, 0))) for f in (filters, found.filters)]
        worst.append(
            min(
                max(
                    min(best_match(sources[d], found.courses[:, e]), best_match(wide[0][d], wide[1][e]))
                    for e in range(2)
                )
                for d in range(2)
            )
        )
    assert np.sum(np.array(worst) >= 0.9) >= 9
