"""The participant level: plan each run, analyse those that are not finished, and combine them."""

import itertools
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

from bidsbayes.analyses.base import Analysis, digest
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.plan import Plan, conditions_of, contrasts_of, plan_run
from bidsbayes.analyses.registry import recipe
from bidsbayes.arrays import FloatArray
from bidsbayes.design.contrasts import Contrast
from bidsbayes.errors import BidsBayesError, DataError, NothingSelectedError, UsageError, listing, suggest
from bidsbayes.inputs.checksums import checksum
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.selection import entity_filter, matches
from bidsbayes.job import Job
from bidsbayes.notes import Note, collect, log, note, progress_bar, silenced, warn
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.results import Provenance, write_result
from bidsbayes.outputs.stored import Stored, remove_result, stored_results


@dataclass
class _Work:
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


def run_participants(job: Job) -> None:
    subjects = job.selection.choose_participants(job.dataset.participants(), job.dataset.root)
    if not subjects:
        note("This shard has no participant.")
        return
    unverified = dict.fromkeys(job.request.settings["design.periods"], "design.periods")
    if any(analysis.uses_contrasts for analysis in job.analyses):
        unverified |= {term: f"The contrast '{c.name}'" for c in job.request.contrasts for term in c.terms}
    runs, idle = 0, []
    with progress_bar("Participants", len(subjects)) as advance:
        for subject in subjects:
            with job.attempt(f"sub-{subject}"), job.working_on(subject):
                works = _plan(job, subject, unverified)
                runs += sum(work.selected for work in works)
                if any(work.analyses for work in works):
                    (_describe if job.dry_run else _carry_out)(job, subject, works)
                else:
                    idle.append(subject)
            advance()
    if len(idle) == len(subjects) and not job.failures:
        where = listing(job.dataset.image_folders)
        if runs:
            raise NothingSelectedError(
                f"No selected run in {where} has events. Add an _events.tsv, or choose another --task."
            )
        raise NothingSelectedError(
            f"{where} has no BOLD run that matches the selection. "
            "Check --participant-label, --session-label, --task, --bids-filter-file and --derivatives."
        )
    if idle:
        warn(f"These participants have no run to analyse: {listing(idle)}.")


def _plan(job: Job, subject: str, unverified: dict[str, str]) -> list[_Work]:
    selected, others = job.dataset.runs(subject, job.selection, job.mask)
    entities = [run.entities for run in selected + others]
    works = [_Work(run, Stem.of_run(run.entities, entities), run in selected) for run in selected + others]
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


def _plan_run(job: Job, work: _Work) -> None:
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


def _verify_names(job: Job, subject: str, works: Sequence[_Work], unverified: dict[str, str]) -> None:
    """Refuse a name, given with its source, that no run knows. Other runs are searched only if these lack it."""
    designs = [work.plan.design for work in works if work.plan]
    known = [name for design in designs for name in (*design.conditions, *design.names)]
    for name in known:
        if name not in job.request.settings["design.periods"] or any(name in design.conditions for design in designs):
            unverified.pop(name, None)
    with silenced():
        for other in dict.fromkeys([subject, *job.dataset.participants()]) if unverified else ():
            with suppress(BidsBayesError):
                for run in itertools.chain(*job.dataset.runs(other, job.selection)):
                    with suppress(BidsBayesError):
                        for name in conditions_of(run, job.request):
                            unverified.pop(name, None)
            if not unverified:
                return
    for name, source in unverified.items():
        events = next(work.run.events_file or work.run.image for work in works if work.plan)
        raise UsageError(
            f"{source} names '{name}', which is no condition of {events} or any other run. {suggest(name, known)}"
        )


def _describe(job: Job, subject: str, works: Sequence[_Work]) -> None:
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
            "timing": f"{run.header.volumes} volumes ({design.keep.sum()} fitted), TR {run.timing.tr:g} s, "
            f"sampled {run.timing.reference:g} s into each",
            "design": f"{len(design.names)} columns: {', '.join(design.names)}",
            "contrasts": ", ".join(f"{contrast.name} = {contrast.text}" for contrast, _ in work.contrasts) or "none",
            "analyses": ", ".join(analysis.name + " (finished)" * (analysis in done) for analysis in work.analyses),
        }
        print(work.stem, *(f"  {name:<11}{value}" for name, value in lines.items()), sep="\n")


