"""The group level: find the participants' results, and analyse each task's."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsbayes.analyses.base import digest
from bidsbayes.analyses.groups.cohort import Cohort, GroupData, check_as_asked, first_level_settings, gather
from bidsbayes.analyses.registry import DEFAULTS, GROUP_ANALYSES
from bidsbayes.analyses.thresholds import AUTO
from bidsbayes.common.errors import MissingInputError, NothingSelectedError, UsageError, listing, suggest
from bidsbayes.common.notes import collect, log, note, warn
from bidsbayes.inputs.checksums import checksum
from bidsbayes.inputs.firstlevel import find_results, variance_of
from bidsbayes.inputs.index import File, participants_in
from bidsbayes.inputs.participants import read_covariates
from bidsbayes.inputs.selection import entity_filter, is_entity
from bidsbayes.outputs.names import COMBINED_OVER, Stem, label
from bidsbayes.outputs.results import Provenance, Result, write_result
from bidsbayes.outputs.stored import Stored
from bidsbayes.outputs.timing import stored_timings
from bidsbayes.planning.request import Request
from bidsbayes.statsmodel.reading import Node
from bidsbayes.workflow.job import Job

_INHERITED = ("ppm.effect", "ppm.probability", "ppm.fdr", "ppm.min_cluster", "glm.prior")


def _selected(job: Job) -> tuple[Job, list[File], list[str]]:
    """The job with its sources linked, the selected results, and everyone who should have some."""
    given = {
        folder: files for folder in job.first_level if folder != job.output.root and (files := find_results(folder))
    }
    files = [file for found in given.values() for file in found] or find_results(job.output.root)
    if not files:
        raise MissingInputError(
            f"{listing([job.output.root, *job.first_level])} holds no participant's results. Run the participant level "
            "first, or give --derivatives another tool's contrast-*_stat-effect_statmap files."
        )
    links = {f"firstlevel{index or ''}": folder for index, folder in enumerate(given)}
    job = replace(job, output=replace(job.output, links={**job.output.links, **links}))
    present = sorted({*participants_in(job.dataset.root), *(file.entities["sub"] for file in files)})
    everyone = job.selection.choose_participants(present, job.dataset.root)
    wanted, space = set(everyone), (job.selection.space or "").replace("_", ":").split(":")
    in_space = (
        {("space", space[0]), *(tuple(part.split("-", 1)) for part in space[1:])}
        if space[0] not in ("", "native")
        else set()
    )
    files = [
        f
        for f in files
        if f.entities["sub"] in wanted and job.selection.accepts_result(f.entities) and in_space <= f.entities.items()
    ]
    return job, files, everyone


def _leads(job: Job, name: str, files: Sequence[File]) -> list[File]:
    leads = list(filter(GROUP_ANALYSES[name].leads, files))
    known = [file.entities["contrast"] for file in leads if "contrast" in file.entities]
    asked = {label(contrast.name) for contrast in job.request.contrasts if len(contrast.rows) == 1}
    if known and (unknown := asked - set(known)):
        problem = f"No participant has an effect map of the contrast '{min(unknown)}'. {suggest(min(unknown), known)}"
        if unknown == asked:
            raise UsageError(problem)
        warn(problem)
    return [file for file in leads if not (asked and known) or file.entities["contrast"] in asked]


def _through(job: Job, node: Node, edges: Sequence[Mapping[str, Any]]) -> Job:
    """The job of one Dataset node, which sees what its edges' filters let through."""
    table, filters = job.dataset.root / "participants.tsv", list(job.selection.filters)
    for key, wanted in (item for edge in edges for item in edge.items()):
        if key == "contrast":
            filters.append({key: [label(str(name)) for name in wanted]})
        elif is_entity(key):
            filters.append(entity_filter({key: wanted}, node.name))
        else:  # a column of participants.tsv
            subjects = participants_in(job.dataset.root)
            values, dropped = read_covariates(table, [key], [key], subjects)
            known = (subject for subject in subjects if subject not in dropped)
            filters.append(
                {"sub": [s for s, value in zip(known, values[key], strict=True) if value in map(str, wanted)]}
            )
    settings = {**job.request.settings, "participant.combine": "runs" if "session" in node.group_by else "sessions"}
    request = replace(job.request, node=node, contrasts=(), settings=settings)
    return replace(job, request=request, selection=replace(job.selection, filters=filters))


def run_group(job: Job) -> None:
    model = job.request.model
    if model and not model.datasets:
        raise UsageError(f"{model.path} has no Dataset node. Add one, or leave --model out for the group mean.")
    if model and any(
        set(entity_filter({k: v}, k)) & set(COMBINED_OVER)
        for _, edges in model.datasets
        for k, v in edges[-1].items()
        if is_entity(k)
    ):
        raise UsageError(
            f"{model.path}: a Filter into a Dataset node cannot choose runs. Put it on an edge into a Subject node."
        )
    with job.working_on(None):
        for part in [_through(job, *dataset) for dataset in model.datasets] if model else [job]:
            _run(part)


