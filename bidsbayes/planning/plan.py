"""A run's design and contrasts, made and checked before its image is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError, UsageError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast, check_estimable
from bidsbayes.design.matrix import Column, Design, task_columns
from bidsbayes.design.periodic import check_harmonics, periodic_columns
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.timing import Timing
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.outputs.names import check_labels
from bidsbayes.planning.nuisance import build_nuisance, drift_columns
from bidsbayes.planning.physiology import Physiology
from bidsbayes.planning.request import Request
from bidsbayes.planning.slices import Sampling, choose_sampling
from bidsbayes.statsmodel.designs import contrasts_in, run_columns

_LEAST_DOF = 5


@dataclass(frozen=True)
class Plan:
    run: Run
    design: Design
    conditions: dict[str, FloatArray]  # (events, 3) onsets, durations and amplitudes
    nuisance: list[str]
    sampling: Sampling
    physiology: Physiology | None = None

    @property
    def gaps(self) -> FloatArray:
        """The distances between the kept volumes, in TRs."""
        return np.round(np.diff(self.run.timing.starts[self.design.keep]) / self.run.timing.tr, 6)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the file in the errors of `design`, which knows none."""
    try:
        yield
    except (DataError, UsageError) as error:
        raise DataError(str(error) if str(error).startswith("/") else f"{path}: {error}") from None


def conditions_of(run: Run, request: Request) -> dict[str, FloatArray]:
    if request.model:
        with _blaming(run.events_file or run.image):
            return run_columns(run, request.model.run, run.timing.times, request.settings).conditions
    if not run.events:
        return {}
    return run.events.delayed(request.settings["design.delay"]).conditions(request.settings["design.condition_column"])


def _task(conditions: dict[str, FloatArray], times: FloatArray, timing: Timing, settings: Settings) -> list[Column]:
    periods, harmonics = settings["design.periods"], settings["design.harmonics"]
    convolved = {name: events for name, events in conditions.items() if name not in periods}
    columns = task_columns(
        convolved, times, settings["design.hrf"], tr=timing.tr, fir_length=settings["design.fir_length"]
    )
    for name in filter(periods.__contains__, conditions):
        check_harmonics(name, periods[name], harmonics, timing.tr, len(timing.starts))
        columns += periodic_columns(name, conditions[name], times, periods[name], harmonics)
    return columns


def plan_run(run: Run, request: Request) -> Plan:
    settings, timing = request.settings, run.timing
    if not run.preprocessed:
        warn("No preprocessed data were found, so the raw image is analysed as it is, without motion correction.")
    if run.events:
        run.events.check_within(timing.length, settings["design.delay"])
    sampling = choose_sampling(run, settings["design.slicewise"])
    if request.model:
        with _blaming(run.events_file or run.image):
            built = run_columns(run, request.model.run, sampling.times, settings)
            design = _assemble(built.columns, built.keep)
        if np.abs(Basis.of(design.matrix[design.keep]).remove(np.ones(design.keep.sum()))).max() > 1e-3:
            warn("X has no intercept, so the image's baseline passes for an effect and the maps are wrong. Add 1 to X.")
        others = [column.name for column in design.columns if column.family != "task"]
        return Plan(run, design, {name: built.conditions[name] for name in design.conditions}, others, sampling)
    conditions = conditions_of(run, request)
    with _blaming(run.events_file or run.image):
        task = _task(conditions, sampling.times, timing, settings)
    baseline = [*drift_columns(run, settings), Column("constant", "constant", np.ones(len(timing.times)))]
    nuisance = build_nuisance(run, request.nuisance, settings, sampling.times, len(task) + len(baseline))
    if not nuisance.keep.all():
        note(f"{np.sum(~nuisance.keep)} of {len(nuisance.keep)} volumes are left out as dummy scans or outliers.")
    with _blaming(run.image):
        design = _assemble([*task, *baseline, *nuisance.columns], nuisance.keep)
    return Plan(
        run,
        design,
        {name: conditions[name] for name in design.conditions},
        nuisance.terms,
        sampling,
        nuisance.physiology,
    )


def _assemble(columns: list[Column], keep: np.ndarray) -> Design:
    if columns and keep.sum() > _LEAST_DOF:
        design = Design.assemble(columns, keep)
        if Basis.of(design.matrix[keep]).dof >= _LEAST_DOF:
            return design
    raise DataError(
        f"{keep.sum()} volumes are too few for a design of {len(columns)} columns. Use fewer --nuisance terms or "
        "conditions, or censor less (design.fd_threshold, design.dummy_scans)."
    )


def contrasts_of(plan: Plan, request: Request) -> list[tuple[Contrast, FloatArray]]:
    """The contrasts that the run can answer, with their (rows, columns) weights."""
    design, source = plan.design, plan.run.events_file or plan.run.image
    contrasts = request.contrasts or [Contrast.of(name) for name in design.conditions]
    if request.model:
        contrasts = contrasts_in(
            request.model.run, [*design.conditions, *(c.name for c in design.columns if not c.condition)], "constant"
        )
    resolved, refusals = [], []
    with _blaming(source):
        check_labels([contrast.name for contrast in contrasts], "Rename one, or name contrasts with --contrast.")
    for contrast in contrasts:
        if missing := contrast.missing_from(design):
            warn(f"The contrast '{contrast.name}' is skipped here, because the run has no {listing(missing)}.")
            continue
        try:
            with _blaming(source):
                weights = contrast.weights(design)
                for matrix in design.fitted[:: max(1, len(design.fitted) - 1)]:
                    check_estimable(contrast.name, weights, matrix, design.names)
            resolved.append((contrast, weights))
        except DataError as error:
            refusals.append(error)
    if refusals and (request.contrasts or not resolved):
        raise refusals[0]
    for refusal in refusals:
        warn(f"{refusal} It is skipped.")
    return resolved
