"""The Balloon model (Buxton et al. 1998; Friston et al. 2000): a response that is not a sum of gammas, nor linear."""

import numpy as np

from bidsbayes.common.arrays import FloatArray

_SIGNAL_DECAY = 1.54  # this and the next two are time constants in seconds
_FEEDBACK = 2.46
_TRANSIT = 0.98
_STIFFNESS = 0.33  # Grubb's exponent
_EXTRACTION = 0.34  # the share of oxygen that is extracted at rest
_BLOOD_VOLUME = 0.02  # its share of the tissue at rest
_STEP = 0.02


def _drive(events: FloatArray, grid: FloatArray, efficacy: float) -> FloatArray:
    """The neural input at each time of the grid. An event keeps its area however its duration is rounded."""
    drive = np.zeros(len(grid))
    for onset, duration, amplitude in events:
        first = round((onset - grid[0]) / _STEP)
        steps = max(1, round(duration / _STEP))
        area = efficacy * amplitude * (duration or 1)
        drive[first : first + steps] += area / (steps * _STEP)
    return drive


def _bold(deoxy: float, volume: float) -> float:
    """The signal change per unit of resting blood volume, with the constants for 1.5 T."""
    outside_vessels = 7 * _EXTRACTION * (1 - deoxy)
    inside_vessels = 2 * (1 - deoxy / volume)
    balance = (2 * _EXTRACTION - 0.2) * (1 - volume)
    return outside_vessels + inside_vessels + balance


def balloon(events: FloatArray, times: FloatArray, efficacy: float = 0.3) -> FloatArray:
    """Percent signal change at `times` for (events, 3) onsets, durations and amplitudes. An impulse is worth 1 s."""
    grid = np.arange(min(0, events[:, 0].min()), times.max() + 2 * _STEP, _STEP)
    signal = 0.0
    flow = volume = deoxy = 1.0  # each relative to rest
    bold = []
    for push in _drive(events, grid, efficacy).tolist():
        bold.append(_bold(deoxy, volume))
        outflow = volume ** (1 / _STIFFNESS)
        extracted = (1 - (1 - _EXTRACTION) ** (1 / flow)) / _EXTRACTION
        deoxy += _STEP * (flow * extracted - outflow * deoxy / volume) / _TRANSIT
        volume += _STEP * (flow - outflow) / _TRANSIT
        signal += _STEP * (push - signal / _SIGNAL_DECAY - (flow - 1) / _FEEDBACK)
        flow = max(flow + _STEP * signal, 0.01)
    return 100 * _BLOOD_VOLUME * np.interp(times, grid, bold)
