"""The check for mistimed events: each run's evidence, and the verdict on a participant's runs of a task."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bidsbayes.analyses.data import RunData
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.design.response import convolve, shape_of
from bidsbayes.models.mistiming import DELAYS, RunEvidence, delay_evidence, judge_timing
from bidsbayes.models.numerics.basis import Basis
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored
from bidsbayes.outputs.timing import TimingCheck

_SAMPLE = 3000
_MOST_CONDITIONS = 20  # more, as with one for each trial, are checked as one
_LEAST_DOF = 10


@dataclass(frozen=True)
class TimingFacts:
    """What a run's result keeps for the check."""

    timing_voxels: IntArray  # the ids of a sample
    timing_evidence: FloatArray  # for each delay in each of them


def timing_facts(data: RunData) -> TimingFacts | None:
    """None for a run that has no convolved events, or too few volumes."""
    design = data.design
    settings = data.settings.design
    conditions = [events for name, events in data.plan.conditions.items() if name not in settings.periods]
    if len(conditions) > _MOST_CONDITIONS:
        conditions = [np.vstack(conditions)]
    is_nuisance = [column.condition is None or column.periodic for column in design.columns]
    nuisance = design.matrix[design.keep][:, is_nuisance]
    if not conditions or not nuisance.size or Basis.of(nuisance).dof - len(conditions) < _LEAST_DOF:
        return None
    times = data.plan.timing.times[design.keep] - DELAYS[:, None]
    tasks = np.stack([convolve(events, times, shape_of(settings.hrf)) for events in conditions], axis=-1)
    chosen = data.domain.sample(_SAMPLE)
    evidence = delay_evidence(data.values[:, chosen], tasks, nuisance, data.noise)
    return TimingFacts(data.domain.ids[chosen], evidence.astype(np.float16))


def _evidence(run: Stored, runs: Sequence[Stored]) -> RunEvidence:
    """Runs in different spaces, as sessions may be, share no voxel."""
    space = next(index for index, other in enumerate(runs) if other.domain.matches(run.domain))
    facts = run.facts(TimingFacts)
    return RunEvidence(facts.timing_voxels * len(runs) + space, facts.timing_evidence)


def check_timing(stem: Stem, runs: Sequence[Stored]) -> list[TimingCheck]:
    """The verdict on the runs of a task that could be checked, for each delay that they were given."""
    by_delay: dict[float, list[Stored]] = {}
    for run in runs:
        if run.has_facts(TimingFacts):
            by_delay.setdefault(run.settings.design.delay, []).append(run)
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
