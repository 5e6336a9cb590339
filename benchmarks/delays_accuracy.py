"""The shifted and the convolutive models on simulations after Madsen (2009), over many seeds."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from sklearn.decomposition import NMF

from bidsbayes.design.response import SPM
from bidsbayes.models.convsparse import fit_convolutive
from bidsbayes.models.numerics.delays import shifts
from bidsbayes.models.shiftcp import fit_shifted_cp
from bidsbayes.models.shiftnmf import fit_shifted_nmf
from bidsbayes.simulate.waves import travelling_wave

ODD_CYCLES = [(1, 1), (3, 1), (5, 1), (1, 0)]  # the noise and the signal of three cycles, beside the other seven's
FILTERS = ["white", "smooth", "hrf"]


def circular_rms(error: np.ndarray, period: float, centre: bool = True) -> float:
    turns = np.exp(2j * np.pi * error / period)
    if centre:
        turns = turns / turns.mean()
    return np.sqrt(np.mean(np.angle(turns) ** 2)) * period / (2 * np.pi)


def best_match(true: np.ndarray, found: np.ndarray) -> float:
    """The largest correlation over circular shifts along the first axis, and either sign."""
    products = np.fft.irfft(np.fft.rfft(true, axis=0) * np.fft.rfft(found, axis=0).conj(), len(true), axis=0)
    largest = np.abs(products.reshape(len(true), -1).sum(axis=1)).max()
    return largest / (np.linalg.norm(true) * np.linalg.norm(found) + 1e-300)


def delay_errors(noise: float, signal: float, seed: int) -> tuple[float, float]:
    """The RMS errors of shifted CP and of the Fourier phase, in samples, on 10 cycles of 20."""
    rng = np.random.default_rng(seed)
    odd = np.arange(10)[:, None, None] < 3
    true = rng.uniform(0, 20, 300)
    wave = travelling_wave(2.0 * np.arange(20), 2 * true, 40) * rng.uniform(0.5, 1.5, 300)
    cycles = rng.uniform(0.8, 1.2, (10, 1, 1)) * np.where(odd, signal, 1) * wave
    cycles += np.where(odd, noise, 1) * rng.standard_normal((10, 20, 300))
    fourier = -np.angle(np.fft.rfft(cycles.mean(axis=0), axis=0)[1]) * 20 / (2 * np.pi)
    ours = fit_shifted_cp(cycles).delays[0]
    return circular_rms(ours - true, 20, centre=False), circular_rms(fourier - true, 20)


class NmfScores(NamedTuple):
    explained: float
    explained_by_plain: float
    worst_match: float


def nmf_scores(seed: int) -> NmfScores:
    """Three sources of eight bumps each, with delays of up to 50 samples in 9 channels."""
    rng = np.random.default_rng(seed)
    sources = []
    for sd in (5, 8, 12):
        distances = (np.arange(1400)[:, None] - rng.uniform(0, 1400, 8) + 700) % 1400 - 700
        sources.append(np.exp(-(distances**2) / (2 * sd**2)) @ rng.uniform(0.5, 1, 8))
    data = np.transpose(
        [sum(rng.uniform(0.2, 1) * np.roll(source, rng.integers(-50, 51)) for source in sources) for _ in range(9)]
    )
    found = fit_shifted_nmf(data, 3, rng=rng)
    model = sum(shifts(found.maps[d], found.delays[d], 1400) * np.fft.rfft(found.courses[:, d]) for d in range(3))
    plain_error = NMF(3, init="nndsvda", max_iter=2000).fit(data).reconstruction_err_
    matches = [[best_match(s - s.mean(), c - c.mean()) for c in found.courses.T] for s in sources]
    return NmfScores(
        explained=1 - np.mean((data - np.fft.irfft(model).T) ** 2) / data.var(),
        explained_by_plain=1 - plain_error**2 / data.size / data.var(),
        worst_match=np.max(matches, axis=1).min(),
    )


def convolutive_match(kind: str, seed: int) -> float:
    """The worst correlation of a source or its filters with the truth, for two sources at 10 dB."""
    rng = np.random.default_rng(seed)
    sources = rng.standard_normal((2, 400)) * (rng.random((2, 400)) < 0.05)
    filters = rng.standard_normal((2, 10, 30))
    if kind == "smooth":
        filters = gaussian_filter1d(filters, 1.5, axis=1)
    elif kind == "hrf":
        filters = filters[:, :1] * SPM.impulse(2.0 * np.arange(10)[:, None] - rng.uniform(0, 3, (2, 1, 30)))
    data = sum(np.outer(np.roll(sources[d], lag), filters[d, lag]) for d in range(2) for lag in range(10))
    found = fit_convolutive(data + rng.normal(0, data.std() / 10**0.5, data.shape), 2, 10, rng=rng)
    room = ((0, 0), (0, 10), (0, 0))  # for a filter to shift in
    of_sources = [[best_match(true, own) for own in found.courses.T] for true in sources]
    of_filters = [[best_match(true, own) for own in np.pad(found.filters, room)] for true in np.pad(filters, room)]
    return np.minimum(of_sources, of_filters).max(axis=1).min()


if __name__ == "__main__":
    for noise, signal in ODD_CYCLES:
        ours, fourier = np.mean([delay_errors(noise, signal, seed) for seed in range(10)], axis=0)
        print(f"Three cycles with noise {noise} and signal {signal}: shifted CP {ours:.2f}, Fourier {fourier:.2f}")
    explained, plain, match = np.transpose([nmf_scores(seed) for seed in range(6)])
    print(f"Shifted NMF explains at least {explained.min():.4%}, and its sources correlate at least {match.min():.3f}")
    print(f"Plain NMF explains {plain.min():.0%} to {plain.max():.0%}")
    for kind in FILTERS:
        worst = min(convolutive_match(kind, seed) for seed in range(10))
        print(f"Convolutive coding with {kind} filters correlates at least {worst:.3f}")
