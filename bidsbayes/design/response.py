"""Haemodynamic responses, and their exact convolution with events."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import UsageError, suggest
from bidsbayes.common.sections import HRF_MODELS
from bidsbayes.design.arguments import check_positive, event_table, finite_array
from bidsbayes.parallel import spans

_MOST_LAGS = 2**20  # pairs of an event and a time that are held at once
_TIME_STEP = 0.1  # of the finite difference for the temporal derivative, in seconds
_DISPERSION_STEP = 0.01


class Response(Protocol):
    """A response to an impulse."""

    @property
    def length(self) -> float:
        """The lag in seconds by which the response is over."""

    def impulse(self, lags: FloatArray) -> FloatArray: ...

    def step(self, lags: FloatArray) -> FloatArray:
        """The integral of the response up to each lag."""


@dataclass(frozen=True)
class _Gamma:
    """A gamma density times a weight."""

    weight: float
    shape: float
    scale: float

    def impulse(self, lags: FloatArray) -> FloatArray:
        from scipy.special import gammaln, xlogy

        scaled = np.maximum(lags, 0) / self.scale
        log_density = xlogy(self.shape - 1, scaled) - scaled - gammaln(self.shape)
        return self.weight / self.scale * np.exp(log_density)

    def step(self, lags: FloatArray) -> FloatArray:
        from scipy.special import gammainc

        return self.weight * gammainc(self.shape, np.maximum(lags, 0) / self.scale)


@dataclass(frozen=True)
class DoubleGamma:
    """A gamma density minus a smaller, later one, of unit area. Delays are means, and dispersions scales."""

    delay: float = 6.0
    undershoot: float = 16.0
    dispersion: float = 1.0
    undershoot_dispersion: float = 1.0
    ratio: float = 1 / 6
    length: float = 64.0

    @property
    def _peak(self) -> _Gamma:
        return _Gamma(weight=1 / (1 - self.ratio), shape=self.delay / self.dispersion, scale=self.dispersion)

    @property
    def _dip(self) -> _Gamma:
        scale = self.undershoot_dispersion
        return _Gamma(weight=-self.ratio / (1 - self.ratio), shape=self.undershoot / scale, scale=scale)

    def impulse(self, lags: FloatArray) -> FloatArray:
        return self._peak.impulse(lags) + self._dip.impulse(lags)

    def step(self, lags: FloatArray) -> FloatArray:
        return self._peak.step(lags) + self._dip.step(lags)


@dataclass(frozen=True)
class Bin:
    """A response that is flat from `start` for `width` seconds."""

    start: float
    width: float

    @property
    def length(self) -> float:
        return self.start + self.width

    def impulse(self, lags: FloatArray) -> FloatArray:
        # A lag on the edge between two bins belongs to the later one, however it was rounded.
        inside = np.floor((lags - self.start) / self.width + 1e-6) == 0
        return np.where(inside, 1 / self.width, 0.0)

    def step(self, lags: FloatArray) -> FloatArray:
        return np.clip((lags - self.start) / self.width, 0, 1)


@dataclass(frozen=True)
class Tent:
    """A response of height 1 at `centre` that falls to 0 within `width`. A row of them interpolates a sampled shape."""

    centre: float
    width: float

    @property
    def length(self) -> float:
        return self.centre + self.width

    def impulse(self, lags: FloatArray) -> FloatArray:
        return np.maximum(1 - np.abs(lags - self.centre) / self.width, 0)

    def step(self, lags: FloatArray) -> FloatArray:
        x = np.clip((lags - self.centre) / self.width, -1, 1)
        return self.width * (0.5 + x - x * np.abs(x) / 2)


SPM = DoubleGamma()
GLOVER = DoubleGamma(undershoot=12.0, dispersion=0.9, undershoot_dispersion=0.9, ratio=0.48)


def shape_of(model: str) -> DoubleGamma:
    """The canonical response of a model of `HRF_MODELS`, which for ``fir`` is SPM's."""
    return GLOVER if model.startswith("glover") else SPM