def _run(job: Job) -> None:
    job, files, everyone = _selected(job)
    asked = [analysis.name for analysis in job.analyses]
    wanted = asked or [name for name, analysis in GROUP_ANALYSES.items() if analysis.by_default]
    leads = {name: found for name in GROUP_ANALYSES if name in wanted and (found := _leads(job, name, files))}
    if not leads:
        raise NothingSelectedError(
            f"No result under {job.output.root} matches the selection. The group level takes "
            f"{listing(GROUP_ANALYSES)}; "
            "check --analysis, --participant-label, --session-label, --task and --space."
        )
    if absent := [name for name in asked if name not in leads]:
        note(f"These analyses have no group level, or no participant has maps for it: {listing(absent)}.")
    if not job.dry_run:
        job.output.tidy(None, ("",))
    node, model = job.request.node, job.request.model
    own = (("node", label(node.name)),) if node and model and len(model.datasets) > 1 else ()
    for name, found in leads.items():
        with job.attempt(name):
            stems = gather(found, everyone, job.request, GROUP_ANALYSES[name].pairs)
            usable = [stem for stem in stems if any(cohort.is_group for cohort in stems[stem])] or list(stems)
            if lone := [stem for stem in stems if stem not in usable]:
                warn(f"{name} skips these, because fewer than two participants have them: {listing(lone)}.")
            for stem in usable:
                with job.attempt(f"{stem} ({name})"):
                    _analyse(job, name, Stem(stem.pairs + own), stems[stem], files)


def _inherited(request: Request, first_level: dict[str, Any]) -> dict[str, Any]:
    """The participants' prior and thresholds, as far as the user gave no others."""
    inherited = {key: first_level[key] for key in _INHERITED if key in first_level}
    in_percent = first_level.get("design.scaling") == "percent"
    # Release 0.1.0 had no ppm.fdr, and recorded the default of ppm.effect whatever the units.
    old_default = "ppm.fdr" not in first_level and first_level.get("ppm.effect") == DEFAULTS["ppm.effect"]
    if not in_percent and ("ppm.effect" not in inherited or old_default):
        inherited["ppm.effect"] = AUTO
    if "ppm.probability" in request.given:
        inherited.pop("ppm.fdr", None)
    return {key: value for key, value in inherited.items() if key not in request.given}


def _warn_of_mistiming(job: Job, stem: Stem, name: str, subjects: Collection[str]) -> None:
    def is_mistimed(subject: str) -> bool:
        return any(
            check.mistimed
            and check.analysis == name
            and Stem.parse(check.stem).without("sub") == stem.without("ses", "node")
            for check in stored_timings(job.output.root, subject)
        )

    if mistimed := [f"sub-{subject}" for subject in sorted(subjects) if is_mistimed(subject)]:
        warn(f"The events of these participants seem mistimed, as their reports explain: {listing(mistimed)}.")


def _settings(request: Request, first_level: dict[str, Any]) -> tuple[Request, dict[str, Any]]:
    """The request with the participants' prior and thresholds unless others were given, and all that is recorded."""
    request = replace(request, settings={**request.settings, **_inherited(request, first_level)})
    own = {key: value for key, value in request.settings.items() if key in _INHERITED or key.startswith("group.")}
    own["group_formula"] = " + ".join(["mean", *(":".join(term) for term in request.formula.terms)])
    own["group_categories"] = sorted(request.formula.categorical)
    own["group_contrasts"] = {contrast.name: contrast.text for contrast in request.group_contrasts}
    if node := request.node:
        own |= {
            "group_formula": " + ".join(node.x),
            "group_node": digest([node.instructions, dict(node.contrasts), node.dummies]),
        }
    return request, first_level | own


def _borrow_background(job: Job, result: Result, file: File, name: str) -> None:
    stored = Stored.find(job.output.root, Stem.of(file.entities).without("desc", "contrast", "stat"), name)
    if stored and stored.voxels.grid.matches(result.voxels.grid):
        result.background = stored.array("background")


def _analyse(job: Job, name: str, stem: Stem, cohorts: Sequence[Cohort], files: Sequence[File]) -> None:
    if job.dry_run:
        for cohort in cohorts:
            print(f"{stem} {name} {cohort.name or ''}: {len(cohort.members)} participants")
            print(*(f"  {file.path}" for file in cohort.files), sep="\n")
        return
    start, table = time.perf_counter(), job.dataset.root / "participants.tsv"
    used = [file for cohort in cohorts for file in cohort.files]
    with collect(f"group {stem}") as notes:
        first_level = first_level_settings(cohorts, DEFAULTS)
        check_as_asked(cohorts, first_level, job.request, job.selection)
        request, settings = _settings(job.request, first_level)
        settings |= {"group_mask": checksum(job.mask)} if job.mask else {}
        known = set(participants_in(job.dataset.root))
        if known and (strangers := sorted({file.entities["sub"] for file in used} - known)):
            warn(
                f"These participants have results and are included, but are not in {job.dataset.root}: "
                f"{listing(strangers)}."
            )
        # A participant's files are rewritten whenever they change, so their times are enough.
        paths = [path for file in used for path in {file.path, variance_of(file)}]
        state = sorted((path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.exists())
        covariates = checksum(table) if (request.formula.variables or request.node) and table.exists() else None
        revision = GROUP_ANALYSES[name].revision
        recipe = digest(settings if revision == 1 else [revision, settings])
        inputs = digest([state, covariates, [cohort.left_out for cohort in cohorts]])
        earlier = Stored.find(job.output.root, stem, name)
        if earlier and earlier.made_by(recipe, inputs) and not job.overwrite:
            log.info("%s is finished already.", name)
            return
        if stem.get("space") is None:
            warn("The maps name no space. They share a grid, and are taken to be aligned.")
        _warn_of_mistiming(job, stem, name, {file.entities["sub"] for file in used})
        result = GROUP_ANALYSES[name].analyse(
            GroupData(cohorts, request, {f.path: f for f in files}, table, job.memory(None), job.mask)
        )
    _borrow_background(job, result, used[0], name)
    write_result(job.output, stem, name, result, Provenance(settings, recipe, inputs, [], notes))
    log.info("group %s: %s took %.1f s", stem, name, time.perf_counter() - start)
