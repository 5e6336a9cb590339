"""From fitted components to a result: ordered, signed, in the data's units, and described."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.components.correlates import with_correlates
from bidsbayes.analyses.components.facts import ComponentFacts, Decomposition, DecompositionFacts, FitDetails
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.notes import warn
from bidsbayes.models.components import Components
from bidsbayes.outputs.facts import to_json
from bidsbayes.outputs.names import EFFECT_UNITS, Key, Output
from bidsbayes.outputs.results import Result

COMPONENT_OUTPUTS = {
    "components": Output("One map for each component, for a time course of unit sd", EFFECT_UNITS),
    "mixing": Output("One time course of unit sd for each component"),
    "decomposition": Output("What each component explains and follows, and how the fit went"),
}


@dataclass(frozen=True)
class _Arrangement:
    """What a fit leaves open: the components' order, and each one's size and sign."""

    order: IntArray  # the strongest first
    factors: FloatArray  # in that order: each divides its course and multiplies its map
    explained: FloatArray  # in that order

    @classmethod
    def of(cls, found: Components, signed: bool) -> "_Arrangement":
        assert found.explained is not None
        order = np.argsort(-found.explained, kind="stable")
        factors = found.courses.std(axis=0)[order]
        factors[factors == 0] = 1
        if signed:
            skews = np.sum(found.maps[order] ** 3, axis=1)
            factors[skews < 0] *= -1
        return cls(order, factors, found.explained[order])


def _add_maps(result: Result, found: Components, arranged: _Arrangement, scale: FloatArray, interval: float) -> None:
    order = arranged.order
    factors = arranged.factors[:, None]
    result.add(Key(suffix="components"), found.maps[order] * factors * scale)
    if found.sd is not None:
        result.add(Key("postsd"), found.sd[order] * np.abs(factors) * scale)
    if found.delays is not None:
        result.add(Key("delay"), found.delays[order] * interval)
    if found.filters is not None:
        for number, (index, factor) in enumerate(zip(order, arranged.factors, strict=True), 1):
            result.add(Key("filter", component=str(number)), found.filters[index] * factor * scale)


def write_components(
    data: RunData, found: Components, details: FitDetails, scale: FloatArray, *, signed: bool = True
) -> Result:
    """Each course gets unit sd, so that the maps are in the data's units.

    Parameters
    ----------
    found
        Its courses are at the kept volumes, or hold one cycle if the `details` have a period.
    scale : (voxels,)
        The unit of its maps.
    signed
        Whether a component may be turned over, so that the heavier tail of its map is positive.
    """
    arranged = _Arrangement.of(found, signed)
    courses = (found.courses[:, arranged.order] / arranged.factors).T
    components = [
        ComponentFacts(f"component_{number:02d}", round(float(explained), 6), task_related=[])
        for number, explained in enumerate(arranged.explained, 1)
    ]
    if details.period:
        interval = details.period / len(found.courses)
    else:
        interval = data.plan.timing.tr
        components = with_correlates(data, components, courses)
        courses = data.per_volume(courses, 0.0)
    if details.supported is False:
        warn("The data support no component. What is written is probably noise.")
    decomposition = Decomposition(
        **vars(details), components=components, sampling_interval=interval, objective=found.trace, net_of_noise=True
    )

    result = data.new_result()
    _add_maps(result, found, arranged, scale, interval)
    mixing = {component.name: course for component, course in zip(components, courses, strict=True)}
    result.add(Key(suffix="mixing"), mixing)
    result.add(Key(suffix="decomposition"), to_json(decomposition))
    result.keep(DecompositionFacts(decomposition, scale))
    return result
