"""Travelling waves, as a rotating wedge makes in visual cortex."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.design.response import SPM, convolve


def travelling_wave(times: FloatArray, peaks: FloatArray, period: float, width: float = 5.0) -> FloatArray:
    """(volumes, voxels) responses of unit sd to a stimulus of `width` seconds a cycle, peaking at each voxel's time."""
    grid = np.linspace(0, period, 1200, endpoint=False)
    turns = int(SPM.length / period) + 2  # all the earlier ones whose response reaches this one
    events = np.array([[-period * turn, width, 1.0] for turn in range(turns)])
    cycle = convolve(events, grid)
    cycle = (cycle - cycle.mean()) / cycle.std()
    own_peak = grid[cycle.argmax()]
    return np.interp(times[:, None] - peaks + own_peak, grid, cycle, period=period)
