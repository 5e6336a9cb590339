"""From the parsed command line to a `Job`. Nothing is written."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bidsbayes.analyses.catalogue import ANALYSES, DEFAULTS, SETTINGS
from bidsbayes.commands.options import LEVELS
from bidsbayes.common.assignments import Assignment, parse_assignment, resolve
from bidsbayes.common.errors import MissingInputError, UnknownLevelError, UsageError, listing
from bidsbayes.common.notes import log
from bidsbayes.common.sections import GroupSettings, ParticipantSettings
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.formula import Formula
from bidsbayes.inputs.away import require_content
from bidsbayes.inputs.dataset import Dataset, check_bids_root
from bidsbayes.inputs.folders import raw_folder
from bidsbayes.inputs.selection import Filter, Selection, entity_filter, read_filter_file
from bidsbayes.inputs.text import read_toml
from bidsbayes.outputs.folder import OutputFolder
from bidsbayes.outputs.names import check_labels
from bidsbayes.planning.contrasts import told_apart
from bidsbayes.planning.request import Request
from bidsbayes.statsmodel.designs import contrasts_in
from bidsbayes.statsmodel.reading import StatsModel, read_stats_model
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.nodes import check_groupings

# A Stats Model takes the place of these.
_MODEL_OPTIONS = ("contrast", "nuisance", "group_formula", "group_contrast")
_MODEL_SETTINGS = (
    "design.hrf",
    "design.condition_column",
    "design.modulators",
    "design.periods",
    "participant.combine",
    "group.paired",
    "group.sessions",
)


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings and the options among them that the user gave, by key."""
    assignments = []
    if arguments.config:
        assignments = [Assignment(str(arguments.config), *item) for item in read_toml(arguments.config).items()]
    given = resolve(SETTINGS, [*assignments, *map(parse_assignment, arguments.set)])
    if "none" in arguments.nuisance and len(set(arguments.nuisance)) > 1:
        raise UsageError("--nuisance none cannot stand beside other terms. Give one or the other.")
    options = {
        "nuisance": arguments.nuisance or None,
        "smoothing": arguments.smoothing,
        "random_seed": arguments.random_seed,
    }
    return given | {key: value for key, value in options.items() if value is not None}


def _contrasts(texts: Sequence[str]) -> list[Contrast]:
    contrasts = told_apart([Contrast.parse(text) for text in texts])
    check_labels([contrast.name for contrast in contrasts], "Give each contrast a name of its own.")
    return contrasts


def _atlas(text: str | None) -> Path | str | None:
    """A label image, or a name for TemplateFlow."""
    if text is None:
        return None
    require_content(Path(text))
    if Path(text).is_file():
        return Path(text).absolute()
    if "/" in text or "." in text:
        raise MissingInputError(f"{text} is not a file. Give --atlas a label image, or a TemplateFlow atlas by name.")
    return text


def _model(arguments: argparse.Namespace, given: Mapping[str, Any]) -> StatsModel | None:
    if arguments.model is None:
        return None
    clashing = [f"--{name.replace('_', '-')}" for name in _MODEL_OPTIONS if getattr(arguments, name)]
    clashing += [key for key in _MODEL_SETTINGS if key in given]
    if clashing:
        raise UsageError(f"{arguments.model} takes the place of {listing(clashing)}. Give one or the other.")
    model = read_stats_model(arguments.model)
    model.run_filters()  # refuses a wrong one now, and not after the runs are analysed
    return model


def _check_sessions(group: GroupSettings) -> None:
    if group.paired and group.sessions:
        raise UsageError("group.paired is a short form of group.sessions. Give one or the other.")
    if group.sessions and not group.session_weights:
        raise UsageError("All weights of group.sessions are 0. Give some session another.")


