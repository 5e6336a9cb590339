"""Haemodynamic responses, and their exact convolution with events."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.parallel import spans


class Response(Protocol):
    """A response to an impulse."""

    @property
    def length(self) -> float:
        """The lag in seconds by which the response is over."""

    def impulse(self, lags: FloatArray) -> FloatArray: ...

    def step(self, lags: FloatArray) -> FloatArray:
        """The integral of the response up to each lag."""


@dataclass(frozen=True)
class DoubleGamma:
    """A gamma density minus a smaller, later one, of unit area. Delays are means, and dispersions scales."""

    delay: float = 6.0
    undershoot: float = 16.0
    dispersion: float = 1.0
    undershoot_dispersion: float = 1.0
    ratio: float = 1 / 6
    length: float = 64.0

    def _terms(self) -> list[tuple[float, float, float]]:
        """Weight, shape and scale."""
        area = 1 - self.ratio
        return [
            (1 / area, self.delay / self.dispersion, self.dispersion),
            (-self.ratio / area, self.undershoot / self.undershoot_dispersion, self.undershoot_dispersion),
        ]

    def impulse(self, lags: FloatArray) -> FloatArray:
        from scipy.special import gammaln, xlogy

        lags = np.maximum(lags, 0)
        first, second = (w / b * np.exp(xlogy(a - 1, lags / b) - lags / b - gammaln(a)) for w, a, b in self._terms())
        return first + second

    def step(self, lags: FloatArray) -> FloatArray:
        from scipy.special import gammainc

        first, second = (w * gammainc(a, np.maximum(lags, 0) / b) for w, a, b in self._terms())
        return first + second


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
        return (np.floor((lags - self.start) / self.width + 1e-6) == 0) / self.width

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
HRF_MODELS = (
    *(name + extra for name in ("spm", "glover") for extra in ("", "+derivative", "+derivative+dispersion")),
    "fir",
)


def shape_of(model: str) -> DoubleGamma:
    """The canonical response of a model of `HRF_MODELS`, which for ``fir`` is SPM's."""
    return GLOVER if model.startswith("glover") else SPM


def convolve(events: FloatArray, times: FloatArray, response: Response = SPM) -> FloatArray:
    """The response at `times` (of any shape) to (events, 3) onsets, durations and amplitudes.

    The integral is in closed form, so no event is too short or too early. One of duration 0 is an impulse worth a
    second of stimulation.
    """
    flat = np.ravel(times)
    total = np.zeros(flat.size)
    for span in spans(len(events), max(1, 2**20 // flat.size)):
        onsets, durations, amplitudes = events[span].T
        lags = flat - onsets[:, None]
        event, sample = np.nonzero((lags > -1e-3) & (lags < durations[:, None] + response.length))
        lags, lasting = lags[event, sample], durations[event]
        block = lasting > 0
        values = np.empty(len(lags))
        values[block] = response.step(lags[block]) - response.step(lags[block] - lasting[block])
        values[~block] = response.impulse(lags[~block])
        total += np.bincount(sample, values * amplitudes[event], flat.size)
    return total.reshape(np.shape(times))


def basis_columns(
    events: FloatArray, times: FloatArray, model: str, *, tr: float, fir_length: float = 24.0
) -> dict[str, FloatArray]:
    """One condition's columns under a model of `HRF_MODELS`, keyed by the ending of their names.

    Derivatives are made orthogonal to the columns before them, as in SPM and nilearn, so that they leave the canonical
    effect alone. FIR bins have unit area, so that their sum is on the canonical effect's scale.
    """
    if model == "fir":
        bins = range(max(1, int(np.ceil(fir_length / tr - 1e-4))))
        return {f"_delay_{index}": convolve(events, times, Bin(index * tr, tr)) for index in bins}
    name, *extras = model.split("+")
    shape = {"spm": SPM, "glover": GLOVER}[name]
    columns = {"": convolve(events, times, shape)}
    for extra in extras:
        if extra == "derivative":
            column = (convolve(events, times + 0.05, shape) - convolve(events, times - 0.05, shape)) / 0.1
        else:
            column = (columns[""] - convolve(events, times, replace(shape, dispersion=shape.dispersion + 0.01))) / 0.01
        for earlier in columns.values():
            energy = np.maximum(np.sum(earlier**2, axis=-1, keepdims=True), 1e-300)
            column = column - earlier * np.sum(column * earlier, axis=-1, keepdims=True) / energy
        columns[f"_{extra}"] = column
    return columns
