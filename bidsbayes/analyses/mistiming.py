"""The check for mistimed events: each run's evidence, and the verdict on a participant's runs of a task."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import Array
from bidsbayes.design.response import convolve, shape_of
from bidsbayes.models.mistiming import DELAYS, RunEvidence, delay_evidence, judge_timing
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored
from bidsbayes.outputs.timing import TimingCheck

_SAMPLE = 3000
_MOST_CONDITIONS = 20  # more, as with one for each trial, are checked as one
_LEAST_DOF = 10


def timing_arrays(data: RunData) -> dict[str, Array]:
    """What a run's result keeps for the check; nothing if it has no events that are convolved."""
    design, settings = data.design, data.request.settings
    periodic = settings["design.periods"]
    conditions = [events for name, events in data.plan.conditions.items() if name not in periodic]
    if len(conditions) > _MOST_CONDITIONS:
        conditions = [np.vstack(conditions)]
    is_nuisance = [column.condition is None or column.periodic for column in design.columns]
    nuisance = design.matrix[design.keep][:, is_nuisance]
    if not conditions or not nuisance.size or Basis.of(nuisance).dof - len(conditions) < _LEAST_DOF:
        return {}
    times = data.plan.run.timing.times[design.keep] - DELAYS[:, None]
    tasks = np.stack([convolve(events, times, shape_of(settings["design.hrf"])) for events in conditions], axis=-1)
    chosen = data.bold.voxels.sample(_SAMPLE)
    evidence = delay_evidence(data.bold.values[:, chosen], tasks, nuisance, data.noise)
    return {"timing_voxels": data.bold.voxels.flat[chosen], "timing_evidence": evidence.astype(np.float16)}


def _evidence(run: Stored, runs: Sequence[Stored]) -> RunEvidence:
    """Runs on different grids, as sessions may be, share no voxel."""
    grid = next(index for index, other in enumerate(runs) if other.voxels.grid.matches(run.voxels.grid))
    return RunEvidence(run.array("timing_voxels") * len(runs) + grid, run.array("timing_evidence"))


def check_timing(stem: Stem, runs: Sequence[Stored]) -> list[TimingCheck]:
    """The verdict on the runs of a task that could be checked, for each delay that they were given."""
    by_delay: dict[float, list[Stored]] = {}
    for run in runs:
        if run.array("timing_voxels") is not None:
            by_delay.setdefault(run.settings["design.delay"], []).append(run)
    return [_check(stem, alike, used) for used, alike in by_delay.items()]


def _check(stem: Stem, runs: Sequence[Stored], used: float) -> TimingCheck:
    timing = judge_timing([_evidence(run, runs) for run in runs])
    return TimingCheck(
        stem=str(stem),
        analysis=runs[0].analysis,
        runs=[str(run.stem) for run in runs],
        delays=(used + DELAYS).tolist(),
        scores=timing.scores.tolist(),
        used=used,
        suggested=used + timing.delay,
    )
