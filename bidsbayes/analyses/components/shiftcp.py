"""``--analysis shiftcp``: one waveform for the cycles of a periodic condition, and when it peaks in each voxel."""

from dataclasses import replace

import numpy as np

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.decomposition import (
    Noise,
    cleaned,
    component_count,
    components_setting,
    fitting,
    normalise,
    warn_of_slice_timing,
    write_components,
)
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.phase import periodic_conditions, require_periods
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError, suggest
from bidsbayes.common.notes import note
from bidsbayes.common.settings import TEXT, Setting
from bidsbayes.models.components import Components
from bidsbayes.models.shiftcp import fit_shifted_cp
from bidsbayes.outputs.results import Result
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request

_SWEEPS = 40
SETTINGS = (
    components_setting("shiftcp", 1, "How many waveforms to fit"),
    Setting(
        "shiftcp.condition",
        "auto",
        TEXT,
        "The periodic condition whose cycles cut the run; `auto` is the first that the run has.",
    ),
)


def _cycles(plan: Plan, request: Request) -> tuple[str, float, FloatArray, float]:
    """The condition, its period, the (cycles, samples) times to read, and how far into a cycle the first one is."""
    periods, timing = periodic_conditions(plan, request), plan.timing
    name = (
        request.settings["shiftcp.condition"]
        if request.settings["shiftcp.condition"] in periods
        else next(iter(periods))
    )
    period, kept = periods[name], timing.times[plan.design.keep]
    counts = [
        (onset, int(min(duration or period, timing.length - onset) / period + 0.02))
        for onset, duration, _ in plan.conditions[name]
    ]
    starts = np.sort(np.concatenate([onset + period * np.arange(count) for onset, count in counts]))
    size = max(3, round(period / timing.tr))
    # Starting on a volume spares interpolation altogether when the period is a whole number of volumes.
    offset = (timing.times[0] - starts[0]) % timing.tr if len(starts) else 0.0
    times = starts[:, None] + offset + period / size * np.arange(size)
    return (
        name,
        period,
        times[(times[:, 0] > kept[0] - timing.tr / 2) & (times[:, -1] < kept[-1] + timing.tr / 2)],
        offset,
    )


def check(plan: Plan, request: Request) -> None:
    name, period, times, _ = _cycles(plan, request)
    if len(times) < 2:
        raise DataError(
            f"{plan.run.events_file}: the run holds {len(times)} whole cycles of '{name}' ({period:g} s), and shiftcp "
            "needs at least two cycles. Check design.periods and the events' durations."
        )


def validate(request: Request) -> None:
    require_periods(request)
    if (name := request.settings["shiftcp.condition"]) not in ("auto", *request.settings.design.periods):
        raise UsageError(
            f"shiftcp.condition is '{name}', which is not in design.periods. "
            f"{suggest(name, request.settings['design.periods'])}"
        )


def analyse(data: RunData) -> Result:
    from scipy.interpolate import CubicSpline

    (name, period, times, offset), timing, design = _cycles(data.plan, data.request), data.plan.timing, data.design
    if len(periodic_conditions(data.plan, data.request)) > 1:
        note(f"shiftcp cuts the run by the cycles of '{name}'; shiftcp.condition chooses another.")
    values = cleaned(data, spare=np.array([column.condition == name for column in design.columns]))
    scale, kept = normalise(values), timing.times[design.keep]
    resampler = CubicSpline(kept, np.eye(len(kept)))(times.ravel().clip(kept[0], kept[-1])).astype(np.float32)
    size = component_count(data, "shiftcp", 1, values)
    warn_of_slice_timing(data)

    def fit(series: FloatArray) -> Components:
        return fit_shifted_cp((resampler @ series).reshape(*times.shape, -1), size, sweeps=_SWEEPS, advance=advance)

    noise = Noise.like(data)
    with fitting(data, "shiftcp", 2 * size * _SWEEPS) as advance:
        found = noise.discount(fit(values), fit(noise.values))
    late = 0.0 if data.groups is None else (data.plan.sampling.times[1:, 0] - timing.times[0])[data.groups]
    delays = (found.delays + (offset + late) * times.shape[1] / period) % times.shape[1]  # type: ignore[operator]
    delays *= found.maps > 0
    details = found.details | {"Condition": name, "Period": period, "DelayRange": [0, period]}
    return write_components(data, replace(found, delays=delays, details=details), scale, signed=False, cycle=period)


ANALYSIS = Analysis(
    "shiftcp",
    analyse,
    settings=SETTINGS,
    copies=3,
    needs_periods=True,
    uses_contrasts=False,
    validate=validate,
    check=check,
    revision=2,
)
