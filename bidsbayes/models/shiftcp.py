"""Shifted CP (Madsen 2009, section 5.3): x_ijk = sum_d a_id b_d(j - tau_kd) c_kd, for cycle i, time j and channel k.

Each cycle is weighted by its residual precision; without that, loud cycles do more harm than to the Fourier phase.
Loadings are not negative, since a near-sinusoid could otherwise swap its sign for half a period.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.components import Components, check_components, checked_data, no_progress
from bidsbayes.models.numerics.checks import check_count
from bidsbayes.models.numerics.delays import SAMPLE, best_delays, energy, parseval, peak_time, shifts
from bidsbayes.parallel import each, spans

_TOLERANCE = 1e-6  # the least change in the cycles' mean log variance
_FIXED_SWEEPS = 2  # a new component finds its wave before the strengths are freed
_PLACING_SWEEPS = 6  # of several components, in channels that the waves were not learned from


@dataclass(frozen=True)
class _Places:
    """Where and when each component is, as (components, channels) arrays that are updated in place."""

    loadings: FloatArray  # c
    delays: FloatArray  # tau, in samples

    @classmethod
    def zeros(cls, components: int, channels: int) -> "_Places":
        return cls(np.zeros((components, channels)), np.zeros((components, channels)))

    def factor(self, component: int, length: int) -> Array:
        """(channels, bins): what takes a wave's spectrum to its part of each channel's."""
        return shifts(self.loadings[component], self.delays[component], length)


@dataclass
class _Model:
    """What the channels share. Its methods take `spectra` as (cycles, channels, bins)."""

    length: int
    strengths: FloatArray  # (cycles, components), a
    waves: Array  # (components, bins), b
    precision: FloatArray  # (cycles,)

    @property
    def weights(self) -> FloatArray:
        return parseval(self.length, mean=False)

    def pooled(self, spectra: Array) -> tuple[Array, FloatArray]:
        """The cycles summed for each component (components, channels, bins), and A'WA."""
        weighted = self.strengths.T * self.precision
        return np.tensordot(weighted, spectra, 1), weighted @ self.strengths

    def update_waves(self, pooled: Array, overlap: FloatArray, places: _Places) -> None:
        """Least squares at each frequency. The waves then pass their size on to the loadings."""
        size = len(overlap)
        factors = np.array([places.factor(d, self.length) for d in range(size)])
        gram = np.einsum("dkf,ekf->fde", factors.conj(), factors) * overlap
        cross = np.einsum("dkf,dkf->fd", factors.conj(), pooled)
        ridge = (1e-10 * np.abs(gram).max() + 1e-300) * np.eye(size)
        solved = np.linalg.solve(gram + ridge, cross[..., None])[..., 0]
        waves = solved.T * (self.weights > 0)
        norms = np.sqrt(energy(waves, self.weights)) + 1e-150
        self.waves = waves / norms[:, None]
        places.loadings[:] *= norms[:, None]

    def update_places(self, pooled: Array, overlap: FloatArray, places: _Places) -> Array:
        """Each component's delays and loadings in turn. Gives the components' (components, channels, bins) spectra."""
        parts = np.array([places.factor(d, self.length) * wave for d, wave in enumerate(self.waves)])
        for d, wave in enumerate(self.waves):
            target = pooled[d] - np.tensordot(overlap[d], parts, 1) + overlap[d, d] * parts[d]
            delays, products = best_delays(target, wave, self.weights, self.length, places.delays[d])
            places.delays[d] = delays
            places.loadings[d] = np.maximum(products, 0) / (overlap[d, d] * energy(wave, self.weights) + 1e-300)
            parts[d] = places.factor(d, self.length) * wave
        return parts

    def update_strengths(self, spectra: Array, parts: Array) -> None:
        """Least squares for each cycle."""
        weighted = _real_rows(parts * self.weights)
        gram = weighted @ _real_rows(parts).T
        cross = weighted @ _real_rows(spectra).T
        self.strengths = np.linalg.lstsq(gram, cross)[0].T

    def update_precision(self, spectra: Array, variance: FloatArray) -> None:
        """From each cycle's residual variance. The floor keeps an exactly fitted cycle from taking all the weight."""
        floor = 0.5 * np.percentile(variance, 25) + 1e-12 * energy(spectra[0], self.weights).mean() + 1e-300
        self.precision = 1 / np.maximum(variance, floor)

    def sweep(self, spectra: Array, places: _Places, fixed: bool) -> tuple[Array, float]:
        """Waves, then places, then unless `fixed` the cycles' strengths. Gives the residual and the objective."""
        pooled, overlap = self.pooled(spectra)
        self.update_waves(pooled, overlap, places)
        parts = self.update_places(pooled, overlap, places)
        if not fixed:
            self.update_strengths(spectra, parts)
        residual = spectra - np.tensordot(self.strengths, parts, 1)
        variance = energy(residual, self.weights).mean(axis=1)
        self.update_precision(spectra, variance)
        return residual, float(np.log(variance + 1e-300).mean())

    def add_component(self, residual: Array, places: _Places) -> _Places:
        """Start the first from the phase of the fundamental, and a later one from the strongest harmonic left."""
        mean = np.tensordot(self.precision / self.precision.sum(), residual, 1)
        harmonic = 1
        if len(places.loadings):
            harmonic = int(np.argmax(np.sum(np.abs(mean) ** 2, axis=0) * self.weights))
        loadings = np.abs(mean[:, harmonic])
        delays = -np.angle(mean[:, harmonic]) * self.length / (2 * np.pi * max(harmonic, 1))
        self.strengths = np.column_stack([self.strengths, np.ones(len(self.strengths))])
        return _Places(np.vstack([places.loadings, loadings]), np.vstack([places.delays, delays]))

    def standardise(self) -> None:
        """Give the strengths a mean square of 1 and a positive mean, and move each wave's peak to time 0."""
        sizes = np.sqrt(np.mean(self.strengths**2, axis=0)) + 1e-150
        signs = np.where(self.precision @ self.strengths < 0, -1, 1)
        self.strengths = self.strengths * signs / sizes
        waves = self.waves * signs[:, None]
        self.waves = waves * shifts(np.ones(len(waves)), -peak_time(waves, self.length), self.length)


