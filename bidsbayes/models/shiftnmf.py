"""Shifted non-negative matrix factorisation (Madsen 2009, section 5.2): y_m(t) = sum_d a_md s_d(t - tau_md)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.models.components import Components, apportioned, check_count
from bidsbayes.models.numerics.delays import best_delays, energy, parseval, shifts, structured
from bidsbayes.parallel import each, spans


@dataclass
class Channels:
    """Some channels' loadings and delays, with what the model leaves of their spectra."""

    residual: Array  # (channels, bins)
    loadings: FloatArray  # (components, channels)
    delays: FloatArray
    weights: FloatArray
    length: int

    @property
    def factors(self) -> Array:
        """(bins, channels, components)."""
        return np.array([shifts(a, tau, self.length) for a, tau in zip(self.loadings, self.delays, strict=True)]).T

    def update(self, spectra: Array, bound: float | None) -> None:
        """Each component's delays and loadings in turn, on the residual without it."""
        for d, source in enumerate(spectra):
            self.residual += shifts(self.loadings[d], self.delays[d], self.length) * source
            self.delays[d], product = best_delays(
                self.residual, source, self.weights, self.length, self.delays[d], bound
            )
            self.loadings[d] = np.maximum(product, 0) / (energy(source, self.weights) + 1e-300)
            self.residual -= shifts(self.loadings[d], self.delays[d], self.length) * source

    def normal_equations(self, target: Array) -> tuple[Array, Array]:
        """F^H F and F^H y at each frequency."""
        factors = np.ascontiguousarray(self.factors)
        adjoint = factors.conj().mT
        return adjoint @ factors, (adjoint @ target.T[..., None])[..., 0]

    def explain(self, target: Array, spectra: Array) -> None:
        self.residual = target - sum(
            shifts(a, tau, self.length) * s for a, tau, s in zip(self.loadings, self.delays, spectra, strict=True)
        )


def source_gradient(gram: Array, cross: Array, sources: FloatArray, weights: FloatArray) -> FloatArray:
    """Of half the squared error, in (components, samples) sources."""
    return np.fft.irfft(
        (np.einsum("fde,ef->df", gram, np.fft.rfft(sources)) - cross.T) * (weights > 0), sources.shape[1]
    )


def _start(
    target: Array,
    size: int,
    weights: FloatArray,
    length: int,
    bound: float | None,
    sweeps: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> tuple[list[float], Array]:
    """One run from a random start: the cost after each sweep, and the sources' spectra."""
    sources, total = rng.random((size, length)), energy(target, weights).sum()
    channels = Channels(target, rng.random((size, len(target))), np.zeros((size, len(target))), weights, length)
    sources *= np.sqrt(total / length / len(target)) / size
    trace: list[float] = []
    for sweep in range(sweeps):
        gram, cross = channels.normal_equations(target)
        steps = (channels.loadings @ channels.loadings.T).sum(axis=1, keepdims=True) + 1e-300
        for _ in range(3 if sweep < 10 else 10):
            sources = sources - source_gradient(gram, cross, sources, weights) / steps
            # With a free baseline a source can be lifted above zero at no cost, so nothing need be cut off.
            sources = np.maximum(sources, 0) if weights[0] else sources - sources.min(axis=1, keepdims=True)
        spectra = np.fft.rfft(sources)
        channels.explain(target, spectra)
        channels.update(spectra, bound)
        trace.append(energy(channels.residual, weights).sum() / 2)
        advance()
        if sweep > 15 and trace[-6] - trace[-1] < 2e-4 * trace[-1]:
            break
    return trace, spectra


def _spectra(data: FloatArray, length: int) -> Array:
    """Padded with each channel's mean, so that the padding has no edge to align."""
    mean = data.mean(axis=0, dtype=np.float64)
    spectra = np.fft.rfft((data - mean).T, length)
    spectra[:, 0] = mean * length
    return spectra


def project(
    data: FloatArray, sources: FloatArray, *, bound: float | None = None, baseline: bool = False, sweeps: int = 4
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Fit given (length, components) sources to every channel: loadings, delays, and each channel's squared error."""
    length, spectra = len(sources), np.fft.rfft(sources.T)
    weights = parseval(length, not baseline)

    def fit(span: slice) -> FloatArray:
        target = _spectra(data[:, span], length)
        channels = Channels(target, *np.zeros((2, len(spectra), len(target))), weights, length)  # type: ignore[call-arg, arg-type]
        for _ in range(sweeps if len(spectra) > 1 else 1):
            channels.update(spectra, bound)
        return np.vstack([channels.loadings, channels.delays, energy(channels.residual, weights)])

    found = np.hstack(each(fit, spans(data.shape[1], 256)))
    return found[: len(spectra)], found[len(spectra) : -1], found[-1]


def fit_shifted_nmf(
    data: FloatArray, components: int, *, rng: np.random.Generator, bound: float | None = None, pad: int = 0,
    baseline: bool = False, restarts: int = 4, sweeps: int = 100, advance: Callable[[], None] = lambda: None,
) -> Components:  # fmt: skip
    """Factorise (samples, channels) data. The courses have `pad` samples more than the data, and are circular.

    `bound` limits delays, in samples. With `baseline`, each channel has a free constant, and data may be negative.
    """
    check_count(components, *data.shape)
    length, chosen = len(data) + pad, structured(data, min(4 * components + 1, len(data)))
    weights, target = parseval(length, not baseline), _spectra(data[:, chosen], length)
    runs = each(
        lambda own: _start(target, components, weights, length, bound, sweeps, own, advance), rng.spawn(restarts)
    )
    trace, spectra = min(runs, key=lambda run: run[0][-1])
    courses = np.maximum(np.fft.irfft(spectra, length).T, 0)
    loadings, delays, errors = project(
        data, courses, bound=bound, baseline=baseline, sweeps=4 if len(chosen) < data.shape[1] else 60
    )
    gains = loadings**2 * courses.var(axis=0)[:, None]
    explained = apportioned(1 - errors.sum() / len(data) / np.sum(data.var(axis=0)), gains.sum(axis=1))
    details = {"Offered": components}
    delays = delays * (loadings > 0)
    return Components(loadings, courses, np.array(trace), explained, delays=delays, details=details, gains=gains)
