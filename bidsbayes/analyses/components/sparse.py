"""``--analysis sparse``: components whose maps are sparse in a wavelet basis, with their number inferred."""

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.decomposition import (
    Whitened,
    cleaned,
    component_count,
    components_setting,
    fitting,
    write_components,
)
from bidsbayes.analyses.data import RunData
from bidsbayes.common.notes import warn
from bidsbayes.common.settings import Setting, count, one_of
from bidsbayes.models.sparse import fit_sparse
from bidsbayes.outputs.results import Result

_COMPONENTS = 20
SETTINGS = (
    components_setting("sparse", _COMPONENTS, "The most components to keep"),
    Setting(
        "sparse.posterior",
        "factorised",
        one_of("factorised", "coupled"),
        "The variational posterior; `coupled` is the published one.",
    ),
    Setting(
        "sparse.mixtures",
        "level",
        one_of("level", "single"),
        "A mixture prior for each wavelet level, or one for all as published.",
    ),
    Setting("sparse.sweeps", 250, count(2), "The most sweeps of the updates."),
)


def analyse(data: RunData) -> Result:
    settings, white = data.settings, Whitened.of(data, cleaned(data))
    if data.settings.options.smoothing:
        warn(
            "sparse takes the noise to be independent between voxels. After smoothing it keeps components of noise too."
        )
    with fitting(data, "sparse", settings["sparse.sweeps"]) as advance:
        found = fit_sparse(
            white.values,
            data.lattice,
            component_count(data, "sparse", _COMPONENTS, white.values),
            coupled=settings["sparse.posterior"] == "coupled",
            by_level=settings["sparse.mixtures"] == "level",
            sweeps=settings["sparse.sweeps"],
            advance=advance,
        )
    return write_components(data, white.restore(found), white.scale)


ANALYSIS = Analysis(
    "sparse", analyse, settings=SETTINGS, copies=4, needs_events=False, uses_contrasts=False, revision=2
)
