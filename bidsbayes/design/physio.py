"""Columns from heartbeats and breathing. Each is 0 where its recording is bad."""

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.design.breathing import volume_per_time
from bidsbayes.design.traces import Rhythm

_STEP = 0.1
_LAGS = np.arange(0, 50, _STEP)
# The response functions of Birn et al. (2008) and of Chang, Cunningham and Glover (2009).
_RESPIRATION = 0.6 * _LAGS**2.1 * np.exp(-_LAGS / 1.6) - 0.0023 * _LAGS**3.54 * np.exp(-_LAGS / 4.25)
_CARDIAC = 0.6 * _LAGS**2.7 * np.exp(-_LAGS / 1.6) - 16 / np.sqrt(18 * np.pi) * np.exp(-((_LAGS - 12) ** 2) / 18)


def _waves(name: str, angles: dict[object, FloatArray], good: BoolArray) -> dict[str, FloatArray]:
    return {
        f"{name}_{wave.__name__}_{key}": wave(angle) * good
        for key, angle in angles.items()
        for wave in (np.cos, np.sin)
    }


def harmonic_columns(name: str, phase: FloatArray, good: BoolArray, order: int) -> dict[str, FloatArray]:
    """RETROICOR: the cosine and the sine of each multiple of a phase."""
    return _waves(name, {multiple: multiple * phase for multiple in range(1, order + 1)}, good)


def interaction_columns(cardiac: FloatArray, respiratory: FloatArray, good: BoolArray) -> dict[str, FloatArray]:
    return _waves("interaction", {"sum": cardiac + respiratory, "difference": cardiac - respiratory}, good)


def _response(rhythm: Rhythm, at: FloatArray, values: FloatArray, kernel: FloatArray, times: FloatArray) -> FloatArray:
    grid = np.arange(times.min() - _LAGS[-1], times.max() + 2 * _STEP, _STEP)
    series, good = np.interp(grid, at, values), rhythm.good(grid)
    series = (series - series[good & (grid >= times.min())].mean()) * good
    column = np.interp(times, grid, np.convolve(series, kernel)[: len(grid)]) * rhythm.good(times)
    return column / (np.atleast_2d(column)[0].std() or 1)


def rvt_column(breaths: Rhythm, times: FloatArray) -> FloatArray:
    """Respiration volume per time, convolved with its response function and scaled to unit sd."""
    return _response(breaths, *volume_per_time(breaths), _RESPIRATION, times)


def heart_rate_column(beats: Rhythm, times: FloatArray) -> FloatArray:
    """The heart rate, convolved with its response function and scaled to unit sd."""
    return _response(beats, *beats.rates(), _CARDIAC, times)
