"""``--analysis sparse``: components whose maps are sparse in a wavelet basis, with their number inferred."""

from dataclasses import dataclass
from typing import Literal

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.fitting import AUTO_OR_COUNT, component_count, count_help, details_of, fitting
from bidsbayes.analyses.components.preparation import Whitened, cleaned
from bidsbayes.analyses.components.writing import COMPONENT_OUTPUTS, write_components
from bidsbayes.analyses.data import RunData
from bidsbayes.common.kinds import Section, count, one_of, setting
from bidsbayes.common.notes import warn
from bidsbayes.common.sections import Auto
from bidsbayes.models.sparse import fit_sparse
from bidsbayes.outputs.names import EFFECT_UNITS, Output
from bidsbayes.outputs.results import Result

_COMPONENTS = 20
_OUTPUTS = {**COMPONENT_OUTPUTS, "postsd": Output("Posterior standard deviation", EFFECT_UNITS)}


@dataclass(frozen=True)
class SparseSettings(Section):
    prefix = "sparse."

    components: int | Auto = setting("auto", AUTO_OR_COUNT, count_help("The most components to keep", _COMPONENTS))
    posterior: Literal["factorised", "coupled"] = setting(
        "factorised", one_of("factorised", "coupled"), "The variational posterior; `coupled` is the published one."
    )
    mixtures: Literal["level", "single"] = setting(
        "level", one_of("level", "single"), "A mixture prior for each wavelet level, or one for all as published."
    )
    sweeps: int = setting(250, count(2), "The most sweeps of the updates.")


def analyse(data: RunData) -> Result:
    settings = data.settings.of(SparseSettings)
    white = Whitened.of(data, cleaned(data))
    if data.settings.options.smoothing:
        warn(
            "sparse takes the noise to be independent between voxels. After smoothing it keeps components of noise too."
        )
    with fitting("sparse", settings.sweeps) as advance:
        found = fit_sparse(
            white.values,
            data.lattice,
            component_count(settings.components, _COMPONENTS, white.values),
            coupled=settings.posterior == "coupled",
            by_level=settings.mixtures == "level",
            sweeps=settings.sweeps,
            advance=advance,
        )
    return write_components(data, white.restore(found), details_of(found), white.scale)


ANALYSIS = Analysis(
    "sparse", analyse, _OUTPUTS, SparseSettings, revision=2, needs_events=False, needs_lattice=True, copies=4
)
