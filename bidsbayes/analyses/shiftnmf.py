"""``--analysis shiftnmf``: non-negative components that reach each voxel with its own delay."""

from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.decomposition import (
    check_even,
    component_count,
    components_setting,
    evenly_sampled,
    fitting,
    write_components,
)
from bidsbayes.models.shiftnmf import fit_shifted_nmf
from bidsbayes.outputs.results import Result
from bidsbayes.settings import Setting, count, number, one_of

_COMPONENTS = 3
SETTINGS = (
    components_setting("shiftnmf", _COMPONENTS, "How many components to fit"),
    Setting("shiftnmf.max_delay", 15.0, number(least=0, below=1000), "The largest delay either way, in seconds."),
    Setting(
        "shiftnmf.baseline",
        "free",
        one_of("free", "minimum"),
        "Whether each voxel has a free constant, or its minimum is subtracted.",
    ),
    Setting("shiftnmf.restarts", 4, count(1, 100), "Random starts, of which the best is kept."),
    Setting("shiftnmf.sweeps", 100, count(2), "The most sweeps of each start."),
)


def analyse(data: RunData) -> Result:
    settings, (values, scale) = data.request.settings, evenly_sampled(data)
    free, bound = (
        settings["shiftnmf.baseline"] == "free",
        min(settings["shiftnmf.max_delay"] / data.plan.run.timing.tr, len(values) / 2),
    )
    if not free:
        values -= values.min(axis=0)
    with fitting(data, "shiftnmf", settings["shiftnmf.restarts"] * settings["shiftnmf.sweeps"]) as advance:
        found = fit_shifted_nmf(
            values,
            component_count(data, "shiftnmf", _COMPONENTS, values),
            rng=np.random.default_rng(data.request.seed),
            bound=bound,
            pad=next_fast_len(len(values) + int(np.ceil(2 * bound)), True) - len(values),
            baseline=free,
            restarts=settings["shiftnmf.restarts"],
            sweeps=settings["shiftnmf.sweeps"],
            advance=advance,
        )
    reach = max(settings["shiftnmf.max_delay"], 1e-3)
    found = replace(
        found,
        courses=found.courses[: len(values)][data.design.keep],
        details=found.details | {"DelayRange": [-reach, reach]},
    )
    return write_components(data, found, scale, signed=False)


ANALYSIS = Analysis(
    "shiftnmf", analyse, settings=SETTINGS, copies=2, needs_events=False, uses_contrasts=False, check=check_even
)
