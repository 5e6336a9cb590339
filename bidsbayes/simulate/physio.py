"""Simulated heartbeats and breathing, their recordings, and the noise that they put into an image."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray


def _cycles(length: float, period: float, jitter: float, rng: Generator) -> FloatArray:
    count = int((length + 60) / period * 1.5)
    slow = np.sin(np.arange(count) * period / 11 + rng.uniform(0, 6))
    return np.cumsum(period * (1 + jitter * (slow + rng.uniform(-1.7, 1.7, count)))) - 30


def _phase(cycles: FloatArray, times: FloatArray) -> FloatArray:
    return 2 * np.pi * np.interp(times, cycles, np.arange(len(cycles)))


@dataclass(frozen=True)
class Body:
    """The times of irregular beats and of the ends of breaths in, from before a run until after it."""

    beats: FloatArray
    breaths: FloatArray

    @classmethod
    def draw(cls, length: float, rng: Generator, *, heart_rate: float = 66, breathing_rate: float = 15) -> "Body":
        return cls(_cycles(length, 60 / heart_rate, 0.07, rng), _cycles(length, 60 / breathing_rate, 0.1, rng))

    def cardiac_phase(self, times: FloatArray) -> FloatArray:
        return _phase(self.beats, times)

    def _waves(self, times: FloatArray, waves: list[tuple[float, float, float]]) -> FloatArray:
        """Gaussian bumps around each beat, given by their height, lag and width."""
        index = np.searchsorted(self.beats, times).clip(1, len(self.beats) - 1)
        lags = times - self.beats[[index - 1, index]]
        return np.sum(
            [height * np.exp(-(((lags - lag) / width) ** 2) / 2) for height, lag, width in waves], axis=(0, 1)
        )

    def pulse_wave(self, times: FloatArray) -> FloatArray:
        return self._waves(times, [(1, 0, 0.08), (0.35, 0.3, 0.09)]) * (1 + 0.15 * self.belt(times))

    def ecg(self, times: FloatArray) -> FloatArray:
        waves = [(0.12, -0.17, 0.025), (-0.12, -0.03, 0.01), (1, 0, 0.011), (-0.25, 0.03, 0.01), (0.45, 0.25, 0.045)]
        return self._waves(times, waves) + 0.2 * self.belt(times)

    def belt(self, times: FloatArray) -> FloatArray:
        return np.cos(_phase(self.breaths, times))

    def noise(self, times: FloatArray, cardiac: FloatArray, respiratory: FloatArray, rng: Generator) -> FloatArray:
        """(volumes, voxels) noise with these sds, at (volumes, 1) times or each voxel's own. Sampling aliases it."""
        phase = self.cardiac_phase(times) - rng.normal(2, 0.5, len(cardiac))
        pulsation = (np.cos(phase) + 0.4 * np.cos(2 * phase)) / np.sqrt(0.58)
        return (cardiac * pulsation + respiratory * np.sqrt(2) * self.belt(times)).astype(np.float32)
