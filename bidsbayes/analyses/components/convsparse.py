"""``--analysis convsparse``: sparse sources that reach each voxel through its own filter."""

from dataclasses import dataclass

import numpy as np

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
from bidsbayes.common.kinds import Section, count, number, setting
from bidsbayes.common.sections import Auto
from bidsbayes.models.components import Components
from bidsbayes.models.convsparse import SWEEPS, fit_convolutive, shrink_filters
from bidsbayes.outputs.names import EFFECT_UNITS, Output
from bidsbayes.outputs.results import Result

_COMPONENTS = 3
_OUTPUTS = {
    **COMPONENT_OUTPUTS,
    "filter": Output("The component's filter in each voxel, one volume for each lag of one TR", EFFECT_UNITS),
}


@dataclass(frozen=True)
class ConvsparseSettings(Section):
    prefix = "convsparse."

    components: int | Auto = setting("auto", AUTO_OR_COUNT, count_help("How many sources to fit", _COMPONENTS))
    filter_length: float = setting(20.0, number(above=0, below=200), "The length of each filter, in seconds.")
    l1: float = setting(3.0, number(above=0), "The sparsity penalty, in noise sds.")
    restarts: int = setting(4, count(1, 100), "Random starts, of which the best is kept.")


def analyse(data: RunData) -> Result:
    settings = data.settings.of(ConvsparseSettings)
    values, scale = evenly_sampled(data)
    lags = max(1, round(settings.filter_length / data.plan.timing.tr))
    sources = component_count(settings.components, min(_COMPONENTS, len(values) // (2 * lags)), values)
    noise = Noise.like(data)
    even_noise = at_all_volumes(data, noise.values)

    def fit(series: FloatArray, advance: Advance) -> Components:
        rng = np.random.default_rng(data.settings.options.random_seed)
        found = fit_convolutive(
            series, sources, lags, rng=rng, pad=True, l1=settings.l1, restarts=settings.restarts, advance=advance
        )
        return shrink_filters(found, series, even_noise)

    with fitting("convsparse", 2 * settings.restarts * SWEEPS) as advance:
        found = noise.discount(fit(values, advance), fit(even_noise, advance))
    return write_components(data, at_kept_volumes(data, found), details_of(found), scale)


ANALYSIS = Analysis(
    "convsparse", analyse, _OUTPUTS, ConvsparseSettings, revision=2, check=check_even, needs_events=False, copies=2
)
