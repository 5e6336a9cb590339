"""What the components' time courses follow: the conditions, motion or physiology."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bidsbayes.analyses.components.facts import ComponentFacts
from bidsbayes.analyses.components.preparation import nuisance_basis
from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray
from bidsbayes.design.nuisance import MOTION_NAMES
from bidsbayes.design.response import convolve
from bidsbayes.models.links import Link, find_links
from bidsbayes.planning.physiology import FAMILIES

Courses = Mapping[str, FloatArray]  # at the kept volumes, by name


def _responses(data: RunData) -> Courses:
    responses = {name: convolve(events, data.plan.timing.times) for name, events in data.plan.conditions.items()}
    if len(responses) > 1:
        responses["all conditions"] = np.sum(list(responses.values()), axis=0)
    return {name: response[data.design.keep] for name, response in responses.items()}


def _motion(data: RunData) -> Courses:
    if data.plan.motion is None:
        return {}
    return {name: values[data.design.keep] for name, values in zip(MOTION_NAMES, data.plan.motion.T, strict=True)}


def _physiology(data: RunData) -> Courses:
    design = data.design
    columns = zip(design.columns, design.matrix.T, strict=True)
    return {column.name: values[design.keep] for column, values in columns if column.family in FAMILIES}


def _correlation(first: FloatArray, second: FloatArray) -> float:
    first = first - first.mean()
    second = second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300))


def _correlations(course: FloatArray, others: Courses) -> dict[str, float]:
    return {name: round(_correlation(course, other), 4) for name, other in others.items()}


def _links(data: RunData, courses: FloatArray, responses: Courses) -> list[Link]:
    if not responses:
        return []
    times = data.plan.timing.times[data.design.keep]
    rng = np.random.default_rng([data.settings.options.random_seed, 2])
    return find_links(courses, np.array(list(responses.values())), times, nuisance_basis(data).remove, rng)


def with_correlates(data: RunData, components: Sequence[ComponentFacts], courses: FloatArray) -> list[ComponentFacts]:
    """The components with the correlations of their (components, kept volumes) courses, and their conditions."""
    responses = _responses(data)
    motion = _motion(data)
    physiology = _physiology(data)
    described = [
        replace(
            component,
            conditions=_correlations(course, responses),
            motion=_correlations(course, motion),
            physiology=_correlations(course, physiology),
        )
        for component, course in zip(components, courses, strict=True)
    ]
    conditions = list(responses)
    for link in _links(data, courses, responses):
        component = described[link.component]
        related = [*component.task_related, conditions[link.condition]]
        described[link.component] = replace(component, task_related=related, task_p=round(link.p, 4))
    return described
