"""Plans and checks each of a participant's runs, before any image is read."""

from bidsbayes.analyses.base import Analysis
from bidsbayes.common.errors import DataError, blaming, listing
from bidsbayes.common.notes import collect, log, note
from bidsbayes.inputs.maps import read_mask_onto
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.spaces import warn_of_other_space
from bidsbayes.planning.plan import Plan, plan_run
from bidsbayes.planning.regions import check_atlas
from bidsbayes.workflow.choosing import choose_contrasts
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.meshes import check_mesh, require_mesh
from bidsbayes.workflow.naming import stems_of
from bidsbayes.workflow.spelling import NameCheck
from bidsbayes.workflow.worklist import Work


def plan_participant(job: Job, subject: str, names: NameCheck) -> list[Work]:
    """A `Work` for each of the participant's runs. Those that are selected are planned."""
    selected, others = job.dataset.runs(subject, job.selection, job.mask, job.request.settings.design.cut_volumes)
    named = zip(selected + others, stems_of(selected, others, job.request), strict=True)
    works = [Work(run, stems.own, stems.combination, stems.task, run in selected) for run, stems in named]
    for work in works:
        if work.selected:
            with job.attempt(work.stem), collect(str(work.stem)) as work.notes:
                _plan_run(job, work)
    if any(work.plan for work in works):
        names.verify(subject, works)
    choose_contrasts(job, works)
    return works


def _without(analyses: list[Analysis], skipped: list[Analysis], lack: str) -> list[Analysis]:
    if skipped:
        note(f"It has {lack}, so it is skipped by: {listing(analysis.name for analysis in skipped)}.")
    return [analysis for analysis in analyses if analysis not in skipped]


def _needs_events(job: Job, analysis: Analysis) -> bool:
    """A Stats Model without contrasts asks only for the fit of its X, as to resting runs."""
    run = job.request.model.run if job.request.model else None
    only_fits = run is not None and not (run.contrasts or run.dummies) and analysis.name == "glm"
    return analysis.needs_events and not only_fits


def _check(job: Job, run: Run, plan: Plan, analysis: Analysis) -> None:
    """Refuse a run that an analysis cannot take."""
    if _needs_events(job, analysis) and not plan.conditions:
        raise DataError(f"{run.events_file} has no event that can be modelled. Check its onsets and conditions.")
    if analysis.needs_lattice and not run.space.has_lattice:
        raise DataError(f"{run.image} is no volume, which {analysis.name} needs. Choose another --space.")
    if analysis.needs_geometry and analysis.needs_geometry(job.request.settings):
        require_mesh(run.space, run.image, analysis.name)
    if analysis.needs_regions and not job.request.atlas:
        require_mesh(run.space, run.image, f"{analysis.name} without --atlas")
    if analysis.gets_regions(job.request):
        check_atlas(run, job.request)
    if analysis.check:
        with blaming(run.image, run.events_file):
            analysis.check(plan, job.request.settings)


def _plan_run(job: Job, work: Work) -> None:
    run = work.run
    if run.fault:
        raise run.fault
    log.debug("Files: %s", listing(run.files))
    analyses = list(job.analyses)
    if run.events is None or not len(run.events.onsets):
        analyses = _without(analyses, [analysis for analysis in analyses if _needs_events(job, analysis)], "no events")
    if not analyses:
        return
    if run.is_on_surface:
        check_mesh(run.space, run.image, job.request.settings)
        if job.request.settings.options.smoothing:
            require_mesh(run.space, run.image, "--smoothing")
        if run.mask_file:
            read_mask_onto(run.mask_file, run.space)
    if job.mask:
        warn_of_other_space(job.mask, run.entities)
    work.plan = plan_run(run, job.request)
    if work.plan.conditions and not set(work.plan.conditions) & set(job.request.settings.design.periods):
        periodic = [analysis for analysis in analyses if analysis.needs_periods]
        analyses = _without(analyses, periodic, "no condition of design.periods")
    for analysis in analyses:
        _check(job, run, work.plan, analysis)
    work.analyses = analyses
