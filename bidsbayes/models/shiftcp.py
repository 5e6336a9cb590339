"""Shifted CP (Madsen 2009, section 5.3): x_ijk = sum_d a_id b_d(j - tau_kd) c_kd, for cycle i, time j and channel k.

Each cycle is weighted by its residual precision; without that, loud cycles do more harm than to the Fourier phase.
Loadings are not negative, since a near-sinusoid could otherwise swap its sign for half a period.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.models.components import Components, check_count
from bidsbayes.models.numerics.delays import SAMPLE, best_delays, energy, parseval, peak_time, shifts
from bidsbayes.parallel import each, spans


@dataclass
class _Model:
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

    def place(self, pooled: Array, overlap: FloatArray, loadings: FloatArray, delays: FloatArray) -> Array:
        """Update each component's delays and loadings in place, and give its (channels, bins) spectra."""
        parts = np.array(
            [shifts(c, tau, self.length) * b for c, tau, b in zip(loadings, delays, self.waves, strict=True)]
        )
        for d, wave in enumerate(self.waves):
            target = pooled[d] - np.tensordot(overlap[d], parts, 1) + overlap[d, d] * parts[d]
            delays[d], product = best_delays(target, wave, self.weights, self.length, delays[d])
            loadings[d] = np.maximum(product, 0) / (overlap[d, d] * energy(wave, self.weights) + 1e-300)
            parts[d] = shifts(loadings[d], delays[d], self.length) * wave
        return parts

    def sweep(self, spectra: Array, loadings: FloatArray, delays: FloatArray, fixed: bool) -> tuple[Array, float]:
        """Waves, then places, then unless `fixed` the cycles' strengths. Gives the residual and the objective."""
        (pooled, overlap), size = self.pooled(spectra), len(loadings)
        factors = np.array([shifts(c, tau, self.length) for c, tau in zip(loadings, delays, strict=True)])
        gram = np.einsum("dkf,ekf->fde", factors.conj(), factors) * overlap
        ridge = (1e-10 * np.abs(gram).max() + 1e-300) * np.eye(size)
        waves = np.linalg.solve(gram + ridge, np.einsum("dkf,dkf->fd", factors.conj(), pooled)[..., None])[..., 0].T * (
            self.weights > 0
        )
        norms = np.sqrt(energy(waves, self.weights)) + 1e-150
        self.waves = waves / norms[:, None]
        loadings *= norms[:, None]
        parts = self.place(pooled, overlap, loadings, delays)
        if not fixed:
            flat, weighted = (
                np.ascontiguousarray(p).view(float).reshape(size, -1) for p in (parts, parts * self.weights)
            )
            self.strengths = np.linalg.lstsq(
                weighted @ flat.T, weighted @ spectra.view(float).reshape(len(spectra), -1).T
            )[0].T
        residual = spectra - np.tensordot(self.strengths, parts, 1)
        variance = energy(residual, self.weights).mean(axis=1)
        # The floor keeps one cycle from being fitted exactly and taking all the weight.
        self.precision = 1 / np.maximum(
            variance, 0.5 * np.percentile(variance, 25) + 1e-12 * energy(spectra[0], self.weights).mean() + 1e-300
        )
        return residual, float(np.log(variance + 1e-300).mean())


def _spectra(cycles: FloatArray) -> Array:
    return np.ascontiguousarray(np.fft.rfft(cycles.astype(np.float64), axis=1).transpose(0, 2, 1))


def fit_shifted_cp(
    cycles: FloatArray, components: int = 1, *, sweeps: int = 40, advance: Callable[[], None] = lambda: None
) -> Components:
    """Decompose (cycles, samples, channels) data.

    The courses hold one cycle of each waveform with its peak at 0, so a delay is the time to peak within the cycle.
    """
    count, length, channels = cycles.shape
    if count < 2 or length < 3:
        raise DataError(
            f"there are {count} whole cycles of {length} samples, and at least two cycles of three are needed."
        )
    check_count(components, count * length, channels + 1)
    spectra = _spectra(cycles[..., _repeating(cycles)])
    weights, residual, trace = parseval(length, mean=False), spectra, list[float]()
    model = _Model(length, np.empty((count, 0)), np.empty(0), 1 / (energy(spectra, weights).mean(axis=1) + 1e-300))
    loadings, delays = np.empty((2, 0, spectra.shape[1]))
    for added in range(components):  # each starts from the phase of the strongest harmonic that is left
        mean = np.tensordot(model.precision / model.precision.sum(), residual, 1)
        harmonic = int(np.argmax(np.sum(np.abs(mean) ** 2, axis=0) * weights)) if added else 1
        loadings = np.vstack([loadings, np.abs(mean[:, harmonic])])
        delays = np.vstack([delays, -np.angle(mean[:, harmonic]) * length / (2 * np.pi * max(harmonic, 1))])
        model.strengths, trace = np.column_stack([model.strengths, np.ones(count)]), []
        for sweep in range(sweeps):
            residual, objective = model.sweep(spectra, loadings, delays, fixed=sweep < 2)
            trace.append(objective)
            advance()
            if sweep > 4 and abs(trace[-2] - objective) < 1e-6:
                break
    size = np.sqrt(np.mean(model.strengths**2, axis=0)) + 1e-150
    signs = np.where(model.precision @ model.strengths < 0, -1, 1)
    model.strengths, model.waves = model.strengths * signs / size, model.waves * signs[:, None]
    model.waves = model.waves * shifts(np.ones(components), -peak_time(model.waves, length), length)

    def project(span: slice) -> FloatArray:
        pooled, overlap = model.pooled(_spectra(cycles[..., span]))
        found = np.zeros((2, components, pooled.shape[1]))
        for _ in range(1 if components == 1 else 6):
            model.place(pooled, overlap, found[0], found[1])
        return found

    loadings, delays = np.concatenate(each(project, spans(channels, 1024)), axis=2)
    explained = np.sum(loadings**2, axis=1) / length / (cycles.var(axis=1).mean(axis=0).sum() + 1e-300)
    details = {
        "Offered": components,
        "CycleWeights": model.precision / model.precision.mean(),
        "CycleStrengths": model.strengths.T,
    }
    return Components(
        loadings,
        np.fft.irfft(model.waves, length).T,
        np.array(trace),
        explained,
        delays=delays % length,
        details=details,
        gains=loadings**2 / length,
    )


def _repeating(cycles: FloatArray) -> Array:
    """The `SAMPLE` channels whose mean cycle is largest beside their variance."""
    strength = cycles.mean(axis=0).var(axis=0) / (cycles.var(axis=1).mean(axis=0) + 1e-30)
    return np.sort(np.argsort(-strength, kind="stable")[:SAMPLE])
