"""What all decompositions share: preparing a run's data, and writing the components."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.physiology import FAMILIES
from bidsbayes.analyses.plan import Plan
from bidsbayes.analyses.request import Request
from bidsbayes.arrays import BoolArray, FloatArray
from bidsbayes.design.nuisance import MOTION_NAMES
from bidsbayes.design.response import convolve
from bidsbayes.errors import DataError
from bidsbayes.models.basis import Basis
from bidsbayes.models.blocks import Block, as_groups, batches_of
from bidsbayes.models.components import Components
from bidsbayes.models.kalman import Filters
from bidsbayes.notes import progress_bar, warn
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each
from bidsbayes.settings import Setting, count, one_of

_TASK_RELATED = 0.3


def components_setting(analysis: str, default: int, meaning: str) -> Setting:
    return Setting(
        f"{analysis}.components",
        "auto",
        one_of("auto") | count(1),
        f"{meaning}; `auto` is {default}, or fewer in small data.",
    )


def component_count(data: RunData, analysis: str, default: int, values: FloatArray) -> int:
    asked = data.request.settings[f"{analysis}.components"]
    return max(1, min(default, len(values) // 3, values.shape[1] // 10)) if asked == "auto" else asked


@contextmanager
def fitting(data: RunData, analysis: str, steps: int) -> Iterator[Callable[[], None]]:
    """A progress bar, and the file's name on what a model refuses."""
    try:
        with progress_bar(analysis, steps) as advance:
            yield advance
    except DataError as error:
        raise DataError(
            f"{data.plan.run.image}: {error} See {analysis}.components and the other {analysis}.* settings."
        ) from None


def _nuisance(data: RunData) -> Basis:
    return Basis.of(data.design.matrix[data.design.keep][:, ~data.design.in_family("task")])


def cleaned(data: RunData, spare: BoolArray | None = None) -> FloatArray:
    """A copy of the data without drift and the other nuisance columns.

    With columns to `spare`, all others are fitted beside them, with loud volumes weighed down, and then removed.
    """
    used = ~data.design.in_family("task") if spare is None else np.ones(len(spare), bool)
    designs, groups = as_groups(data.bold.values, data.design.fitted[..., used], data.groups)
    weights = np.ones(designs.shape[1]) if spare is None else (1 + data.noise.extra) ** -0.5
    removed, out = used[used] if spare is None else ~spare, np.empty_like(data.bold.values)

    def clean(blocks: list[Block]) -> None:
        design = designs[blocks[0].group]
        basis = Basis.of(design * weights[:, None])
        outward, inward = (
            m.astype(np.float32) for m in (design[:, removed] @ basis.inverse[removed], basis.vectors.T * weights)
        )
        for block in blocks:
            values = block.of(data.bold.values)
            centred = values - values.mean(axis=0)
            out[:, block.voxels] = centred - outward @ (inward @ centred)

    each(clean, batches_of(groups))
    return out


def check_even(plan: Plan, request: Request) -> None:
    if np.ptp(np.diff(plan.run.timing.starts)) > 0.05 * plan.run.timing.tr:
        raise DataError(
            f"{plan.run.image} has unevenly spaced volumes, and delays need even ones. Use --analysis phase."
        )


def evenly_sampled(data: RunData) -> tuple[FloatArray, FloatArray]:
    """Cleaned data of unit variance at all volumes, with 0 at the censored ones, and each voxel's sd."""
    values = cleaned(data)
    scale = normalise(values)
    return values if data.design.keep.all() else data.per_volume(values.T, 0.0).T.astype(np.float32), scale


def normalise(values: FloatArray) -> FloatArray:
    """Scale each column to unit mean square in place, and give the factors taken out."""
    scale = np.sqrt(np.einsum("tn,tn->n", values, values) / len(values)) + np.float32(1e-20)
    values /= scale
    return scale


