"""The group level: sort the participants' results into cohorts, and have each task's analysed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bidsbayes.analyses.catalogue import ANALYSES, GROUP_ANALYSES
from bidsbayes.analyses.groups.cohort import Cohort
from bidsbayes.common.errors import NothingSelectedError, UsageError, listing, suggest
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.index import File, participants_in
from bidsbayes.outputs.names import OFTEN_OMITTED, Stem, label
from bidsbayes.outputs.stored import Stored, stored_results
from bidsbayes.workflow import resume
from bidsbayes.workflow.finding import Found, find_selected, with_inputs_gone
from bidsbayes.workflow.gathering import gather
from bidsbayes.workflow.group_result import GroupWork, earlier_result
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.nodes import OF_A_NODE, GroupJob, Pairs, node_files, node_jobs, with_enough_people
from bidsbayes.workflow.sources import Source, is_outdated, participants_files


def run_group(job: Job) -> None:
    with job.working_on(None):
        if not job.dry_run:
            job.output.recover(None)
            for subject in participants_in(job.output.root):
                job.output.recover(subject, ours=False)
        if job.request.model is None:
            _run(GroupJob(job))
            return
        parts = node_jobs(job, job.request.model)
        stems = [stem for part in with_enough_people(parts) for stem in _run(part)]
        _withdraw_former_nodes(job, stems, [part.ending for part in parts])


def _run(part: GroupJob) -> list[Stem]:
    """Gives the stems that were brought up to date."""
    job = part.job
    found = find_selected(job)
    job = replace(job, output=replace(job.output, links={**job.output.links, **found.folders}))
    leads = _leads_by_analysis(job, found.files)
    gone = with_inputs_gone(job, found)
    if not job.dry_run:
        job.output.tidy(None, ("",))
    done = []
    for name, files in leads.items():
        with job.attempt(name):
            for topic, cohorts in _cohorts_by_stem(job, name, files, found, gone).items():
                stem = Stem((*topic.pairs, *part.ending))
                if job.dry_run:
                    _print_cohorts(stem, name, cohorts)
                    continue
                with job.attempt(stem, name):
                    GroupWork(job, ANALYSES[name], stem, cohorts).bring_up_to_date(found.files)
                    _withdraw_parts_of(job, stem, name)
                    done.append(stem)
    if not job.dry_run:
        _withdraw_outdated(job, gone)
    return done


def _leads_by_analysis(job: Job, files: Sequence[File]) -> dict[str, list[File]]:
    """For each analysis that is to run, the files that stand for the participants' results."""
    asked = [analysis.name for analysis in job.analyses]
    leads = {}
    for name, group in GROUP_ANALYSES.items():
        is_wanted = name in asked if asked else group.by_default
        if is_wanted and (own := list(filter(group.leads, files))):
            leads[name] = own
    if not leads:
        raise NothingSelectedError(
            f"No result under {job.output.root} matches the selection. The group level takes "
            f"{listing(GROUP_ANALYSES)}; check --analysis, --participant-label, --session-label, --task and --space."
        )
    if absent := [name for name in asked if name not in leads]:
        note(f"These analyses have no group level, or no participant has maps for it: {listing(absent)}.")
    return leads


def _asked_labels(job: Job, leads: Sequence[File]) -> set[str]:
    """Those of --contrast, if the analysis has contrasts. None stands for all."""
    known = [file.entities["contrast"] for file in leads if "contrast" in file.entities]
    if not known:
        return set()
    asked = {label(contrast.name) for contrast in job.request.contrasts if len(contrast.rows) == 1}
    if unknown := asked - set(known):
        problem = f"No participant has an effect map of the contrast '{min(unknown)}'. {suggest(min(unknown), known)}"
        if unknown == asked:
            raise UsageError(problem)
        warn(problem)
    return asked


def _labels_of(earlier: Stored | None) -> set[str]:
    if earlier is None:
        return set()
    return {label(name) for name in earlier.recipe.contrasts} | {key.contrast for key in earlier.keys if key.contrast}


