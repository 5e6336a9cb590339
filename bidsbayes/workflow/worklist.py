"""What there is to do for one participant: each run planned and checked, before any image is read."""

import itertools
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from bidsbayes.analyses.base import Analysis, digest
from bidsbayes.analyses.registry import recipe
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import (
    BidsBayesError,
    DataError,
    UsageError,
    listing,
    suggest,
)
from bidsbayes.common.notes import Note, collect, log, note, silenced
from bidsbayes.design.contrasts import Contrast
from bidsbayes.inputs.checksums import checksum
from bidsbayes.inputs.run import Run
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.plan import Plan, conditions_of, contrasts_of, plan_run
from bidsbayes.workflow.job import Job

Unverified = dict[frozenset[str], str]  # sets of names that some run must have, and who asks for each


@dataclass
class Work:
    """A run on its way through."""

    run: Run
    stem: Stem
    selected: bool
    analyses: list[Analysis] = field(default_factory=list)
    plan: Plan | None = None
    contrasts: list[tuple[Contrast, FloatArray]] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    @cached_property
    def inputs(self) -> str:
        return digest([checksum(path) for path in self.run.files])

    def finished(self, job: Job, analysis: Analysis) -> Stored | None:
        """Its stored result, if that came from these settings and these inputs."""
        stored = Stored.find(job.output.root, self.stem, analysis.name)
        with suppress(BidsBayesError):
            return stored if stored and stored.made_by(recipe(analysis, job.request), self.inputs) else None
        return None

    def combinations(self, job: Job, analysis: Analysis) -> list[Stem]:
        """The stored results that combine this run with others, or should."""
        stems = {self.stem.combined(across) for across in (False, True)} - {self.stem}
        return [stem for stem in stems if (job.output.root / stem.record(analysis.name)).exists()]


def plan_participant(job: Job, subject: str, unverified: Unverified) -> list[Work]:
    selected, others = job.dataset.runs(subject, job.selection, job.mask)
    entities = [run.entities for run in selected + others]
    works = [Work(run, Stem.of_run(run.entities, entities), run in selected) for run in selected + others]
    chosen = [work for work in works if work.selected]
    for work in chosen:
        with job.attempt(work.stem), collect(str(work.stem)) as work.notes:
            _plan_run(job, work)
    if any(work.plan for work in chosen):
        _verify_names(job, subject, works, unverified)
    for work in chosen:
        if work.plan and any(analysis.uses_contrasts for analysis in work.analyses):
            wanted, work.analyses = work.analyses, []
            with job.attempt(work.stem), collect(str(work.stem)) as notes:
                work.contrasts = contrasts_of(work.plan, job.request)
                work.analyses = wanted
            work.notes += notes
    return works


def _plan_run(job: Job, work: Work) -> None:
    if work.run.fault:
        raise work.run.fault
    log.debug("Files: %s", listing(work.run.files))
    has_events = work.run.events is not None and len(work.run.events.onsets) > 0
    analyses = [analysis for analysis in job.analyses if has_events or not analysis.needs_events]
    if skipped := [analysis.name for analysis in job.analyses if analysis not in analyses]:
        note(f"It has no events, so it is skipped by: {listing(skipped)}.")
    if analyses:
        work.plan = plan_run(work.run, job.request)
        if not work.plan.conditions and any(analysis.needs_events for analysis in analyses):
            raise DataError(
                f"{work.run.events_file} has no event that can be modelled. Check its onsets and conditions."
            )
        periodic = set(work.plan.conditions) & set(job.request.settings["design.periods"])
        if not periodic and (skipped := [analysis.name for analysis in analyses if analysis.needs_periods]):
            note(f"It has no condition of design.periods, so it is skipped by: {listing(skipped)}.")
            analyses = [analysis for analysis in analyses if not analysis.needs_periods]
        for check in filter(None, (analysis.check for analysis in analyses)):
            check(work.plan, job.request)
        work.analyses = analyses


def _verify_names(job: Job, subject: str, works: Sequence[Work], unverified: Unverified) -> None:
    """Refuse a set of names that no one run has. Other runs are searched only if these lack it."""
    designs, known = [work.plan.design for work in works if work.plan], list[str]()
    nuisance = {column.name for design in designs for column in design.columns if not column.condition}

    def offer(conditions: Collection[str], columns: Collection[str]) -> None:
        known.extend([*conditions, *columns])
        for names, source in list(unverified.items()):
            if names <= {*conditions, *(() if source == "design.periods" else columns)}:
                del unverified[names]

    for design in designs:
        offer(design.conditions, design.names)
    with silenced():
        for other in dict.fromkeys([subject, *job.dataset.participants()]) if unverified else ():
            with suppress(BidsBayesError):
                for run in itertools.chain(*job.dataset.runs(other, job.selection)):
                    with suppress(BidsBayesError):
                        offer(conditions_of(run, job.request), nuisance)
            if not unverified:
                return
    for names, source in unverified.items():
        events = next(work.run.events_file or work.run.image for work in works if work.plan)
        if len(names) > 1 and names <= set(known):
            raise UsageError(
                f"{source} needs {listing(sorted(names))} in one run, and neither {events} nor any other has "
                "them all. Make a contrast of each."
            )
        name = min(names - set(known) or names)
        raise UsageError(
            f"{source} names '{name}', which is no condition of {events} or any other run. {suggest(name, known)}"
        )


def describe(job: Job, subject: str, works: Sequence[Work]) -> None:
    """What --dry-run prints."""
    for work in works:
        if work.plan is None or not work.analyses:
            continue
        run, design = work.run, work.plan.design
        done = [analysis for analysis in work.analyses if not job.overwrite and work.finished(job, analysis)]
        lines = {
            "image": run.image,
            "mask": run.mask_file or "computed from the image",
            "events": run.events_file or "none",
            "confounds": run.confounds_file or "none",
            "recordings": ", ".join(str(recording.path) for recording in run.recordings) or "none",
            "timing": f"{run.header.volumes} volumes ({design.keep.sum()} fitted), TR {run.timing.tr:g} s, "
            f"sampled {run.timing.reference:g} s into each",
            "design": f"{len(design.names)} columns: {', '.join(design.names)}",
            "contrasts": ", ".join(f"{contrast.name} = {contrast.text}" for contrast, _ in work.contrasts) or "none",
            "analyses": ", ".join(analysis.name + " (finished)" * (analysis in done) for analysis in work.analyses),
        }
        print(work.stem, *(f"  {name:<12}{value}" for name, value in lines.items()), sep="\n")
