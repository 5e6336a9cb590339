"""Which coefficients are slopes, so that a threshold can apply per sd of a covariate, whatever its units.

A column's spread is the sd of the covariate or modulator that it holds, and NaN where its coefficient is no slope.
"""

from collections.abc import Mapping

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.design.matrix import Design

NO_SLOPE = float("nan")


def _is_constant(values: FloatArray) -> bool:
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def modulator_spread(amplitudes: FloatArray, *, beside_main_effect: bool = True) -> float:
    """The sd of a condition's amplitudes, or their size where they are all alike.

    Without a main effect beside it, the column is fitted through 0, and the sd is taken about 0. Amplitudes that
    vary a little about 1 are then the condition itself, and no slope of tiny range.
    """
    sizes = amplitudes[amplitudes != 0]
    if not len(sizes):
        return NO_SLOPE
    if _is_constant(sizes):
        return NO_SLOPE if abs(sizes[0]) == 1 else float(abs(sizes[0]))
    centre = amplitudes.mean() if beside_main_effect else 0.0
    return float(np.sqrt(np.sum((amplitudes - centre) ** 2) / (len(amplitudes) - 1)))


def _onsets(events: FloatArray) -> FloatArray:
    """To the millisecond, so that those of two conditions compare."""
    return events[:, 0].round(3)


def condition_spreads(conditions: Mapping[str, FloatArray]) -> dict[str, float]:
    """The spread of each condition, from its (events, 3) onsets, durations and amplitudes."""
    unmodulated = [events for events in conditions.values() if len(events) and _is_constant(events[:, 2])]
    main_onsets = [onset for events in unmodulated for onset in _onsets(events)]
    spreads = {}
    for name, events in conditions.items():
        has_main_effect = bool(np.isin(_onsets(events), main_onsets).all())
        spreads[name] = modulator_spread(events[:, 2], beside_main_effect=has_main_effect)
    return spreads


def covariate_spread(values: FloatArray) -> float:
    """The sd of a column that was written by hand, or the step between its values where it has only two."""
    if _is_constant(values):
        return NO_SLOPE
    if len(np.unique(values)) > 2:
        return float(values.std(ddof=1))
    step = float(np.ptp(values))
    return NO_SLOPE if np.isclose(step, 1, rtol=1e-9) else step


def run_spreads(design: Design, conditions: Mapping[str, FloatArray]) -> FloatArray:
    """The spread of each column of a run's design, given each condition's onsets, durations and amplitudes."""
    of_conditions = condition_spreads(conditions)
    spreads = []
    for column in design.columns:
        if column.condition:
            spreads.append(of_conditions[column.condition])
        else:
            spreads.append(covariate_spread(column.reference[design.keep].astype(float)))
    return np.array(spreads)


def slope_factor(weights: FloatArray, spreads: FloatArray) -> float:
    """What a threshold is multiplied by for a contrast: 1 over the spread for a slope, and 1 for any other contrast.

    A difference or a mean of slopes counts as one slope.
    """
    weighed = np.abs(weights) > 1e-12 * np.abs(weights).max()
    if np.isnan(spreads[weighed]).any():
        return 1.0
    parts = weights[weighed] / spreads[weighed]
    return float(max(parts[parts > 0].sum(), -parts[parts < 0].sum()))
