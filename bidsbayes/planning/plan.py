"""A run's design, made and checked before its image is read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError, blaming
from bidsbayes.common.notes import note, silenced, warn
from bidsbayes.common.sections import DesignSettings
from bidsbayes.common.settings import Settings
from bidsbayes.design.baseline import drift_columns
from bidsbayes.design.matrix import Column, Design, task_columns
from bidsbayes.design.periodic import check_harmonics, periodic_columns
from bidsbayes.design.traces import Rhythm
from bidsbayes.inputs.confounds import Confounds
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.timing import Timing
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.planning.nuisance import build_nuisance, check_compcor
from bidsbayes.planning.request import Request
from bidsbayes.planning.slices import Sampling, choose_sampling
from bidsbayes.statsmodel.reading import Node
from bidsbayes.statsmodel.run_design import run_columns

_LEAST_DOF = 5


@dataclass(frozen=True)
class Plan:
    """All that is known of a run but its image. It holds no path."""

    name: str
    timing: Timing
    sampling: Sampling
    design: Design
    conditions: dict[str, FloatArray]  # (events, 3) onsets, durations and amplitudes
    nuisance: list[str] = field(default_factory=list)  # the terms that were built
    rhythms: Mapping[str, Rhythm] = field(default_factory=dict)
    preprocessed: bool = True
    # These two are only drawn and compared with, whether or not the design has them.
    motion: FloatArray | None = None  # (volumes, 6)
    displacement: FloatArray | None = None  # (volumes,), in mm
    unknown: Mapping[str, str] = field(default_factory=dict)  # a Stats Model's columns that it lacks, with refusals

    @property
    def gaps(self) -> FloatArray:
        """The distances between the kept volumes, in TRs."""
        return np.round(np.diff(self.timing.starts[self.design.keep]) / self.timing.tr, 6)


def conditions_of(run: Run, request: Request) -> dict[str, FloatArray]:
    design = request.settings.design
    if request.model:
        return run_columns(run, request.model.run, run.timing.times, request.settings).conditions
    if not run.events:
        return {}
    return run.events.delayed(design.delay).conditions(design.condition_column, design.modulators)


def _task(conditions: dict[str, FloatArray], times: FloatArray, timing: Timing, design: DesignSettings) -> list[Column]:
    convolved = {name: events for name, events in conditions.items() if name not in design.periods}
    columns = task_columns(convolved, times, design.hrf, tr=timing.tr, fir_length=design.fir_length)
    for name, events in conditions.items():
        if name in design.periods:
            check_harmonics(name, design.periods[name], design.harmonics, timing.tr, len(timing.starts))
            columns += periodic_columns(name, events, times, design.periods[name], design.harmonics)
    return columns


def _assemble(columns: list[Column], keep: BoolArray) -> Design:
    if columns and keep.sum() > _LEAST_DOF:
        design = Design.assemble(columns, keep)
        if Basis.of(design.matrix[keep]).dof >= _LEAST_DOF:
            return design
    raise DataError(
        f"{keep.sum()} volumes are too few for a design of {len(columns)} columns. Use fewer --nuisance terms or "
        "conditions, or censor less (design.fd_threshold, design.dummy_scans)."
    )


def _plan_from_model(run: Run, node: Node, sampling: Sampling, settings: Settings) -> Plan:
    built = run_columns(run, node, sampling.times, settings)
    with blaming(run.events_file or run.image):
        design = _assemble(built.columns, built.keep)
    conditions = {name: built.conditions[name] for name in design.conditions}
    others = [column.name for column in design.columns if column.family != "task"]
    return Plan(run.name, run.timing, sampling, design, conditions, others, unknown=built.unknown)


def _plan_from_options(run: Run, request: Request, sampling: Sampling) -> Plan:
    settings = request.settings
    timing = run.timing
    conditions = conditions_of(run, request)
    with blaming(run.events_file or run.image):
        task = _task(conditions, sampling.times, timing, settings.design)
    baseline = drift_columns(timing.starts, timing.tr, settings.design)
    baseline.append(Column("constant", "constant", np.ones(len(timing.times))))
    nuisance = build_nuisance(run, settings, sampling.times, len(task) + len(baseline))
    if not nuisance.keep.all():
        note(f"{np.sum(~nuisance.keep)} of {len(nuisance.keep)} volumes are left out as dummy scans or outliers.")
    with blaming(run.image):
        design = _assemble([*task, *baseline, *nuisance.columns], nuisance.keep)
    modelled = {name: conditions[name] for name in design.conditions}
    rhythms = nuisance.physiology.rhythms if nuisance.physiology else {}
    return Plan(run.name, timing, sampling, design, modelled, nuisance.terms, rhythms)


def _if_readable(run: Run, read: Callable[[Confounds], FloatArray | None]) -> FloatArray | None:
    try:
        with silenced():
            return read(run.confounds) if run.confounds else None
    except DataError:
        return None


def plan_run(run: Run, request: Request) -> Plan:
    design = request.settings.design
    length = run.timing.length
    if not run.preprocessed:
        warn("No preprocessed data were found, so the raw image is analysed as it is, without motion correction.")
    if doubt := getattr(run.header, "doubt", None):
        warn(doubt)
    if run.held is not None:
        note(f"The image holds {run.held.sum()} of the {len(run.held)} acquired volumes, each at its real time.")
    if run.events:
        run.events.check_within(length, design.delay)
    sampling = choose_sampling(run, design.slicewise)
    if request.model:
        plan = _plan_from_model(run, request.model.run, sampling, request.settings)
    else:
        plan = _plan_from_options(run, request, sampling)
    check_compcor(plan.design.names, has_cosine_drift=design.drift == "cosine" and not request.model)
    return replace(
        plan,
        preprocessed=run.preprocessed,
        motion=_if_readable(run, Confounds.motion),
        displacement=_if_readable(run, Confounds.displacement),
    )
