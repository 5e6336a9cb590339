"""Columns from heartbeats and breathing. Each is 0 where its recording is bad."""

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.arguments import check_order, finite_array, good_flags
from bidsbayes.design.breathing import volume_per_time
from bidsbayes.design.traces import PerCycle, Rhythm, check_rhythm

_STEP = 0.1
_LAGS = np.arange(0, 50, _STEP)
# The response functions of Birn et al. (2008) and of Chang, Cunningham and Glover (2009).
_RESPIRATION = 0.6 * _LAGS**2.1 * np.exp(-_LAGS / 1.6) - 0.0023 * _LAGS**3.54 * np.exp(-_LAGS / 4.25)
_CARDIAC = 0.6 * _LAGS**2.7 * np.exp(-_LAGS / 1.6) - 16 / np.sqrt(18 * np.pi) * np.exp(-((_LAGS - 12) ** 2) / 18)


def _cosine_and_sine(name: str, ending: str, angle: FloatArray, good: BoolArray) -> dict[str, FloatArray]:
    return {f"{name}_cos_{ending}": np.cos(angle) * good, f"{name}_sin_{ending}": np.sin(angle) * good}


def harmonic_columns(name: str, phase: FloatArray, good: BoolArray, order: int) -> dict[str, FloatArray]:
    """RETROICOR: the cosine and the sine of each multiple of a phase.

    Parameters
    ----------
    name : str
        What the columns' names begin with.
    phase : (volumes,) or (slices, volumes) array
        Radians, from `Rhythm.linear_phase` or `amplitude_phase`.
    good : boolean array of the same shape
        Where the phase can be trusted, from `Rhythm.good`. The columns are 0 elsewhere.
    order : int
        The highest multiple.

    Returns
    -------
    dict of arrays of the shape of `phase`
        ``NAME_cos_1``, ``NAME_sin_1``, ``NAME_cos_2`` and so on.
    """
    phase = finite_array("phase", phase)
    good = good_flags(good, phase)
    check_order(order)
    columns: dict[str, FloatArray] = {}
    for multiple in range(1, order + 1):
        columns |= _cosine_and_sine(name, str(multiple), multiple * phase, good)
    return columns


def interaction_columns(cardiac: FloatArray, respiratory: FloatArray, good: BoolArray) -> dict[str, FloatArray]:
    """The cosine and the sine of the sum and of the difference of the two phases.

    Parameters
    ----------
    cardiac, respiratory : (volumes,) or (slices, volumes) arrays
        The phases in radians.
    good : boolean array of the same shape
        Where both can be trusted. The columns are 0 elsewhere.

    Returns
    -------
    dict of arrays of the phases' shape
        ``interaction_cos_sum``, ``interaction_sin_sum``, and likewise ``..._difference``: cardiac minus respiratory.
    """
    cardiac = finite_array("cardiac", cardiac)
    respiratory = finite_array("respiratory", respiratory)
    if cardiac.shape != respiratory.shape:
        raise DataError(f"The two phases must have one shape, not {cardiac.shape} and {respiratory.shape}.")
    good = good_flags(good, cardiac)
    of_sum = _cosine_and_sine("interaction", "sum", cardiac + respiratory, good)
    of_difference = _cosine_and_sine("interaction", "difference", cardiac - respiratory, good)
    return of_sum | of_difference


def _slow_response(rhythm: Rhythm, measure: PerCycle, kernel: FloatArray, times: FloatArray) -> FloatArray:
    """A measure's departure from its mean over the run, convolved with a kernel that is sampled at `_LAGS`."""
    times = finite_array("times", times)
    grid = np.arange(times.min() - _LAGS[-1], times.max() + 2 * _STEP, _STEP)
    good = rhythm.good(grid)
    good_in_run = good & (grid >= times.min())
    if not good_in_run.any() or not len(measure.times):
        raise DataError(
            f"The recording shows no rhythm between {times.min():g} and {times.max():g} s. "
            "Give `times` and the recording's `start` in seconds on one clock."
        )
    series = np.interp(grid, measure.times, measure.values)
    departure = (series - series[good_in_run].mean()) * good
    response = np.convolve(departure, kernel)[: len(grid)]
    column = np.interp(times, grid, response) * rhythm.good(times)
    # Every slice shares the first row's scale, so that a coefficient means the same in each.
    scale = np.atleast_2d(column)[0].std()
    return column / (scale or 1)


def rvt_column(breaths: Rhythm, times: FloatArray) -> FloatArray:
    """Respiration volume per time, convolved with the response function of Birn et al. (2008).

    Parameters
    ----------
    breaths : Rhythm
        From `find_breaths`.
    times : (volumes,) or (slices, volumes) array
        Seconds from the start of the first volume.

    Returns
    -------
    array of the shape of `times`
        Scaled so that its first row has unit sd, and 0 where the recording is bad.
    """
    check_rhythm("breaths", breaths, "find_breaths")
    return _slow_response(breaths, volume_per_time(breaths), _RESPIRATION, times)


def heart_rate_column(beats: Rhythm, times: FloatArray) -> FloatArray:
    """The heart rate, convolved with the response function of Chang, Cunningham and Glover (2009).

    Parameters
    ----------
    beats : Rhythm
        From `find_beats`.
    times : (volumes,) or (slices, volumes) array
        Seconds from the start of the first volume.

    Returns
    -------
    array of the shape of `times`
        Scaled so that its first row has unit sd, and 0 where the recording is bad.
    """
    check_rhythm("beats", beats, "find_beats")
    return _slow_response(beats, beats.rates(), _CARDIAC, times)