@dataclass(frozen=True)
class Whitened:
    """Data in the dimensions that the nuisance leaves, white under one filter for all voxels, and of unit variance."""

    values: FloatArray
    scale: FloatArray  # (voxels,)
    to_time: FloatArray  # (volumes, dimensions)

    @classmethod
    def of(cls, data: RunData) -> "Whitened":
        noise, free = data.noise, _nuisance(data).complement
        typical = Filters.of(np.array([noise.weights @ noise.lag_one]), np.ones(1), noise.extra, noise.gaps)
        root = np.linalg.solve(typical.whiten(0, np.eye(len(free))).T, free)  # root' root is the free part's covariance
        colour = np.linalg.cholesky(root.T @ root)
        values = np.linalg.solve(colour, free.T).astype(np.float32) @ cleaned(data)
        return cls(values, normalise(values), free @ colour)

    def restore(self, found: Components) -> Components:
        """Components of the whitened data, in the run's own time base."""
        explained = np.sum(found.courses**2, axis=0) * np.sum(found.maps**2, axis=1) / self.values.size
        return replace(found, courses=self.to_time @ found.courses, explained=explained)


def _references(data: RunData) -> dict[str, dict[str, FloatArray]]:
    """The time courses to compare components with, by kind, at the kept volumes."""
    design, run = data.design, data.plan.run
    kinds = {
        "Conditions": {name: convolve(events, run.timing.times) for name, events in data.plan.conditions.items()},
        "Motion": {},
    }
    if len(kinds["Conditions"]) > 1:
        kinds["Conditions"]["all conditions"] = np.sum(list(kinds["Conditions"].values()), axis=0)
    with suppress(DataError):  # they are only compared with
        if run.confounds and (motion := run.confounds.motion()) is not None:
            kinds["Motion"] = dict(zip(MOTION_NAMES, motion.T, strict=True))
    columns = dict(zip(design.names, design.matrix.T, strict=True))
    kinds["Physiology"] = {column.name: columns[column.name] for column in design.columns if column.family in FAMILIES}
    return {kind: {name: values[design.keep] for name, values in named.items()} for kind, named in kinds.items()}


def _correlation(first: FloatArray, second: FloatArray) -> float:
    first, second = first - first.mean(), second - second.mean()
    return round(float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-300)), 4)


def write_components(
    data: RunData, found: Components, scale: FloatArray, *, signed: bool = True, cycle: float | None = None
) -> Result:
    """Order, sign and describe components, whose maps are in units of `scale`.

    Each course gets unit sd, so that maps are in the data's units. With a `cycle` in seconds, they hold one.
    """
    assert found.explained is not None
    result, order, tr = data.new_result(), np.argsort(-found.explained, kind="stable"), data.plan.run.timing.tr
    factor = found.courses.std(axis=0)[order]
    factor[factor == 0] = 1
    factor *= np.where(np.sum(found.maps[order] ** 3, axis=1) < 0, -1, 1) if signed else 1
    courses, names = (found.courses[:, order] / factor).T, [f"component_{index + 1:02d}" for index in range(len(order))]
    result.files[Key(suffix="components")] = found.maps[order] * factor[:, None] * scale
    result.files[Key(suffix="mixing")] = dict(
        zip(names, courses if cycle else data.per_volume(courses, 0.0), strict=True)
    )
    step = cycle / len(found.courses) if cycle else tr
    if found.sd is not None:
        result.files[Key("postsd")] = found.sd[order] * np.abs(factor[:, None]) * scale
    if found.delays is not None:
        result.files[Key("delay")] = found.delays[order] * step
    for number, index in enumerate(order if found.filters is not None else (), 1):
        result.files[Key("filter", component=str(number))] = found.filters[index] * factor[number - 1] * scale  # type: ignore[index]

    references = {} if cycle else _references(data)
    entries: list[dict[str, Any]] = [
        {"Name": name, "VarianceExplained": round(float(found.explained[index]), 6), "TaskRelated": []}
        | {
            kind: {key: _correlation(course, values) for key, values in named.items()}
            for kind, named in references.items()
        }
        for name, index, course in zip(names, order, courses, strict=True)
    ]
    for condition in references.get("Conditions", ()):
        best = max(entries, key=lambda entry: abs(entry["Conditions"][condition]))
        best["TaskRelated"] += [condition] * (
            abs(best["Conditions"][condition]) >= max(_TASK_RELATED, *map(abs, best["Conditions"].values()))
        )
    if not found.details.get("Supported", True):
        warn("The data support no component. The strongest candidate is written, and is probably noise.")
    content = {"Components": entries, "SamplingInterval": step, "Objective": found.trace, **found.details}
    result.files[Key(suffix="decomposition")] = result.facts["decomposition"] = content
    result.arrays["scale"] = scale
    return result
