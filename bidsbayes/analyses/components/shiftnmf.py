"""``--analysis shiftnmf``: non-negative components that reach each voxel with its own delay."""

from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.decomposition import (
    Noise,
    check_even,
    component_count,
    components_setting,
    evenly_sampled,
    fitting,
    write_components,
)
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.settings import Setting, count, number, one_of
from bidsbayes.models.components import Components
from bidsbayes.models.numerics.delays import shifts
from bidsbayes.models.shiftnmf import fit_shifted_nmf
from bidsbayes.outputs.results import Result

_COMPONENTS = 3
SETTINGS = (
    components_setting("shiftnmf", _COMPONENTS, "How many components to fit"),
    Setting("shiftnmf.max_delay", 15.0, number(least=0, below=1000), "The largest delay either way, in seconds."),
    Setting(
        "shiftnmf.baseline",
        "free",
        one_of("free", "minimum"),
        "`free` gives each voxel a constant, so that only the loadings are held above 0; `minimum` subtracts each "
        "voxel's least value, and holds the time courses above 0 too.",
    ),
    Setting("shiftnmf.restarts", 4, count(1, 100), "Random starts, of which the best is kept."),
    Setting("shiftnmf.sweeps", 100, count(2), "The most sweeps of each start."),
)


def _centred(found: Components) -> Components:
    """Move each time course to when it reaches the typical voxel, so that the delays lie about 0."""
    assert found.delays is not None
    courses, delays = found.courses.copy(), found.delays.copy()
    for index, loadings in enumerate(found.maps):
        reached = loadings > 0
        if reached.any():
            centre = np.quantile(delays[index, reached], 0.5, weights=loadings[reached] ** 2, method="inverted_cdf")
            delays[index, reached] -= centre
            spectrum = np.fft.rfft(courses[:, index]) * shifts(np.ones(1), np.array([centre]), len(courses))[0]
            courses[:, index] = np.maximum(np.fft.irfft(spectrum, len(courses)), 0)
    return replace(found, courses=courses, delays=delays)


def analyse(data: RunData) -> Result:
    settings = data.settings
    values, scale = evenly_sampled(data)
    free, restarts = settings["shiftnmf.baseline"] == "free", settings["shiftnmf.restarts"]
    volumes, size = len(values), component_count(data, "shiftnmf", _COMPONENTS, values)
    bound = min(settings["shiftnmf.max_delay"] / data.plan.timing.tr, volumes / 2)

    def fit(series: FloatArray, starts: int) -> Components:
        if not free:
            series -= series.min(axis=0)
        return fit_shifted_nmf(
            series,
            size,
            rng=np.random.default_rng(data.settings.options.random_seed),
            bound=bound,
            pad=next_fast_len(volumes + int(np.ceil(2 * bound)), True) - volumes,
            baseline=free,
            restarts=starts,
            sweeps=settings["shiftnmf.sweeps"],
            advance=advance,
        )

    noise = Noise.like(data)
    with fitting(data, "shiftnmf", (restarts + 1) * settings["shiftnmf.sweeps"]) as advance:
        found = _centred(noise.discount(fit(values, restarts), fit(noise.evenly_sampled(data), 1)))
    reach = max(settings["shiftnmf.max_delay"], 1e-3)
    details = found.details | {"DelayRange": [-reach, reach]}
    found = replace(found, courses=found.courses[:volumes][data.design.keep], details=details)
    return write_components(data, found, scale, signed=False)


ANALYSIS = Analysis(
    "shiftnmf",
    analyse,
    settings=SETTINGS,
    copies=2,
    needs_events=False,
    uses_contrasts=False,
    check=check_even,
    revision=2,
)