def _gather_asked(job: Job, name: str, leads: Sequence[File], everyone: Sequence[str]) -> dict[Stem, list[Cohort]]:
    """The cohorts of the contrasts that are asked for, and beside them of the earlier ones that stay."""

    def cohorts_of(labels: set[str]) -> dict[Stem, list[Cohort]]:
        files = [file for file in leads if not labels or file.entities["contrast"] in labels]
        return gather(files, everyone, job.request.settings, GROUP_ANALYSES[name].pairs)

    asked = _asked_labels(job, leads)
    stems = cohorts_of(asked)
    for stem in stems:
        earlier = _labels_of(earlier_result(job, stem, name))
        if asked and earlier - asked:
            stems[stem] = cohorts_of(asked | earlier)[stem]
    return stems


def _leave_out_deleted(cohort: Cohort, gone: Mapping[Path, Source]) -> None:
    for member in cohort.members:
        for file in member.files:
            if source := gone.get(file.path):
                reason = f"came from {source.path.name}, which is gone: run the participant level again"
                cohort.drop({member.subject: reason})


def _cohorts_by_stem(
    job: Job, name: str, leads: Sequence[File], found: Found, gone: Mapping[Path, Source]
) -> dict[Stem, list[Cohort]]:
    stems = {
        stem.with_run_entities(pairs): cohorts
        for pairs, files in node_files(job, leads).items()
        for stem, cohorts in _gather_asked(job, name, files, found.everyone).items()
    }
    for cohorts in stems.values():
        for cohort in cohorts:
            _leave_out_deleted(cohort, gone)
    # Where no stem has a group, all stay, so that the analysis can say who is missing.
    usable = [stem for stem in stems if any(cohort.is_group for cohort in stems[stem])] or list(stems)
    if lone := [stem for stem in stems if stem not in usable]:
        warn(f"{name} skips these, because fewer than two participants have them: {listing(lone)}.")
    return {stem: stems[stem] for stem in usable}


def _print_cohorts(stem: Stem, name: str, cohorts: Sequence[Cohort]) -> None:
    for cohort in cohorts:
        print(f"{stem} {name} {cohort.name or ''}: {len(cohort.members)} participants")
        print(*(f"  {file.path}" for file in cohort.files), sep="\n")


def _withdraw_parts_of(job: Job, stem: Stem, name: str) -> None:
    """Remove the results that release 0.1.0 made of those of these participants whose files had part- or rec-."""
    topic = stem.without(*OFTEN_OMITTED)
    results = [one for one in stored_results(job.output.root, None) if one.analysis == name]
    sources = {path for one in results if one.stem == stem for path in participants_files(one)}
    for other in results:
        is_relative = other.stem != stem and other.stem.without(*OFTEN_OMITTED) == topic
        if is_relative and sources & participants_files(other).keys():
            resume.withdraw(job.output.root, other.stem, name, f"hold a part of the group that {stem} has whole")


def _withdraw_outdated(job: Job, gone: Mapping[Path, Source]) -> None:
    """Remove the group results that this call did not replace, and that no longer match the participants'."""
    for stored in stored_results(job.output.root, None):
        if is_outdated(stored) or gone.keys() & participants_files(stored).keys():
            reason = "came from participants' results that have changed since"
            resume.withdraw(job.output.root, stored.stem, stored.analysis, reason)


def _withdraw_former_nodes(job: Job, done: Sequence[Stem], endings: Sequence[Pairs]) -> None:
    """Remove what nodes and groups that the model no longer has made of the same maps."""
    topics = {stem.without(*OF_A_NODE) for stem in done}
    for stored in stored_results(job.output.root, None):
        ending = tuple(pair for pair in stored.stem.pairs if pair[0] in OF_A_NODE)
        if stored.settings.group_options.node and stored.stem.without(*OF_A_NODE) in topics and ending not in endings:
            resume.withdraw(
                job.output.root, stored.stem, stored.analysis, "are of a node or group that the model lacks"
            )
