"""``--analysis shiftnmf``: non-negative components that reach each voxel with its own delay."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.even_sampling import at_all_volumes, at_kept_volumes, check_even, evenly_sampled
from bidsbayes.analyses.components.fitting import (
    AUTO_OR_COUNT,
    Advance,
    component_count,
    count_help,
    details_of,
    fitting,
)
from bidsbayes.analyses.components.noise import Noise
from bidsbayes.analyses.components.writing import COMPONENT_OUTPUTS, write_components
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.kinds import Section, count, number, one_of, setting
from bidsbayes.common.sections import Auto
from bidsbayes.models.components import Components
from bidsbayes.models.numerics.delays import shifts
from bidsbayes.models.shiftnmf import fit_shifted_nmf
from bidsbayes.outputs.names import Output
from bidsbayes.outputs.results import Result

_COMPONENTS = 3
_OUTPUTS = {
    **COMPONENT_OUTPUTS,
    "delay": Output("How much later than its time course each component reaches the voxel", "s"),
}


@dataclass(frozen=True)
class ShiftnmfSettings(Section):
    prefix = "shiftnmf."

    components: int | Auto = setting("auto", AUTO_OR_COUNT, count_help("How many components to fit", _COMPONENTS))
    max_delay: float = setting(15.0, number(least=0, below=1000), "The largest delay either way, in seconds.")
    baseline: Literal["free", "minimum"] = setting(
        "free",
        one_of("free", "minimum"),
        "`free` gives each voxel a constant, so that only the loadings are held above 0; `minimum` subtracts each "
        "voxel's least value, and holds the time courses above 0 too.",
    )
    restarts: int = setting(4, count(1, 100), "Random starts, of which the best is kept.")
    sweeps: int = setting(100, count(2), "The most sweeps of each start.")


def _fit(data: RunData, series: FloatArray, components: int, restarts: int, advance: Advance) -> Components:
    """Factorise (volumes, channels) series, which lose their minimum in place if that is the baseline."""
    settings = data.settings.of(ShiftnmfSettings)
    volumes = len(series)
    bound = min(settings.max_delay / data.plan.timing.tr, volumes / 2)
    padded = scipy.fft.next_fast_len(volumes + int(np.ceil(2 * bound)), real=True)
    if settings.baseline == "minimum":
        series -= series.min(axis=0)
    return fit_shifted_nmf(
        series,
        components,
        rng=np.random.default_rng(data.settings.options.random_seed),
        bound=bound,
        pad=padded - volumes,
        baseline=settings.baseline == "free",
        restarts=restarts,
        sweeps=settings.sweeps,
        advance=advance,
    )


def _centred(found: Components) -> Components:
    """Move each time course to when it reaches the typical voxel, so that the delays lie about 0."""
    assert found.delays is not None
    courses = found.courses.copy()
    delays = found.delays.copy()
    for index, loadings in enumerate(found.maps):
        reached = loadings > 0
        if reached.any():
            centre = np.quantile(delays[index, reached], 0.5, weights=loadings[reached] ** 2, method="inverted_cdf")
            delays[index, reached] -= centre
            spectrum = np.fft.rfft(courses[:, index]) * shifts(np.ones(1), np.array([centre]), len(courses))[0]
            courses[:, index] = np.maximum(np.fft.irfft(spectrum, len(courses)), 0)
    return replace(found, courses=courses, delays=delays)


def analyse(data: RunData) -> Result:
    settings = data.settings.of(ShiftnmfSettings)
    values, scale = evenly_sampled(data)
    components = component_count(settings.components, _COMPONENTS, values)
    noise = Noise.like(data)
    with fitting("shiftnmf", (settings.restarts + 1) * settings.sweeps) as advance:
        found = _fit(data, values, components, settings.restarts, advance)
        in_noise = _fit(data, at_all_volumes(data, noise.values), components, 1, advance)
    found = _centred(noise.discount(found, in_noise))
    reach = max(settings.max_delay, 1e-3)  # a colour scale needs some width
    details = replace(details_of(found), delay_range=[-reach, reach])
    return write_components(data, at_kept_volumes(data, found), details, scale, signed=False)


ANALYSIS = Analysis(
    "shiftnmf", analyse, _OUTPUTS, ShiftnmfSettings, revision=2, check=check_even, needs_events=False, copies=2
)
