"""Simulated heartbeats and breathing, their recordings, and the noise that they put into an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray


@dataclass(frozen=True)
class _Wave:
    """A Gaussian bump that follows each beat. Times are in seconds."""

    height: float
    lag: float
    width: float

    def at(self, since_beat: FloatArray) -> FloatArray:
        return self.height * np.exp(-(((since_beat - self.lag) / self.width) ** 2) / 2)


_PULSE_WAVES = (
    _Wave(height=1, lag=0, width=0.08),  # systolic
    _Wave(height=0.35, lag=0.3, width=0.09),  # dicrotic
)
_ECG_WAVES = (
    _Wave(height=0.12, lag=-0.17, width=0.025),  # P
    _Wave(height=-0.12, lag=-0.03, width=0.01),  # Q
    _Wave(height=1, lag=0, width=0.011),  # R
    _Wave(height=-0.25, lag=0.03, width=0.01),  # S
    _Wave(height=0.45, lag=0.25, width=0.045),  # T
)


def _cycles(length: float, period: float, jitter: float, rng: Generator) -> FloatArray:
    """Times from 30 s before a run until after it, at intervals that vary both slowly and from one to the next."""
    count = int((length + 60) / period * 1.5)
    slow = np.sin(np.arange(count) * period / 11 + rng.uniform(0, 6))
    fast = rng.uniform(-1.7, 1.7, count)
    intervals = period * (1 + jitter * (slow + fast))
    return np.cumsum(intervals) - 30


def _phase(cycles: FloatArray, times: FloatArray) -> FloatArray:
    return 2 * np.pi * np.interp(times, cycles, np.arange(len(cycles)))


@dataclass(frozen=True)
class Body:
    """The times of irregular beats and of the ends of breaths in, from before a run until after it."""

    beats: FloatArray
    breaths: FloatArray

    @classmethod
    def draw(cls, length: float, rng: Generator, *, heart_rate: float = 66, breathing_rate: float = 15) -> "Body":
        """A body for a run of `length` seconds, with these rates per minute."""
        beats = _cycles(length, period=60 / heart_rate, jitter=0.07, rng=rng)
        breaths = _cycles(length, period=60 / breathing_rate, jitter=0.1, rng=rng)
        return cls(beats, breaths)

    def cardiac_phase(self, times: FloatArray) -> FloatArray:
        return _phase(self.beats, times)

    def _waves(self, times: FloatArray, waves: Sequence[_Wave]) -> FloatArray:
        """The waves of the beat before each time and of the beat after it."""
        following = np.searchsorted(self.beats, times).clip(1, len(self.beats) - 1)
        since_beats = times - self.beats[[following - 1, following]]
        return np.sum([wave.at(since_beats) for wave in waves], axis=(0, 1))

    def pulse_wave(self, times: FloatArray) -> FloatArray:
        return self._waves(times, _PULSE_WAVES) * (1 + 0.15 * self.belt(times))

    def ecg(self, times: FloatArray) -> FloatArray:
        return self._waves(times, _ECG_WAVES) + 0.2 * self.belt(times)

    def belt(self, times: FloatArray) -> FloatArray:
        return np.cos(_phase(self.breaths, times))

    def noise(self, times: FloatArray, cardiac: FloatArray, respiratory: FloatArray, rng: Generator) -> FloatArray:
        """(volumes, voxels) noise with these sds, at (volumes, 1) times or each voxel's own. Sampling aliases it."""
        phase = self.cardiac_phase(times) - rng.normal(2, 0.5, len(cardiac))
        pulsation = (np.cos(phase) + 0.4 * np.cos(2 * phase)) / np.sqrt(0.58)  # of unit variance
        return (cardiac * pulsation + respiratory * np.sqrt(2) * self.belt(times)).astype(np.float32)
