"""The participant level: analyse the runs that are not finished, and combine them."""

import itertools
from collections.abc import Sequence
from contextlib import suppress

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.catalogue import ANALYSES
from bidsbayes.analyses.mistiming import check_timing
from bidsbayes.common.errors import DataError, MissingInputError, NothingSelectedError, listing
from bidsbayes.common.notes import collect, note, progress_bar, warn
from bidsbayes.outputs.lookup import add_missing_lookups
from bidsbayes.outputs.names import Stem
from bidsbayes.outputs.stored import Stored, stored_results
from bidsbayes.outputs.timing import store_timing
from bidsbayes.parallel import sharing_threads
from bidsbayes.workflow.anatomy import keep_anatomy
from bidsbayes.workflow.combination import combine
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.preparation import plan_participant
from bidsbayes.workflow.read_ahead import ReadAhead
from bidsbayes.workflow.resume import withdraw
from bidsbayes.workflow.runs import Pipeline, bring_up_to_date
from bidsbayes.workflow.sources import Datasets
from bidsbayes.workflow.spelling import NameCheck
from bidsbayes.workflow.worklist import Work, describe
from bidsbayes.workflow.write_behind import WriteBehind


def run_participants(job: Job) -> None:
    subjects = job.selection.choose_participants(job.dataset.participants(), job.dataset.root)
    if not subjects:
        note("This shard has no participant.")
        return
    names = NameCheck(job)
    any_selected = False
    idle = []
    with progress_bar("Participants", len(subjects)) as advance:
        for subject in subjects:
            with job.attempt(f"sub-{subject}"), job.working_on(subject):
                if not job.dry_run:
                    job.output.recover(subject)
                works = plan_participant(job, subject, names)
                any_selected |= any(work.selected for work in works)
                if not any(work.analyses or job.failed(work.stem) for work in works):
                    idle.append(subject)
                if job.dry_run:
                    _print_plans(job, works)
                else:
                    _carry_out(job, subject, works)
            advance()
    # One shard of many may rightly have nothing to do, and must not stop the group job that waits for it.
    _, shards = job.selection.shard
    if idle == subjects and not job.failures and shards == 1:
        raise _nothing_to_do(job, any_selected)
    if idle:
        warn(f"These participants have no run to analyse: {listing(idle)}.")


def _nothing_to_do(job: Job, any_selected: bool) -> NothingSelectedError:
    where = listing(job.dataset.image_folders)
    if any_selected:
        return NothingSelectedError(
            f"No selected run in {where} has events. Add an _events.tsv, or choose another --task."
        )
    return NothingSelectedError(
        f"{where} has no BOLD run that matches the selection. "
        "Check --participant-label, --session-label, --task, --bids-filter-file and --derivatives."
    )


def _print_plans(job: Job, works: Sequence[Work]) -> None:
    for work in works:
        if work.analyses:
            print(describe(job, work))


def _carry_out(job: Job, subject: str, works: Sequence[Work]) -> None:
    _withdraw_deleted(job, subject, works)
    _withdraw_changed(job, works)
    _judge_other_analyses(job, works)
    pending = [work for work in works if work.analyses]
    if not pending:
        return
    add_missing_lookups(stored_results(job.output.root, subject))
    stems = {stem for work in pending for stem in (work.stem, work.combination)}
    job.output.tidy(subject, tuple(f"{stem}_{rest}" for stem in stems for rest in ("desc-", "mask.")))
    with progress_bar(f"sub-{subject}", len(pending)) as advance, sharing_threads(), WriteBehind(job) as behind:
        pipeline = Pipeline(ReadAhead(job, pending), behind)
        for work in pending:
            with job.attempt(work.stem):
                bring_up_to_date(job, work, pipeline)
            advance()
    _withdraw_changed(job, pending)
    keep_anatomy(job, [work for work in pending if not job.failed(work.stem)])
    for analysis in job.analyses:
        for stem in dict.fromkeys(work.combination for work in pending if analysis in work.analyses):
            with job.attempt(stem):
                combine(job, analysis, stem, [work for work in works if work.combination == stem])
    for task in dict.fromkeys(work.task for work in pending):
        with job.attempt(task):
            _check_timing(job, task, [work for work in works if work.task == task])


def _withdraw_deleted(job: Job, subject: str, works: Sequence[Work]) -> None:
    """Remove the results of runs whose image or events are gone, and every combination of them.

    Only spaces in which the participant still has runs are judged. Images that were all cleared away to save room, or
    that another --derivatives would show, cost no result.
    """
    spaces = {work.stem.get("space") for work in works}
    results = [stored for stored in stored_results(job.output.root, subject) if stored.stem.get("space") in spaces]
    datasets = Datasets(job.output)
    for run in results:
        if not run.is_run or not job.selection.accepts_result(dict(run.stem.pairs)):
            continue
        if gone := datasets.gone_from(run):
            combinations = [other for other in results if other.analysis == run.analysis and run.stem in other.runs]
            for stored in [*combinations, run]:
                if (job.output.root / stored.stem.record(stored.analysis)).exists():
                    withdraw(job.output.root, stored.stem, run.analysis, f"came from {gone[0].path}, which is gone")


def _has_inputs_away(work: Work, stored: Stored) -> bool:
    """A file that is away may not have changed, and nor may a mesh on a computer without TemplateFlow."""
    if work.run.has_files_away:
        return True
    with suppress(DataError):
        return work.run.is_on_surface and stored.domain.has_geometry and not work.run.mesh_files
    return False


def _withdraw_with_combinations(job: Job, work: Work, analysis: Analysis) -> None:
    for stem in [*work.combinations(job, analysis), work.stem]:
        withdraw(job.output.root, stem, analysis.name, "came from other inputs")


def _withdraw_changed(job: Job, works: Sequence[Work]) -> None:
    """Remove what a run that now fails or is skipped gave from files that have changed since."""
    for work, analysis in itertools.product(works, job.analyses):
        is_skipped = work.selected and analysis not in work.analyses
        stored = work.stored(job, analysis) if is_skipped or job.failed(work.stem) else None
        with suppress(MissingInputError):  # a file that is away, as under DataLad, may not have changed
            if stored and stored.recipe.inputs != work.inputs and not _has_inputs_away(work, stored):
                _withdraw_with_combinations(job, work, analysis)


def _judge_other_analyses(job: Job, works: Sequence[Work]) -> None:
    """Results of analyses that this call does not ask for must not outlive their data either.

    Where they came from other files, as under another --mask, they may still be wanted, and are only named.
    """
    others = [analysis for analysis in ANALYSES.values() if analysis not in job.analyses]
    for work, analysis in itertools.product(works, others):
        stored = work.stored(job, analysis) if work.selected else None
        with suppress(MissingInputError):
            if not stored or stored.recipe.inputs == work.inputs or _has_inputs_away(work, stored):
                continue
            if set(stored.sources) != set(map(job.output.uri, work.run.files)):
                warn(f"The {analysis.name} results of {work.stem} came from other inputs. Run that analysis again.")
                continue
            _withdraw_with_combinations(job, work, analysis)


def _check_timing(job: Job, task: Stem, works: Sequence[Work]) -> None:
    """Warn of mistimed events, from all the runs of a task that the folder holds."""
    warnings = []
    for analysis in job.analyses:
        if analysis.checks_timing:
            checks = check_timing(task, [stored for work in works if (stored := work.stored(job, analysis))])
            store_timing(job.output.root, task, analysis.name, checks)
            warnings += [check.warning for check in checks if check.mistimed]
    with collect(str(task)):
        for text in dict.fromkeys(warnings):
            warn(text)