def _carry_out(job: Job, subject: str, works: Sequence[_Work]) -> None:
    across = job.request.settings["participant.combine"] == "sessions"
    stems = {stem for work in works if work.analyses for stem in (work.stem, work.stem.combined(across))}
    job.output.tidy(subject, tuple(f"{stem}_{rest}" for stem in stems for rest in ("desc-", "mask.")))
    pending = [work for work in works if work.analyses]
    with progress_bar(f"sub-{subject}", len(pending)) as advance:
        for work in pending:
            with job.attempt(work.stem):
                _analyse(job, work)
            advance()
    for analysis in job.analyses:
        for stem in dict.fromkeys(work.stem.combined(across) for work in pending if analysis in work.analyses):
            with job.attempt(stem):
                _combine(job, analysis, stem, [work for work in works if work.stem.combined(across) == stem])


def _analyse(job: Job, work: _Work) -> None:
    todo = [analysis for analysis in work.analyses if job.overwrite or not work.finished(job, analysis)]
    if not todo or work.plan is None:
        log.info("%s is finished already.", work.stem)
        return
    job.output.describe()
    log.info("%s: reading %d volumes", work.stem, work.run.header.volumes)
    with collect(str(work.stem)) as shared:
        memory, copies = job.memory(work.stem.get("sub")), max(analysis.copies for analysis in todo)
        allocate = partial(memory.allocate, copies=copies, image=work.run.image)
        inputs, data = work.inputs, RunData.load(work.plan, job.request, work.contrasts, allocate)
    for analysis in todo:
        start = time.perf_counter()
        with job.attempt(f"{work.stem} ({analysis.name})"):
            with collect(str(work.stem)) as notes:
                result = analysis.analyse(data)
                mode = job.request.settings["participant.combine"]
                if analysis.finish and (mode == "none" or work.stem == work.stem.combined(mode == "sessions")):
                    result = analysis.finish(result, job.request)
            settings, notes = analysis.settings_used(job.request), work.notes + shared + notes
            made = Provenance(settings, recipe(analysis, job.request), inputs, work.run.files, notes)
            write_result(job.output, work.stem, analysis.name, result, made)
            seconds = time.perf_counter() - start
            log.info("%s: %s of %s voxels took %.1f s", work.stem, analysis.name, f"{len(result.voxels):,}", seconds)


def _combine(job: Job, analysis: Analysis, stem: Stem, works: Sequence[_Work]) -> None:
    """Combine the runs that the folder holds with these settings, whether or not this call selected them."""
    if model := job.request.model:
        edges = [
            entity_filter({k: v for k, v in edge.items() if k != "contrast"}, model.path) for edge in model.combining
        ]
        works = [work for work in works if all(matches(work.run.entities, edge) for edge in edges)]
    root, wanted = job.output.root, job.request.settings["participant.combine"] != "none"
    stored = {work.stem: result for work in works if (result := work.finished(job, analysis))}
    if analysis.combine is None or not stored:
        return
    for other in stored_results(root, stem.get("sub")):
        if other.analysis == analysis.name and set(other.runs) & set(stored) and not (wanted and other.stem == stem):
            remove_result(root, other.stem, analysis.name)
    if not wanted or stem in stored:
        return
    failed = {failure.about.partition(" ")[0] for failure in job.failures}
    left_out = [
        work.stem
        for work in works
        if work.stem not in stored and (str(work.stem) in failed or Stored.find(root, work.stem, analysis.name))
    ]
    inputs = digest([{str(name): result.record["Inputs"] for name, result in stored.items()}, list(map(str, left_out))])
    earlier = Stored.find(root, stem, analysis.name)
    if earlier and earlier.made_by(recipe(analysis, job.request), inputs) and not job.overwrite:
        return
    with collect(str(stem)) as notes:
        if left_out:
            warn(f"The combined maps lack runs that failed or that have other settings or inputs: {listing(left_out)}.")
        if unasked := [work.stem for work in works if work.stem in stored and not work.selected]:
            warn(
                f"The combined maps include runs that were analysed earlier and not selected now: {listing(unasked)}. "
                "To leave them out, delete their files or use a new output folder."
            )
        names = sorted(stored, key=str)
        combined = analysis.combine([stored[name] for name in names], job.request)
    sources = [work.run.image for work in works if work.stem in stored]
    settings = analysis.settings_used(job.request)
    made = Provenance(settings, recipe(analysis, job.request), inputs, sources, notes, names, left_out)
    write_result(job.output, stem, analysis.name, combined, made)
