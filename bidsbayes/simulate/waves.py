"""Travelling waves, as a rotating wedge makes in visual cortex."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.design.response import convolve


def travelling_wave(times: FloatArray, peaks: FloatArray, period: float, width: float = 5.0) -> FloatArray:
    """(volumes, voxels) responses of unit sd to a stimulus of `width` seconds a cycle, peaking at each voxel's time."""
    grid = np.linspace(0, period, 1200, endpoint=False)
    cycle = convolve(np.array([[-period * turn, width, 1.0] for turn in range(int(64 / period) + 2)]), grid)
    cycle = (cycle - cycle.mean()) / cycle.std()
    return np.interp(times[:, None] - peaks + grid[cycle.argmax()], grid, cycle, period=period)
