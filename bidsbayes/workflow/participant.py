"""The participant level: analyse the runs that are not finished, and combine them."""

import itertools
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial

from bidsbayes.analyses.base import Analysis, digest
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.mistiming import check_timing, timing_arrays
from bidsbayes.analyses.registry import recipe
from bidsbayes.common.errors import (
    MissingInputError,
    NothingSelectedError,
    listing,
)
from bidsbayes.common.notes import collect, log, note, progress_bar, warn
from bidsbayes.inputs.selection import matches
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.results import Provenance, write_result
from bidsbayes.outputs.stored import Stored, remove_result, result_files, stored_results
from bidsbayes.outputs.timing import store_timing
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.worklist import Work, describe, plan_participant


def run_participants(job: Job) -> None:
    subjects = job.selection.choose_participants(job.dataset.participants(), job.dataset.root)
    if not subjects:
        note("This shard has no participant.")
        return
    unverified = {frozenset([name]): "design.periods" for name in job.request.settings["design.periods"]}
    if any(analysis.uses_contrasts for analysis in job.analyses):
        unverified |= {frozenset(c.terms): f"The contrast '{c.name}'" for c in job.request.contrasts}
    runs, idle = 0, []
    with progress_bar("Participants", len(subjects)) as advance:
        for subject in subjects:
            with job.attempt(f"sub-{subject}"), job.working_on(subject):
                works = plan_participant(job, subject, unverified)
                runs += sum(work.selected for work in works)
                if not job.dry_run:
                    _withdraw_failed(job, works)
                if any(work.analyses for work in works):
                    (describe if job.dry_run else _carry_out)(job, subject, works)
                elif not any(job.failed(work.stem) for work in works):
                    idle.append(subject)
            advance()
    # One shard of many may rightly have nothing to do, and must not stop the group job that waits for it.
    if len(idle) == len(subjects) and not job.failures and job.selection.shard[1] == 1:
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


def _withdraw_failed(job: Job, works: Sequence[Work]) -> None:
    """Remove what a failed run gave from files that have changed since, so that the group level cannot take it."""
    for work, analysis in itertools.product(works, job.analyses):
        stored = Stored.find(job.output.root, work.stem, analysis.name) if job.failed(work.stem) else None
        with suppress(MissingInputError):  # a file that is away, as under DataLad, may not have changed
            if stored and stored.record["Inputs"] != work.inputs:
                note(f"The earlier {analysis.name} results of {work.stem} came from other inputs, and are removed.")
                for stem in [*work.combinations(job, analysis), work.stem]:
                    remove_result(job.output.root, stem, analysis.name)


def _carry_out(job: Job, subject: str, works: Sequence[Work]) -> None:
    across = job.request.settings["participant.combine"] == "sessions"
    stems = {stem for work in works if work.analyses for stem in (work.stem, work.stem.combined(across))}
    job.output.tidy(subject, tuple(f"{stem}_{rest}" for stem in stems for rest in ("desc-", "mask.")))
    pending = [work for work in works if work.analyses]
    with progress_bar(f"sub-{subject}", len(pending)) as advance:
        for work in pending:
            with job.attempt(work.stem):
                _analyse(job, work)
            advance()
    _withdraw_failed(job, pending)
    for analysis in job.analyses:
        for stem in dict.fromkeys(work.stem.combined(across) for work in pending if analysis in work.analyses):
            with job.attempt(stem):
                _combine(job, analysis, stem, [work for work in works if work.stem.combined(across) == stem])
    for task in dict.fromkeys(work.stem.combined(across_sessions=True) for work in pending):
        with job.attempt(task):
            _check_timing(job, task, [work for work in works if work.stem.combined(across_sessions=True) == task])


def _check_timing(job: Job, task: Stem, works: Sequence[Work]) -> None:
    """Warn of mistimed events, from all the runs of a task that the folder holds."""
    warnings = []
    for analysis in job.analyses:
        if analysis.checks_timing:
            found = (Stored.find(job.output.root, work.stem, analysis.name) for work in works)
            checks = check_timing(task, [stored for stored in found if stored])
            store_timing(job.output.root, task, analysis.name, checks)
            warnings += [check.warning for check in checks if check.mistimed]
    with collect(str(task)):
        for text in dict.fromkeys(warnings):
            warn(text)


def _analyse(job: Job, work: Work) -> None:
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
    timing = cache(partial(timing_arrays, data))
    for analysis in todo:
        start = time.perf_counter()
        with job.attempt(f"{work.stem} ({analysis.name})"):
            with collect(str(work.stem)) as notes:
                result = analysis.analyse(data)
                if analysis.checks_timing:
                    result.arrays |= timing()
                mode = job.request.settings["participant.combine"]
                if analysis.finish and (mode == "none" or work.stem == work.stem.combined(mode == "sessions")):
                    result = analysis.finish(result, job.request)
            settings, notes = analysis.settings_used(job.request), work.notes + shared + notes
            made = Provenance(settings, recipe(analysis, job.request), inputs, work.run.files, notes)
            outdated = [] if work.finished(job, analysis) else work.combinations(job, analysis)
            superseded = [path for stem in outdated for path in result_files(job.output.root, stem, analysis.name)]
            write_result(job.output, work.stem, analysis.name, result, made, superseded)
            seconds = time.perf_counter() - start
            log.info("%s: %s of %s voxels took %.1f s", work.stem, analysis.name, f"{len(result.voxels):,}", seconds)


def _combine(job: Job, analysis: Analysis, stem: Stem, works: Sequence[Work]) -> None:
    """Combine the runs that the folder holds with these settings, whether or not this call selected them."""
    if model := job.request.model:
        edges = model.run_filters()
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
    left_out = [
        work.stem
        for work in works
        if work.stem not in stored and (job.failed(work.stem) or Stored.find(root, work.stem, analysis.name))
    ]
    inputs = digest([{str(name): result.record["Inputs"] for name, result in stored.items()}, list(map(str, left_out))])
    with collect(str(stem)) as notes:
        if left_out:
            warn(f"The combined maps lack runs that failed or that have other settings or inputs: {listing(left_out)}.")
        if unasked := [work.stem for work in works if work.stem in stored and not work.selected]:
            warn(
                f"The combined maps include runs that were analysed earlier and not selected now: {listing(unasked)}. "
                "To leave them out, delete their files or use a new output folder."
            )
        earlier, names = Stored.find(root, stem, analysis.name), sorted(stored, key=str)
        if earlier and earlier.made_by(recipe(analysis, job.request), inputs) and not job.overwrite:
            return
        combined = analysis.combine([stored[name] for name in names], job.request)
    sources = [work.run.image for work in works if work.stem in stored]
    settings = analysis.settings_used(job.request)
    made = Provenance(settings, recipe(analysis, job.request), inputs, sources, notes, names, left_out)
    write_result(job.output, stem, analysis.name, combined, made)
