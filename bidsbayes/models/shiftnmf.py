"""Shifted non-negative matrix factorisation (Madsen 2009, section 5.2): y_m(t) = sum_d a_md s_d(t - tau_md)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.models.components import Components, apportioned, check_components, checked_data, no_progress
from bidsbayes.models.numerics.checks import check_count, check_positive
from bidsbayes.models.numerics.delays import best_delays, energy, parseval, shifts, structured
from bidsbayes.parallel import each, spans

_TOLERANCE = 2e-4  # the least relative fall in cost over five sweeps


@dataclass
class Channels:
    """Some channels' loadings and delays, with what the model leaves of their spectra."""

    residual: Array  # (channels, bins)
    loadings: FloatArray  # (components, channels)
    delays: FloatArray  # (components, channels), in samples
    weights: FloatArray  # (bins,), of `parseval`
    length: int

    def _factor(self, component: int) -> Array:
        """(channels, bins): what takes a source's spectrum to its part of each channel's."""
        return shifts(self.loadings[component], self.delays[component], self.length)

    def update(self, spectra: Array, bound: float | None) -> None:
        """Each component's delays and loadings in turn, on the residual without it."""
        for d, source in enumerate(spectra):
            self.residual += self._factor(d) * source
            delays, products = best_delays(self.residual, source, self.weights, self.length, self.delays[d], bound)
            self.delays[d] = delays
            self.loadings[d] = np.maximum(products, 0) / (energy(source, self.weights) + 1e-300)
            self.residual -= self._factor(d) * source

    def normal_equations(self, target: Array) -> tuple[Array, Array]:
        """F^H F and F^H y at each frequency, for the (bins, channels, components) factors F."""
        factors = np.ascontiguousarray(np.transpose([self._factor(d) for d in range(len(self.loadings))]))
        adjoint = factors.conj().mT
        return adjoint @ factors, (adjoint @ target.T[..., None])[..., 0]

    def explain(self, target: Array, spectra: Array) -> None:
        """Set the residual to what sources with these spectra leave of the target."""
        self.residual = target - sum(self._factor(d) * source for d, source in enumerate(spectra))


class Projection(NamedTuple):
    loadings: FloatArray  # (components, channels)
    delays: FloatArray  # (components, channels), in samples
    errors: FloatArray  # (channels,): the sums of squares that are left


class _Run(NamedTuple):
    trace: list[float]  # the cost after each sweep
    spectra: Array  # (components, bins), of the sources


def fit_shifted_nmf(
    data: FloatArray,
    components: int,
    *,
    rng: Generator,
    bound: float | None = None,
    pad: int = 0,
    baseline: bool = False,
    restarts: int = 4,
    sweeps: int = 100,
    advance: Callable[[], None] = no_progress,
) -> Components:
    """Factorise data into non-negative sources that reach each channel with its own loading and delay.

    Parameters
    ----------
    data : (samples, channels) array
        Evenly spaced in time. Without `baseline`, the model cannot fit negative values.
    components : int
        The number of sources.
    rng : numpy.random.Generator
    bound : float, optional
        The largest delay either way, in samples. By default there is no limit.
    pad : int
        Samples to add at the end. Delays are circular, so twice `bound` keeps the two ends apart.
    baseline : bool
        Give each channel a free constant.
    restarts : int
        Random starts, of which the best is kept.
    sweeps : int
        The most sweeps of each start.
    advance : callable
        Called after each sweep, from any thread.

    Returns
    -------
    Components
        The (components, channels) loadings as `maps`, with their `delays` in samples and their `gains`; the
        (samples + pad, components) `courses`; each one's `explained` share of the variance; and the best start's cost
        as `trace`. A loading times its course is in the data's units.
    """
    data = checked_data(data, samples=None, channels=None)
    samples, channels = data.shape
    check_components(components, samples, channels)
    if bound is not None:
        check_positive("bound", bound, or_zero=True)
    check_count("pad", pad, least=0)
    check_count("restarts", restarts)
    check_count("sweeps", sweeps)

    length = samples + pad
    chosen = structured(data, rank=min(4 * components + 1, samples))
    run = partial(
        _run_from_random_start,
        target=_spectra(data[:, chosen], length),
        components=components,
        length=length,
        bound=bound,
        baseline=baseline,
        sweeps=sweeps,
        advance=advance,
    )
    best = min(each(run, rng.spawn(restarts)), key=lambda found: found.trace[-1])
    courses = np.maximum(np.fft.irfft(best.spectra, length).T, 0)
    few_channels = len(chosen) == channels  # which can afford a closer fit
    fit = project(data, courses, bound=bound, baseline=baseline, sweeps=60 if few_channels else 4)
    gains = fit.loadings**2 * courses.var(axis=0)[:, None]
    unexplained = fit.errors.sum() / samples / np.sum(data.var(axis=0))
    return Components(
        maps=fit.loadings,
        courses=courses,
        trace=np.array(best.trace),
        explained=apportioned(1 - unexplained, gains.sum(axis=1)),
        delays=fit.delays * (fit.loadings > 0),
        details={"Offered": components},
        gains=gains,
    )


