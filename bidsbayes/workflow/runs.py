"""One run's analyses, as far as they are not finished."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.mistiming import TimingFacts, timing_facts
from bidsbayes.common.errors import blaming
from bidsbayes.common.notes import Note, collect, log
from bidsbayes.common.settings import Settings
from bidsbayes.outputs.record import Provenance
from bidsbayes.outputs.results import Result
from bidsbayes.planning.regions import regions_of
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.loading import load_run
from bidsbayes.workflow.read_ahead import ReadAhead
from bidsbayes.workflow.resume import Verdict, replace_result
from bidsbayes.workflow.warming import warm_up
from bidsbayes.workflow.worklist import Work
from bidsbayes.workflow.write_behind import WriteBehind


@dataclass(frozen=True)
class Pipeline:
    """What goes on beside the fit of a participant's runs."""

    ahead: ReadAhead
    behind: WriteBehind

    def write(self, work: Work, analysis: Analysis, task: Callable[[], None]) -> None:
        """With no run to follow, all threads are free to do it at once."""
        if self.ahead.is_ahead:
            self.behind.start(work.stem, analysis.name, task)
        else:
            self.behind.finish()
            task()


def _make(
    job: Job, work: Work, analysis: Analysis, step: Callable[[Settings], Result], earlier_notes: Sequence[Note]
) -> Callable[[], None]:
    """Take a step that gives the run's result, and give the task of writing that."""
    recipe = work.recipe(job, analysis)
    with collect(str(work.stem)) as notes:
        result = step(recipe.settings)
        if analysis.finish and work.stays_alone(job):
            with blaming(work.run.image):
                analysis.finish(result, recipe.settings)
    if analysis.needed_to_combine and work.keeps_only_estimates(job):
        result.files = {key: file for key, file in result.files.items() if analysis.needed_to_combine(key)}
    made = Provenance(recipe, work.run.files, list(dict.fromkeys([*earlier_notes, *notes])))
    return partial(_write, job, work, analysis, result, made)


def _write(job: Job, work: Work, analysis: Analysis, result: Result, made: Provenance) -> None:
    is_unchanged = work.verdict(job, analysis) is Verdict.FINISHED  # as under --overwrite
    superseded = [] if is_unchanged else work.combinations(job, analysis)
    replace_result(job.output, work.stem, analysis, result, made, superseded)


def _restate(job: Job, work: Work, analysis: Analysis) -> None:
    stored = work.stored(job, analysis)
    assert stored is not None and analysis.restate is not None
    notes = [entry for entry in stored.notes if not entry.of_posterior]
    restate = analysis.restate
    write = _make(job, work, analysis, lambda settings: restate(stored, settings, work.is_final(job)), notes)
    write()
    log.info("%s: the stored %s fit got the new prior and thresholds", work.stem, analysis.name)


def _analyse(
    job: Job, work: Work, analysis: Analysis, run: RunData, timing: Callable[[], TimingFacts | None], settings: Settings
) -> Result:
    regions = regions_of(work.run, job.request, run.domain) if analysis.gets_regions(job.request) else None
    contrasts = work.contrasts.get(analysis, ())
    parts = work.parts.get(analysis, ())
    data = replace(
        run, settings=settings, contrasts=contrasts, parts=parts, regions=regions, is_final=work.is_final(job)
    )
    with blaming(work.run.image, work.run.events_file):
        result = analysis.analyse(data)
    if analysis.checks_timing and (facts := timing()):
        result.keep(facts)
    return result


def _fit(job: Job, work: Work, analyses: Sequence[Analysis], pipeline: Pipeline) -> None:
    """Read the image, and make each analysis of it."""
    assert work.plan is not None
    job.output.describe()
    log.info("%s: reading %d volumes", work.stem, work.run.header.volumes)
    log.debug("Inputs: %s", work.inputs)  # taken now, so that a file that changes meanwhile counts as changed
    copies = max(analysis.copies for analysis in analyses)
    allocate = partial(job.memory(work.stem.get("sub")).allocate, copies=copies, image=work.run.image)
    with collect(str(work.stem)) as of_loading:
        data = load_run(
            work.run, work.plan, job.request, allocate, pipeline.ahead.take(work), partial(warm_up, job, work)
        )
    pipeline.ahead.start_after(work, data.values.nbytes)
    timing = cache(partial(timing_facts, data))
    for analysis in analyses:
        start = time.perf_counter()
        with job.attempt(work.stem, analysis.name):
            step = partial(_analyse, job, work, analysis, data, timing)
            pipeline.write(work, analysis, _make(job, work, analysis, step, work.notes + of_loading))
            seconds = time.perf_counter() - start
            size = f"{len(data.domain):,} {data.domain.nouns[1]}"
            log.info("%s: %s of %s took %.1f s", work.stem, analysis.name, size, seconds)


def bring_up_to_date(job: Job, work: Work, pipeline: Pipeline) -> None:
    verdicts = {analysis: Verdict.REDO if job.overwrite else work.verdict(job, analysis) for analysis in work.analyses}
    if set(verdicts.values()) == {Verdict.FINISHED}:
        log.info("%s is finished already.", work.stem)
    for analysis, verdict in verdicts.items():
        if verdict is Verdict.RESTATE:
            pipeline.behind.finish()
            with job.attempt(work.stem, analysis.name):
                _restate(job, work, analysis)
    if redone := [analysis for analysis, verdict in verdicts.items() if verdict is Verdict.REDO]:
        _fit(job, work, redone, pipeline)
