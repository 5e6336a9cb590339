"""Simulated events, noise and head motion."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from bidsbayes.common.arrays import FloatArray


def block_events(
    names: Sequence[str], length: float, *, on: float = 16.0, off: float = 12.0, start: float = 10.0
) -> dict[str, FloatArray]:
    """Conditions in turn, with rest between. Each is (events, 3) onsets, durations and amplitudes."""
    onsets = np.arange(start, length - on, on + off)
    return {name: _events(onsets[index :: len(names)], on) for index, name in enumerate(names)}


def jittered_events(
    names: Sequence[str],
    length: float,
    rng: Generator,
    *,
    gaps: tuple[float, float] = (3.0, 9.0),
    duration: float = 0.0,
) -> dict[str, FloatArray]:
    """Conditions in random order at random intervals."""
    onsets = np.cumsum(rng.uniform(*gaps, int(length / gaps[0])))
    onsets = onsets[onsets < length - 10].round(3)
    order = rng.permutation(len(onsets)) % len(names)
    return {name: _events(onsets[order == index], duration) for index, name in enumerate(names)}


def _events(onsets: FloatArray, duration: float) -> FloatArray:
    return np.column_stack([onsets, np.full(len(onsets), duration), np.ones(len(onsets))])


def correlated_noise(
    volumes: int, voxels: int, rng: Generator, *, rho: tuple[float, float] = (0.1, 0.5), share: float = 1.0
) -> FloatArray:
    """(volumes, voxels) of unit variance. A `share` of it is AR(1), with each voxel's rho drawn from a range."""
    correlation = rng.uniform(*rho, voxels).astype(np.float32)
    noise = rng.standard_normal((volumes, voxels), np.float32)
    for volume in range(1, volumes):
        noise[volume] = correlation * noise[volume - 1] + np.sqrt(1 - correlation**2) * noise[volume]
    if share < 1:
        noise = share**0.5 * noise + (1 - share) ** 0.5 * rng.standard_normal(noise.shape, np.float32)
    return noise


def add_noisy_volumes(noise: FloatArray, rng: Generator, fraction: float = 0.06) -> FloatArray:
    """Add white noise that multiplies some volumes' sd by 2 to 6, and give each volume's factor."""
    factors = np.ones(len(noise))
    for volume in rng.choice(len(noise), round(fraction * len(noise)), replace=False):
        factors[volume] = rng.uniform(2, 6)
        noise[volume] += np.sqrt(factors[volume] ** 2 - 1) * rng.standard_normal(noise.shape[1])
    return factors


def head_motion(noise_factors: FloatArray, rng: Generator) -> FloatArray:
    """(volumes, 6) translations in mm and rotations in radians: a slow walk, with a jolt in each noisy volume."""
    shape = (len(noise_factors), 6)
    jolts = 0.06 * (noise_factors[:, None] - 1) * rng.standard_normal(shape)
    steps = 0.012 * rng.standard_normal(shape) + jolts / 2
    return np.cumsum(steps, axis=0) * [1, 1, 1, 0.02, 0.02, 0.02]
