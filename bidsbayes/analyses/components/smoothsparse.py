"""``--analysis smoothsparse``: components whose maps, or time courses, are penalised to be sparse and smooth."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.components.decomposition import (
    Noise,
    Whitened,
    cleaned,
    component_count,
    components_setting,
    fitting,
    net_of,
    normalise,
    write_components,
)
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.settings import Setting, count, number, one_of
from bidsbayes.models.components import Components, explained_by
from bidsbayes.models.smoothsparse import fit_smooth_sparse, laplacian
from bidsbayes.outputs.results import Result

Advance = Callable[[], None]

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


@dataclass(frozen=True)
class _Penalties:
    """None lets the data choose."""

    l1: float | None
    l2: float | None


def _factorise(
    data: RunData, values: FloatArray, positions: IntArray, size: int, penalties: _Penalties, advance: Advance
) -> Components:
    return fit_smooth_sparse(
        values,
        laplacian(positions),
        size,
        rng=np.random.default_rng(data.settings.options.random_seed),
        l1=penalties.l1,
        l2=penalties.l2,
        sweeps=data.settings["smoothsparse.sweeps"],
        advance=advance,
    )


def _smooth_maps(
    data: RunData, values: FloatArray, size: int | None, penalties: _Penalties, advance: Advance
) -> tuple[Components, FloatArray]:
    white = Whitened.of(data, values)
    del values  # a copy of the run, which the fit need not hold
    size = size or component_count(data, "smoothsparse", _COMPONENTS, white.values)
    positions = data.lattice[: white.values.shape[1]]
    return white.restore(_factorise(data, white.values, positions, size, penalties, advance)), white.scale


def _smooth_courses(
    data: RunData, values: FloatArray, size: int | None, penalties: _Penalties, advance: Advance
) -> tuple[Components, FloatArray]:
    """The data are not whitened, as that would undo the smoothness in time that is sought."""
    size = size or component_count(data, "smoothsparse", _COMPONENTS, values)
    scale = normalise(values)
    turned = _factorise(data, values.T, np.flatnonzero(data.design.keep)[:, None], size, penalties, advance)
    explained = explained_by(values, turned.maps.T, turned.courses.T)
    return replace(turned, maps=turned.courses.T, courses=turned.maps.T, explained=explained), scale


def analyse(data: RunData) -> Result:
    settings = data.settings
    l1, l2 = (None if (value := settings[f"smoothsparse.{key}"]) == "auto" else float(value) for key in ("l1", "l2"))
    fit = _smooth_maps if settings["smoothsparse.penalise"] == "maps" else _smooth_courses
    with fitting(data, "smoothsparse", 2 * settings["smoothsparse.sweeps"]) as advance:
        found, scale = fit(data, cleaned(data), None, _Penalties(l1, l2), advance)
        used = _Penalties(found.details["L1"], found.details["L2"])
        in_noise, _ = fit(data, Noise.like(data).values, found.details["Offered"], used, advance)
    return write_components(data, net_of(found, in_noise), scale)


ANALYSIS = Analysis(
    "smoothsparse", analyse, settings=SETTINGS, copies=4, needs_events=False, uses_contrasts=False, revision=2
)
