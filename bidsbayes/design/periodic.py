"""Periodic conditions, as harmonics of their period."""

import itertools
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.matrix import Column

_ROUNDING = 1e-6


class CycleTime(NamedTuple):
    """Where each of some times falls among a condition's events."""

    since: FloatArray  # seconds since the latest onset
    amplitude: FloatArray  # that event's, or 0 outside any


def _folds_to_zero(frequency: float, volumes: int) -> bool:
    """Whether sampling makes a frequency, in cycles per volume, look constant over a run."""
    return frequency > 0.5 and abs(frequency - round(frequency)) < 0.1 / volumes


def _alias_name(low: int, high: int) -> str:
    if low == 0:
        return "a constant"
    if low == high:
        return "itself, at the Nyquist frequency"
    return f"harmonic {low}"


def _alias_remedy(frequency: float) -> str:
    below_nyquist = int(np.ceil(0.5 / frequency - _ROUNDING)) - 1
    if below_nyquist:
        return f"Set design.harmonics to {below_nyquist} or fewer."
    return "Leave it out of design.periods."


def check_harmonics(name: str, period: float, harmonics: int, tr: float, volumes: int) -> None:
    """Refuse harmonics that sampling folds onto each other, onto themselves or onto a constant."""
    if period < 2 * tr:
        raise DataError(
            f"the period of '{name}', {period:g} s, is shorter than two volumes ({2 * tr:g} s), so it cannot be seen. "
            "Give design.periods in seconds."
        )
    frequency = tr / period  # cycles per volume
    for low, high in itertools.combinations_with_replacement(range(harmonics + 1), 2):
        if _folds_to_zero((high - low) * frequency, volumes) or _folds_to_zero((high + low) * frequency, volumes):
            raise DataError(
                f"at a TR of {tr:g} s, harmonic {high} of '{name}' (period {period:g} s) aliases onto "
                f"{_alias_name(low, high)}. {_alias_remedy(frequency)}"
            )


def cycle_time(events: FloatArray, times: FloatArray, period: float) -> CycleTime:
    """Place times among (events, 3) onsets, durations and amplitudes. An event of duration 0 marks one cycle."""
    onsets, durations, amplitudes = events[np.argsort(events[:, 0], kind="stable")].T
    lengths = np.where(durations > 0, durations, period)
    latest = np.searchsorted(onsets, times + _ROUNDING, side="right") - 1
    since = times - onsets[latest]
    during = (latest >= 0) & (since < lengths[latest] - _ROUNDING)
    return CycleTime(since, amplitudes[latest] * during)


def periodic_columns(name: str, events: FloatArray, times: FloatArray, period: float, harmonics: int) -> list[Column]:
    """A cosine and a sine for each harmonic, with phase 0 at each event's onset."""
    cycle = cycle_time(events, times, period)
    columns = []
    for order in range(1, harmonics + 1):
        angle = 2 * np.pi * order * cycle.since / period
        for wave_name, wave in (("cos", np.cos), ("sin", np.sin)):
            column = Column(
                name=f"{name}_{wave_name}_{order}",
                family="task",
                values=cycle.amplitude * wave(angle),
                condition=name,
                weighed=True,
                order=order,
                periodic=True,
            )
            columns.append(column)
    return columns
