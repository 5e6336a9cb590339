"""The Balloon model (Buxton et al. 1998; Friston et al. 2000): a response that is not a sum of gammas, nor linear."""

import numpy as np

from bidsbayes.common.arrays import FloatArray

_SIGNAL, _FEEDBACK, _TRANSIT = 1.54, 2.46, 0.98  # time constants in seconds
_STIFFNESS, _EXTRACTION, _VOLUME = 0.33, 0.34, 0.02
_STEP = 0.02


def balloon(events: FloatArray, times: FloatArray, efficacy: float = 0.3) -> FloatArray:
    """Percent signal change at `times` for (events, 3) onsets, durations and amplitudes. An impulse is worth 1 s."""
    grid = np.arange(min(0, events[:, 0].min()), times.max() + 2 * _STEP, _STEP)
    drive = np.zeros(len(grid))
    for onset, duration, amplitude in events:
        first, steps = round((onset - grid[0]) / _STEP), max(1, round(duration / _STEP))
        drive[first : first + steps] += efficacy * amplitude * (duration or 1) / (steps * _STEP)
    signal, flow, volume, deoxy, out = 0.0, 1.0, 1.0, 1.0, []
    for push in drive.tolist():
        out.append(7 * _EXTRACTION * (1 - deoxy) + 2 * (1 - deoxy / volume) + (2 * _EXTRACTION - 0.2) * (1 - volume))
        outflow, extracted = volume ** (1 / _STIFFNESS), (1 - (1 - _EXTRACTION) ** (1 / flow)) / _EXTRACTION
        deoxy += _STEP * (flow * extracted - outflow * deoxy / volume) / _TRANSIT
        volume += _STEP * (flow - outflow) / _TRANSIT
        signal += _STEP * (push - signal / _SIGNAL - (flow - 1) / _FEEDBACK)
        flow = max(flow + _STEP * signal, 0.01)
    return 100 * _VOLUME * np.interp(times, grid, out)
