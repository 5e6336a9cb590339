"""``--analysis shiftcp``: one waveform for the cycles of a periodic condition, and when it peaks in each voxel."""

from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.fitting import (
    AUTO_OR_COUNT,
    Advance,
    component_count,
    count_help,
    details_of,
    fitting,
)
from bidsbayes.analyses.components.noise import Noise
from bidsbayes.analyses.components.preparation import cleaned_around, normalise
from bidsbayes.analyses.components.writing import COMPONENT_OUTPUTS, write_components
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.delays import DELAY_IN_CYCLE, periodic_conditions, require_periods, warn_of_slice_timing
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import EventsError, UsageError, suggest
from bidsbayes.common.kinds import TEXT, Section, setting
from bidsbayes.common.notes import note
from bidsbayes.common.sections import Auto
from bidsbayes.common.settings import Settings
from bidsbayes.models.components import Components
from bidsbayes.models.shiftcp import fit_shifted_cp
from bidsbayes.outputs.results import Result
from bidsbayes.planning.plan import Plan

_COMPONENTS = 1
_SWEEPS = 40
_SHORTFALL = 0.02  # the share of a cycle that may be missing from an event that counts as holding it
_OUTPUTS = {**COMPONENT_OUTPUTS, "delay": DELAY_IN_CYCLE}


@dataclass(frozen=True)
class ShiftcpSettings(Section):
    prefix = "shiftcp."

    components: int | Auto = setting("auto", AUTO_OR_COUNT, count_help("How many waveforms to fit", _COMPONENTS))
    condition: str = setting(
        "auto", TEXT, "The periodic condition whose cycles cut the run; `auto` is the first that the run has."
    )


@dataclass(frozen=True)
class _Cycles:
    """The whole cycles of one condition that lie within the kept volumes."""

    condition: str
    period: float  # seconds
    times: FloatArray  # (cycles, samples), at which the data are read
    offset: float  # the seconds from a cycle's start to its first sample


def _cycle_starts(events: FloatArray, period: float, run_length: float) -> FloatArray:
    starts = []
    for onset, duration, _ in events:
        lasting = min(duration or period, run_length - onset)
        starts.append(onset + period * np.arange(int(lasting / period + _SHORTFALL)))
    return np.sort(np.concatenate(starts))


def _cycles(plan: Plan, settings: Settings) -> _Cycles:
    timing = plan.timing
    periods = periodic_conditions(plan, settings)
    asked = settings.of(ShiftcpSettings).condition
    condition = asked if asked in periods else next(iter(periods))
    period = periods[condition]
    starts = _cycle_starts(plan.conditions[condition], period, timing.length)
    # Starting on a volume spares interpolation altogether when the period is a whole number of volumes.
    offset = (timing.times[0] - starts[0]) % timing.tr if len(starts) else 0.0
    samples = max(3, round(period / timing.tr))
    times = starts[:, None] + offset + period / samples * np.arange(samples)
    kept = timing.times[plan.design.keep]
    within = (times[:, 0] > kept[0] - timing.tr / 2) & (times[:, -1] < kept[-1] + timing.tr / 2)
    return _Cycles(condition, period, times[within], offset)


def validate(settings: Settings) -> None:
    require_periods(settings)
    condition = settings.of(ShiftcpSettings).condition
    periods = settings.design.periods
    if condition != "auto" and condition not in periods:
        raise UsageError(
            f"shiftcp.condition is '{condition}', which is not in design.periods. {suggest(condition, periods)}"
        )


def check(plan: Plan, settings: Settings) -> None:
    cycles = _cycles(plan, settings)
    if len(cycles.times) < 2:
        raise EventsError(
            f"the run holds {len(cycles.times)} whole cycles of '{cycles.condition}' ({cycles.period:g} s), and "
            "shiftcp needs at least two cycles. Check design.periods and the events' durations."
        )


def _resampler(data: RunData, cycles: _Cycles) -> FloatArray:
    """The (cycles * samples, kept volumes) weights that read a series at the cycles' times."""
    from scipy.interpolate import CubicSpline  # slow to import

    kept = data.plan.timing.times[data.design.keep]
    spline = CubicSpline(kept, np.eye(len(kept)))
    return spline(cycles.times.ravel().clip(kept[0], kept[-1])).astype(np.float32)


def _timed_from_cycle_start(data: RunData, found: Components, cycles: _Cycles) -> Components:
    """The fit counts its delays from a cycle's first sample, which each slice took at its own time."""
    assert found.delays is not None
    late = cycles.offset
    if data.groups is not None:
        slice_offsets = data.plan.sampling.times[1:, 0] - data.plan.timing.times[0]
        late = late + slice_offsets[data.groups]
    samples = cycles.times.shape[1]
    delays = (found.delays + late * samples / cycles.period) % samples
    return replace(found, delays=delays * (found.maps > 0))


def analyse(data: RunData) -> Result:
    cycles = _cycles(data.plan, data.settings)
    if len(periodic_conditions(data.plan, data.settings)) > 1:
        note(f"shiftcp cuts the run by the cycles of '{cycles.condition}'; shiftcp.condition chooses another.")
    values = cleaned_around(data, cycles.condition)
    scale = normalise(values)
    resampler = _resampler(data, cycles)
    components = component_count(data.settings.of(ShiftcpSettings).components, _COMPONENTS, values)
    warn_of_slice_timing(data.plan)

    def fit(series: FloatArray, advance: Advance) -> Components:
        by_cycle = (resampler @ series).reshape(*cycles.times.shape, -1)
        return fit_shifted_cp(by_cycle, components, sweeps=_SWEEPS, advance=advance)

    noise = Noise.like(data)
    with fitting("shiftcp", 2 * components * _SWEEPS) as advance:
        found = noise.discount(fit(values, advance), fit(noise.values, advance))
    found = _timed_from_cycle_start(data, found, cycles)
    details = replace(
        details_of(found), condition=cycles.condition, period=cycles.period, delay_range=[0, cycles.period]
    )
    return write_components(data, found, details, scale, signed=False)


ANALYSIS = Analysis(
    "shiftcp",
    analyse,
    _OUTPUTS,
    ShiftcpSettings,
    revision=2,
    validate=validate,
    check=check,
    needs_periods=True,
    copies=3,
)
