"""Periodic conditions, as harmonics of their period."""

import itertools

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.design.matrix import Column


def check_harmonics(name: str, period: float, harmonics: int, tr: float, volumes: int) -> None:
    """Refuse harmonics that sampling folds onto each other, onto themselves or onto a constant."""
    if period < 2 * tr:
        raise DataError(
            f"the period of '{name}', {period:g} s, is shorter than two volumes ({2 * tr:g} s), so it cannot be seen. "
            "Give design.periods in seconds."
        )
    cycles = tr / period  # per volume
    for low, high in itertools.combinations_with_replacement(range(harmonics + 1), 2):
        steps = [step for step in (high - low, high + low) if step * cycles > 0.5]
        if any(abs(step * cycles - round(step * cycles)) < 0.1 / volumes for step in steps):
            onto = (
                "a constant" if low == 0 else "itself, at the Nyquist frequency" if low == high else f"harmonic {low}"
            )
            most = int(np.ceil(0.5 / cycles - 1e-6)) - 1
            remedy = f"Set design.harmonics to {most} or fewer." if most else "Leave it out of design.periods."
            raise DataError(
                f"at a TR of {tr:g} s, harmonic {high} of '{name}' (period {period:g} s) aliases onto {onto}. {remedy}"
            )


def cycle_time(events: FloatArray, times: FloatArray, period: float) -> tuple[FloatArray, FloatArray]:
    """The seconds since the onset of the event that each time falls in, and that event's amplitude, or 0 outside any.

    An event of duration 0 marks one cycle.
    """
    onsets, durations, amplitudes = events[np.argsort(events[:, 0], kind="stable")].T
    latest = np.searchsorted(onsets, times + 1e-6, side="right") - 1
    since = times - onsets[latest]
    during = (latest >= 0) & (since < np.where(durations > 0, durations, period)[latest] - 1e-6)
    return since, amplitudes[latest] * during


def periodic_columns(name: str, events: FloatArray, times: FloatArray, period: float, harmonics: int) -> list[Column]:
    """A cosine and a sine for each harmonic, with phase 0 at each event's onset."""
    since, amplitude = cycle_time(events, times, period)
    return [
        Column(
            f"{name}_{wave.__name__}_{order}",
            "task",
            amplitude * wave(2 * np.pi * order * since / period),
            name,
            True,
            order,
            periodic=True,
        )
        for order in range(1, harmonics + 1)
        for wave in (np.cos, np.sin)
    ]
