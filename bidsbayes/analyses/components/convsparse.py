"""``--analysis convsparse``: sparse sources that reach each voxel through its own filter."""

from dataclasses import replace

import numpy as np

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
from bidsbayes.common.settings import Setting, count, number
from bidsbayes.models.components import Components
from bidsbayes.models.convsparse import SWEEPS, fit_convolutive, shrink_filters
from bidsbayes.outputs.results import Result

_COMPONENTS = 3
SETTINGS = (
    components_setting("convsparse", _COMPONENTS, "How many sources to fit"),
    Setting("convsparse.filter_length", 20.0, number(above=0, below=200), "The length of each filter, in seconds."),
    Setting("convsparse.l1", 3.0, number(above=0), "The sparsity penalty, in noise sds."),
    Setting("convsparse.restarts", 4, count(1, 100), "Random starts, of which the best is kept."),
)


def analyse(data: RunData) -> Result:
    settings, (values, scale) = data.settings, evenly_sampled(data)
    lags = max(1, round(settings["convsparse.filter_length"] / data.plan.timing.tr))
    size = component_count(data, "convsparse", min(_COMPONENTS, len(values) // (2 * lags)), values)
    restarts, noise = settings["convsparse.restarts"], Noise.like(data)

    def fit(series: FloatArray) -> Components:
        rng, l1 = np.random.default_rng(data.settings.options.random_seed), settings["convsparse.l1"]
        found = fit_convolutive(series, size, lags, rng=rng, pad=True, l1=l1, restarts=restarts, advance=advance)
        return shrink_filters(found, series, noise.evenly_sampled(data))

    with fitting(data, "convsparse", 2 * restarts * SWEEPS) as advance:
        found = noise.discount(fit(values), fit(noise.evenly_sampled(data)))
    return write_components(data, replace(found, courses=found.courses[: len(values)][data.design.keep]), scale)


ANALYSIS = Analysis(
    "convsparse",
    analyse,
    settings=SETTINGS,
    copies=2,
    needs_events=False,
    uses_contrasts=False,
    check=check_even,
    revision=2,
)