def _request(arguments: argparse.Namespace) -> Request:
    given = _given(arguments)
    settings = Settings({**DEFAULTS.values, **given})
    if arguments.level == "participant" and not settings.in_percent and "ppm.effect" not in given:
        settings = settings.updated(replace(settings.ppm, effect="auto"))
    _check_sessions(settings.group)
    contrasts = _contrasts(arguments.contrast)
    model = _model(arguments, given)
    if model:
        contrasts = told_apart(contrasts_in(model.run, [], "constant"))
        settings = settings.updated(ParticipantSettings(combine="sessions" if model.across_sessions else "runs"))
    log.debug("Settings: %s", settings.values)
    return Request(
        settings=settings,
        given=frozenset(given),
        contrasts=contrasts,
        atlas=_atlas(arguments.atlas),
        model=model,
        formula=Formula.parse(arguments.group_formula) if arguments.group_formula else Formula(),
        group_contrasts=_contrasts(arguments.group_contrast),
    )


def _selection(arguments: argparse.Namespace, model: StatsModel | None) -> Selection:
    filters: list[Filter] = []
    if arguments.session_label:
        filters.append({"ses": arguments.session_label})
    if arguments.task:
        filters.append({"task": arguments.task})
    if arguments.bids_filter_file:
        filters.append(read_filter_file(arguments.bids_filter_file))
    if model:
        filters.append(entity_filter(model.input, model.path))
    return Selection(arguments.participant_label, filters, arguments.space, arguments.shard)


def _derivatives(arguments: argparse.Namespace) -> list[Path] | None:
    """None for ``-d none``, unless a folder has that name."""
    wants_raw = arguments.derivatives == [Path("none")] and not Path("none").is_dir()
    return None if wants_raw else arguments.derivatives


def _check_paths(arguments: argparse.Namespace) -> None:
    if arguments.mask:
        require_content(arguments.mask)
    if arguments.mask and not arguments.mask.is_file():
        raise MissingInputError(f"{arguments.mask} is not a file. Give --mask a NIfTI image.")
    for path in _derivatives(arguments) or ():
        if not path.is_dir():
            raise MissingInputError(f"{path} is not a folder. Give --derivatives the top folder of a dataset.")


def _dataset(arguments: argparse.Namespace) -> Dataset:
    validate = not arguments.skip_bids_validation
    if arguments.level == "participant":
        database = arguments.bids_database_dir
        return Dataset.open(arguments.bids_dir, _derivatives(arguments), validate=validate, database=database)
    if arguments.shard != (0, 1):
        raise UsageError("--shard divides the participant level. Leave it out for the group.")
    raw = raw_folder(arguments.bids_dir)
    check_bids_root(raw, validate=validate)
    return Dataset(raw.resolve(), ())


def make_job(arguments: argparse.Namespace) -> Job:
    """Check the arguments, and open the input and output folders."""
    if arguments.level not in LEVELS:
        raise UnknownLevelError(f"'{arguments.level}' is not an analysis level. Choose from: {listing(LEVELS)}.")
    is_group = arguments.level == "group"
    request = _request(arguments)
    _check_paths(arguments)
    dataset = _dataset(arguments)
    if request.model:
        check_groupings(request.model, dataset.root)
    default = [] if is_group else ["glm"]
    analyses = [ANALYSES[name] for name in dict.fromkeys(arguments.analysis or default)]
    for analysis in analyses:
        if analysis.validate and not is_group:
            analysis.validate(request.settings)
    return Job(
        dataset,
        OutputFolder.open(arguments.output_dir, dataset.root, dataset.derivatives),
        _selection(arguments, request.model),
        analyses,
        request,
        mask=arguments.mask.absolute() if arguments.mask else None,
        first_level=[path.resolve() for path in _derivatives(arguments) or ()] if is_group else (),
        work_dir=arguments.work_dir,
        mem_mb=arguments.mem_mb,
        overwrite=arguments.overwrite,
        dry_run=arguments.dry_run,
        report=not arguments.no_report,
    )
