"""What all decompositions share: preparing a run's data, and writing the components."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import progress_bar, warn
from bidsbayes.common.settings import Setting, count, one_of
from bidsbayes.design.nuisance import MOTION_NAMES
from bidsbayes.design.response import convolve
from bidsbayes.models.components import Components, explained_by
from bidsbayes.models.glm import fit_glm
from bidsbayes.models.links import find_links
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.models.numerics.blocks import Block, as_groups, batches_of, blocks_of
from bidsbayes.models.numerics.delays import delayed
from bidsbayes.models.numerics.kalman import Filters
from bidsbayes.models.support import draw_noise, net_explained, supported
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.parallel import each
from bidsbayes.planning.physiology import FAMILIES
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request
from bidsbayes.space.smoothing import Smoother

_NOISE_CHANNELS = 5000


def components_setting(analysis: str, default: int, meaning: str) -> Setting:
    return Setting(
        f"{analysis}.components",
        "auto",
        one_of("auto") | count(1),
        f"{meaning}; `auto` is {default}, or fewer in small data.",
    )


def component_count(data: RunData, analysis: str, default: int, values: FloatArray) -> int:
    asked = data.settings[f"{analysis}.components"]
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
    designs, groups = as_groups(data.values, data.design.fitted[..., used], data.groups)
    weights = np.ones(designs.shape[1]) if spare is None else (1 + data.noise.extra) ** -0.5
    removed, out = used[used] if spare is None else ~spare, np.empty_like(data.values)

    def clean(blocks: list[Block]) -> None:
        design = designs[blocks[0].group]
        basis = Basis.of(design * weights[:, None])
        outward, inward = (
            m.astype(np.float32) for m in (design[:, removed] @ basis.inverse[removed], basis.vectors.T * weights)
        )
        for block in blocks:
            values = block.of(data.values)
            centred = values - values.mean(axis=0)
            out[:, block.voxels] = centred - outward @ (inward @ centred)

    each(clean, batches_of(groups))
    return out


def check_even(plan: Plan, request: Request) -> None:
    if np.ptp(np.diff(plan.timing.starts)) > 0.05 * plan.timing.tr:
        raise DataError(
            f"{plan.run.image} has unevenly spaced volumes, and delays need even ones. Use --analysis phase."
        )


def warn_of_slice_timing(data: RunData) -> None:
    """Warn where the slices were taken at different times, and those cannot be taken out of the delays."""
    timing = data.plan.timing
    if timing.slice_times is None or timing.corrected or data.plan.sampling.slice_group is not None:
        return
    spread = np.ptp(timing.slice_times)
    if spread > 0:
        warn(
            "The image is not slice-time corrected and has no slice-wise design, so its delays include up to "
            f"{spread:.2g} s of slice timing. Use a corrected image, or the one on the acquired grid."
        )


def _slice_offsets(data: RunData) -> FloatArray:
    """How many TRs after the reference time each voxel was sampled. Smoothing has mixed them as it mixed the data."""
    sampling, voxels = data.plan.sampling, data.domain
    groups = sampling.groups(voxels)
    if groups is None:
        return np.zeros(len(voxels))
    offsets = (sampling.times[1:, 0] - sampling.times[0, 0])[groups] / data.plan.timing.tr
    if not data.settings.options.smoothing:
        return offsets
    if data.plan.conditions:  # the responses were moved to the reference time before smoothing
        return np.zeros(len(voxels))
    return Smoother(voxels, data.settings.options.smoothing)(offsets.astype(np.float32)).round(2)


def _spread_out(data: RunData, values: FloatArray) -> FloatArray:
    """Values of the kept volumes at all volumes, with 0 at the censored ones."""
    return values if data.design.keep.all() else data.per_volume(values.T, 0.0).T.astype(np.float32)


def evenly_sampled(data: RunData) -> tuple[FloatArray, FloatArray]:
    """Cleaned data of unit variance at the reference time of all volumes, and each voxel's sd."""
    warn_of_slice_timing(data)
    values = cleaned(data)
    scale = normalise(values)
    values = _spread_out(data, values)
    offsets, groups = np.unique(_slice_offsets(data), return_inverse=True)

    def align(block: Block) -> None:
        if offsets[block.group]:
            values[:, block.voxels] = delayed(block.of(values), offsets[block.group])

    each(align, blocks_of(groups))
    return values, scale