def project(
    data: FloatArray, sources: FloatArray, *, bound: float | None = None, baseline: bool = False, sweeps: int = 4
) -> Projection:
    """Fit given (length, components) sources to every channel of (samples, channels) data."""
    length, components = sources.shape
    spectra = np.fft.rfft(sources.T)
    weights = parseval(length, mean=not baseline)

    def fit(span: slice) -> Projection:
        target = _spectra(data[:, span], length)
        shape = (components, len(target))
        channels = Channels(target, loadings=np.zeros(shape), delays=np.zeros(shape), weights=weights, length=length)
        for _ in range(sweeps if components > 1 else 1):
            channels.update(spectra, bound)
        return Projection(channels.loadings, channels.delays, energy(channels.residual, weights))

    parts = each(fit, spans(data.shape[1], 256))
    return Projection(
        loadings=np.hstack([part.loadings for part in parts]),
        delays=np.hstack([part.delays for part in parts]),
        errors=np.hstack([part.errors for part in parts]),
    )


def source_gradient(gram: Array, cross: Array, sources: FloatArray, weights: FloatArray) -> FloatArray:
    """Of half the squared error, in (components, samples) sources."""
    spectra = np.einsum("fde,ef->df", gram, np.fft.rfft(sources)) - cross.T
    return np.fft.irfft(spectra * (weights > 0), sources.shape[1])


def _run_from_random_start(
    rng: Generator,
    *,
    target: Array,
    components: int,
    length: int,
    bound: float | None,
    baseline: bool,
    sweeps: int,
    advance: Callable[[], None],
) -> _Run:
    """Update the sources and the channels in turn, to fit the (channels, bins) spectra `target`."""
    weights = parseval(length, mean=not baseline)
    root_mean_square = np.sqrt(energy(target, weights).sum() / length / len(target))
    sources = rng.random((components, length)) * (root_mean_square / components)
    shape = (components, len(target))
    channels = Channels(target, loadings=rng.random(shape), delays=np.zeros(shape), weights=weights, length=length)
    trace: list[float] = []
    for sweep in range(sweeps):
        steps = 3 if sweep < 10 else 10  # early delays are rough, and not worth fitting closely
        sources = _descend(sources, channels, target, baseline, steps)
        spectra = np.fft.rfft(sources)
        channels.explain(target, spectra)
        channels.update(spectra, bound)
        trace.append(energy(channels.residual, weights).sum() / 2)
        advance()
        if sweep > 15 and trace[-6] - trace[-1] < _TOLERANCE * trace[-1]:
            break
    return _Run(trace, spectra)


def _descend(sources: FloatArray, channels: Channels, target: Array, baseline: bool, steps: int) -> FloatArray:
    """Projected gradient steps on the sources."""
    gram, cross = channels.normal_equations(target)
    # These row sums bound F^H F from above at every frequency, so no step raises the cost.
    curvature = (channels.loadings @ channels.loadings.T).sum(axis=1, keepdims=True) + 1e-300
    for _ in range(steps):
        sources = sources - source_gradient(gram, cross, sources, channels.weights) / curvature
        if baseline:  # a source can then be lifted above zero at no cost, so nothing need be cut off
            sources -= sources.min(axis=1, keepdims=True)
        else:
            sources = np.maximum(sources, 0)
    return sources


def _spectra(data: FloatArray, length: int) -> Array:
    """(channels, bins), padded with each channel's mean, so that the padding has no edge to align."""
    mean = data.mean(axis=0, dtype=np.float64)
    spectra = np.fft.rfft((data - mean).T, length)
    spectra[:, 0] = mean * length
    return spectra