def _summed_responses(events: FloatArray, times: FloatArray, response: Response) -> FloatArray:
    """The response at (samples,) times, evaluated only for the pairs of an event and a time that it reaches."""
    onsets, durations, amplitudes = events.T
    all_lags = times - onsets[:, None]
    reached = (all_lags > -1e-3) & (all_lags < durations[:, None] + response.length)
    event, sample = np.nonzero(reached)
    lags = all_lags[event, sample]
    lasting = durations[event]
    block = lasting > 0
    values = np.empty(len(lags))
    values[block] = response.step(lags[block]) - response.step(lags[block] - lasting[block])
    values[~block] = response.impulse(lags[~block])
    return np.bincount(sample, weights=values * amplitudes[event], minlength=len(times))


def convolve(events: FloatArray, times: FloatArray, response: Response = SPM) -> FloatArray:
    """The response to some events. The integral is in closed form, so no event is too short or too early.

    Parameters
    ----------
    events : (events, 3) array
        Onsets and durations in seconds, and amplitudes. An event of duration 0 is an impulse worth a second of
        stimulation.
    times : array of any shape
        When the response is sampled, in seconds on the onsets' clock.
    response : Response
        The response to an impulse, such as `SPM`, `GLOVER` or another `DoubleGamma`.

    Returns
    -------
    array of the shape of `times`
        Under a response of unit area, a long block settles at its amplitude.
    """
    events = event_table(events)
    times = finite_array("times", times)
    if not all(hasattr(response, part) for part in ("length", "impulse", "step")):
        raise UsageError(f"`response` must be a response such as SPM or GLOVER, not {response!r:.40}.")
    total = np.zeros(times.size)
    for span in spans(len(events), max(1, _MOST_LAGS // times.size)):
        total += _summed_responses(events[span], times.ravel(), response)
    return total.reshape(times.shape)


def _fir_columns(events: FloatArray, times: FloatArray, tr: float, length: float) -> dict[str, FloatArray]:
    count = max(1, int(np.ceil(length / tr - 1e-4)))
    return {f"_delay_{index}": convolve(events, times, Bin(index * tr, tr)) for index in range(count)}


def _orthogonal_to(earlier: Iterable[FloatArray], column: FloatArray) -> FloatArray:
    """A column without its parts along others that are orthogonal to each other, over the last axis."""
    for other in earlier:
        energy = np.maximum(np.sum(other**2, axis=-1, keepdims=True), 1e-300)
        overlap = np.sum(column * other, axis=-1, keepdims=True)
        column = column - other * overlap / energy
    return column


def basis_columns(
    events: FloatArray, times: FloatArray, model: str, *, tr: float, fir_length: float = 24.0
) -> dict[str, FloatArray]:
    """One condition's columns under a model of the response.

    Derivatives are made orthogonal to the columns before them, as in SPM and nilearn, so that they leave the canonical
    effect alone. FIR bins have unit area, so that their sum is on the canonical effect's scale.

    Parameters
    ----------
    events : (events, 3) array
        Onsets and durations in seconds, and amplitudes.
    times : (volumes,) or (slices, volumes) array
        When the columns are sampled, in seconds on the onsets' clock.
    model : str
        One of `HRF_MODELS`, such as ``spm``, ``glover+derivative`` or ``fir``.
    tr : float
        The width of a FIR bin, in seconds.
    fir_length : float
        The seconds that the FIR bins cover.

    Returns
    -------
    dict of arrays of the shape of `times`
        Keyed by the ending of each column's name: the empty text for the canonical response, ``_derivative`` and
        ``_dispersion``; or ``_delay_0``, ``_delay_1`` and so on.
    """
    if model not in HRF_MODELS:
        raise UsageError(f"'{model}' is not a model of the response. {suggest(str(model), HRF_MODELS)}")
    times = finite_array("times", times)
    check_positive("tr", tr, "seconds")
    if model == "fir":
        check_positive("fir_length", fir_length, "seconds")
        return _fir_columns(events, times, tr, fir_length)
    shape = shape_of(model)
    parts = model.split("+")
    canonical = convolve(events, times, shape)
    columns = {"": canonical}
    if "derivative" in parts:
        later = convolve(events, times + _TIME_STEP / 2, shape)
        earlier = convolve(events, times - _TIME_STEP / 2, shape)
        columns["_derivative"] = _orthogonal_to(columns.values(), (later - earlier) / _TIME_STEP)
    if "dispersion" in parts:
        wider = convolve(events, times, replace(shape, dispersion=shape.dispersion + _DISPERSION_STEP))
        columns["_dispersion"] = _orthogonal_to(columns.values(), (canonical - wider) / _DISPERSION_STEP)
    return columns