@dataclass(frozen=True)
class Noise:
    """Noise like a run's, but independent between voxels, to which a decomposition is fitted for comparison."""

    values: FloatArray  # (kept volumes, channels), cleaned and of unit variance
    slowness: FloatArray  # (channels,), the lag-one correlation of each
    voxel_slowness: FloatArray  # the same for the run's voxels

    @classmethod
    def like(cls, data: RunData) -> "Noise":
        classes = fit_glm(data.values, data.design.fitted, [], data.noise, groups=data.groups).noise_class
        chosen = classes[data.domain.sample(_NOISE_CHANNELS)]
        drawn = draw_noise(data.noise, chosen, np.random.default_rng([data.settings.options.random_seed, 1]))
        values = _nuisance(data).remove(drawn).astype(np.float32)
        normalise(values)
        return cls(values, data.noise.lag_one[chosen], data.noise.lag_one[classes])

    def evenly_sampled(self, data: RunData) -> FloatArray:
        return _spread_out(data, self.values)

    def discount(self, found: Components, in_noise: Components) -> Components:
        """Take from components what the same fit finds in this noise."""
        return supported(net_of(found, in_noise), self.voxel_slowness, in_noise, self.slowness)


def net_of(found: Components, in_noise: Components) -> Components:
    """Components with the variance that the same fit explains in noise taken from theirs."""
    assert found.explained is not None and in_noise.explained is not None
    return replace(found, explained=net_explained(found.explained, in_noise.explained))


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
    def of(cls, data: RunData, values: FloatArray) -> "Whitened":
        """Whiten (kept volumes, channels) values of a run, which have been cleaned."""
        noise, free = data.noise, _nuisance(data).complement
        typical = Filters.of(np.array([noise.weights @ noise.lag_one]), np.ones(1), noise.extra, noise.gaps)
        root = np.linalg.solve(typical.whiten(0, np.eye(len(free))).T, free)  # root' root is the free part's covariance
        colour = np.linalg.cholesky(root.T @ root)
        white = np.linalg.solve(colour, free.T).astype(np.float32) @ values
        return cls(white, normalise(white), free @ colour)

    def restore(self, found: Components) -> Components:
        """Components of the whitened data, in the run's own time base."""
        explained = explained_by(self.values, found.courses, found.maps)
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


def _add_links(
    data: RunData, entries: list[dict[str, Any]], courses: FloatArray, conditions: dict[str, FloatArray]
) -> None:
    times = data.plan.timing.times[data.design.keep]
    rng = np.random.default_rng([data.settings.options.random_seed, 2])
    for link in find_links(courses, np.array(list(conditions.values())), times, _nuisance(data).remove, rng):
        entry, name = entries[link.component], list(conditions)[link.condition]
        entry["TaskRelated"].append(name)
        entry["TaskP"] = round(link.p, 4)


def write_components(
    data: RunData, found: Components, scale: FloatArray, *, signed: bool = True, cycle: float | None = None
) -> Result:
    """Order, sign and describe components, whose maps are in units of `scale`.

    Each course gets unit sd, so that maps are in the data's units. With a `cycle` in seconds, they hold one.
    """
    assert found.explained is not None
    result, order, tr = data.new_result(), np.argsort(-found.explained, kind="stable"), data.plan.timing.tr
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
    if conditions := references.get("Conditions"):
        _add_links(data, entries, courses, conditions)
    if not found.details.get("Supported", True):
        warn("The data support no component. What is written is probably noise.")
    content = {
        "Components": entries,
        "SamplingInterval": step,
        "Objective": found.trace,
        "NetOfNoise": True,
        **found.details,
    }
    result.files[Key(suffix="decomposition")] = result.facts["decomposition"] = content
    result.arrays["scale"] = scale
    return result