def fit_shifted_cp(
    cycles: FloatArray, components: int = 1, *, sweeps: int = 40, advance: Callable[[], None] = no_progress
) -> Components:
    """Decompose repeated cycles into waveforms that reach each channel with its own loading and delay.

    Parameters
    ----------
    cycles : (cycles, samples, channels) array
        At least two whole cycles, of three or more evenly spaced samples. Each has a free baseline in each channel.
    components : int
        The number of waveforms. They are added one at a time.
    sweeps : int
        The most sweeps after each is added.
    advance : callable
        Called after each sweep.

    Returns
    -------
    Components
        The (samples, components) `courses` hold one cycle of each waveform, of unit norm and with its peak at 0. So the
        (components, channels) `delays` are the times to peak within the cycle, in samples. `maps` are the loadings, in
        the data's units, and `explained` each component's share of the variance. The `details` hold ``CycleWeights``
        (cycles,) and ``CycleStrengths`` (components, cycles).
    """
    cycles = checked_data(cycles, "cycles", cycles=None, samples=None, channels=None)
    count, length, channels = cycles.shape
    if count < 2 or length < 3:
        raise DataError(
            f"there are {count} whole cycles of {length} samples, and at least two cycles of three are needed."
        )
    check_components(components, count * length, channels + 1)
    check_count("sweeps", sweeps)
    model, trace = _learn(_spectra(cycles[..., _repeating(cycles)]), length, components, sweeps, advance)
    places = _place_all(model, cycles)
    variance = cycles.var(axis=1).mean(axis=0).sum() + 1e-300
    return Components(
        maps=places.loadings,
        courses=np.fft.irfft(model.waves, length).T,
        trace=np.array(trace),
        explained=np.sum(places.loadings**2, axis=1) / length / variance,
        delays=places.delays % length,
        details={
            "Offered": components,
            "CycleWeights": model.precision / model.precision.mean(),
            "CycleStrengths": model.strengths.T,
        },
        gains=places.loadings**2 / length,
    )


def _learn(
    spectra: Array, length: int, components: int, sweeps: int, advance: Callable[[], None]
) -> tuple[_Model, list[float]]:
    """The model of some channels, and its objective after each sweep with all components."""
    count, channels, bins = spectra.shape
    variance = energy(spectra, parseval(length, mean=False)).mean(axis=1)
    model = _Model(length, strengths=np.empty((count, 0)), waves=np.empty((0, bins)), precision=1 / (variance + 1e-300))
    places = _Places.zeros(0, channels)
    residual = spectra
    for _ in range(components):
        places = model.add_component(residual, places)
        trace = []
        for sweep in range(sweeps):
            residual, objective = model.sweep(spectra, places, fixed=sweep < _FIXED_SWEEPS)
            trace.append(objective)
            advance()
            if sweep > 4 and abs(trace[-2] - objective) < _TOLERANCE:
                break
    model.standardise()
    return model, trace


def _place_all(model: _Model, cycles: FloatArray) -> _Places:
    """Fit the model's waves to every channel."""
    components = len(model.waves)

    def place(span: slice) -> _Places:
        pooled, overlap = model.pooled(_spectra(cycles[..., span]))
        places = _Places.zeros(components, pooled.shape[1])
        for _ in range(_PLACING_SWEEPS if components > 1 else 1):
            model.update_places(pooled, overlap, places)
        return places

    parts = each(place, spans(cycles.shape[2], 1024))
    return _Places(np.hstack([part.loadings for part in parts]), np.hstack([part.delays for part in parts]))


def _spectra(cycles: FloatArray) -> Array:
    """(cycles, channels, bins)."""
    return np.ascontiguousarray(np.fft.rfft(cycles.astype(np.float64), axis=1).transpose(0, 2, 1))


def _real_rows(spectra: Array) -> FloatArray:
    """Each of (n, channels, bins) spectra as one row of its real and imaginary parts."""
    return np.ascontiguousarray(spectra).view(float).reshape(len(spectra), -1)


def _repeating(cycles: FloatArray) -> IntArray:
    """The `SAMPLE` channels whose mean cycle is largest beside their variance."""
    strength = cycles.mean(axis=0).var(axis=0) / (cycles.var(axis=1).mean(axis=0) + 1e-30)
    return np.sort(np.argsort(-strength, kind="stable")[:SAMPLE])
