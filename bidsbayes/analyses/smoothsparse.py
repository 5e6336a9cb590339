"""``--analysis smoothsparse``: components whose maps, or time courses, are penalised to be sparse and smooth."""

from dataclasses import replace

import numpy as np

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.decomposition import (
    Whitened,
    cleaned,
    component_count,
    components_setting,
    fitting,
    normalise,
    write_components,
)
from bidsbayes.models.smoothsparse import fit_smooth_sparse, laplacian
from bidsbayes.outputs.results import Result
from bidsbayes.settings import Setting, count, number, one_of

_COMPONENTS = 20
SETTINGS = (
    components_setting("smoothsparse", _COMPONENTS, "How many components to fit"),
    Setting(
        "smoothsparse.penalise",
        "maps",
        one_of("maps", "time"),
        "Whether the maps or the time courses are sparse and smooth.",
    ),
    Setting(
        "smoothsparse.l1",
        "auto",
        one_of("auto") | number(least=0),
        "The sparsity penalty, in noise sds; `auto` is the noise that smoothing leaves.",
    ),
    Setting(
        "smoothsparse.l2",
        "auto",
        one_of("auto") | number(least=0),
        "The smoothness penalty; `auto` minimises an estimate of the error.",
    ),
    Setting("smoothsparse.sweeps", 100, count(2), "The most sweeps of the updates."),
)


def analyse(data: RunData) -> Result:
    settings = data.request.settings
    l1, l2 = (None if (value := settings[f"smoothsparse.{key}"]) == "auto" else float(value) for key in ("l1", "l2"))
    options = {
        "rng": np.random.default_rng(data.request.seed),
        "l1": l1,
        "l2": l2,
        "sweeps": settings["smoothsparse.sweeps"],
    }
    with fitting(data, "smoothsparse", settings["smoothsparse.sweeps"]) as advance:
        if settings["smoothsparse.penalise"] == "maps":
            white = Whitened.of(data)
            size, scale = component_count(data, "smoothsparse", _COMPONENTS, white.values), white.scale
            found = white.restore(
                fit_smooth_sparse(white.values, laplacian(data.bold.voxels.indices), size, advance=advance, **options)
            )
        else:  # whitening would undo the smoothness in time that is sought
            values = cleaned(data)
            size, scale = component_count(data, "smoothsparse", _COMPONENTS, values), normalise(values)
            turned = fit_smooth_sparse(
                values.T, laplacian(np.flatnonzero(data.design.keep)[:, None]), size, advance=advance, **options
            )
            found = replace(
                turned,
                maps=turned.courses.T,
                courses=turned.maps.T,
                explained=np.sum(turned.maps**2, axis=1) / values.size,
            )
    return write_components(data, found, scale)


ANALYSIS = Analysis("smoothsparse", analyse, settings=SETTINGS, copies=4, needs_events=False, uses_contrasts=False)
