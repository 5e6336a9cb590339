"""Resuming: what each result depends on, whether a stored one still holds, and the removal of one that does not."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.catalogue import DEFAULTS
from bidsbayes.analyses.priors import POSTERIOR_KEYS, POSTERIOR_REVISION, POSTERIOR_SECTIONS, asked_prior, has_own_unit
from bidsbayes.common.errors import listing
from bidsbayes.common.kinds import Section
from bidsbayes.common.notes import log, note
from bidsbayes.common.sections import OF_A_RUN, GroupOptions, GroupSettings, ParticipantSettings, RunOptions
from bidsbayes.common.settings import Settings
from bidsbayes.design.contrasts import Contrast
from bidsbayes.design.parts import Part
from bidsbayes.outputs.folder import OutputFolder
from bidsbayes.outputs.names import Stem, label
from bidsbayes.outputs.recipe import PartWeights, Recipe, Rows, digest
from bidsbayes.outputs.record import Provenance
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored, remove_result, result_files
from bidsbayes.outputs.writer import write_result
from bidsbayes.planning import unvr
from bidsbayes.planning.regions import atlas_checksum
from bidsbayes.planning.request import Request
from bidsbayes.statsmodel import run_design
from bidsbayes.statsmodel.reading import StatsModel


class Verdict(Enum):
    FINISHED = auto()
    RESTATE = auto()  # the fit holds, but under another prior or threshold, or an earlier release's
    REDO = auto()


def model_digest(model: StatsModel) -> str:
    """Of all that the participant level takes from a Stats Model but its named contrasts."""
    run = model.run
    comparing = [comparison.node for comparison in model.flows.comparisons]
    designs = [[node.x, node.formula, node.instructions, dict(node.contrasts), node.dummies] for node in comparing]
    return digest([run.x, run.instructions, run.dummies, run.high_pass, model.combining, *designs])


def _options_for(analysis: Analysis, request: Request) -> RunOptions:
    options = request.settings.options
    if request.model:
        options = replace(options, model=model_digest(request.model))
    if analysis.uses_contrasts:
        options = replace(options, contrasts=texts_of(request.contrasts))
    if analysis.needs_regions:
        atlas = atlas_checksum(request.atlas) if isinstance(request.atlas, Path) else request.atlas
        options = replace(options, atlas=atlas)
    return options


def settings_for(analysis: Analysis, request: Request) -> Settings:
    """The settings and options that a participant's results of an analysis depend on. It is given no others."""
    sections: list[type[Section]] = list(OF_A_RUN)
    if analysis.settings:
        sections.append(analysis.settings)
    if analysis.restate:
        sections += POSTERIOR_SECTIONS
    if analysis.finish:
        sections.append(ParticipantSettings)
    return request.settings.only(sections).updated(_options_for(analysis, request))


def revisions_of(analysis: Analysis, settings: Settings) -> dict[str, int]:
    revisions = {"analysis": analysis.revision}
    if analysis.restate:
        revisions["posterior"] = POSTERIOR_REVISION
    if analysis.restate and asked_prior(settings).changes_fit and has_own_unit(settings):
        revisions["unit of the prior"] = 2
    if "unvr" in settings.options.nuisance:
        revisions["unvr"] = unvr.REVISION
    if settings.options.model:
        revisions["model"] = run_design.REVISION
    return revisions


def texts_of(contrasts: Iterable[Contrast]) -> dict[str, str]:
    return {contrast.name: contrast.text for contrast in contrasts}


def rows_of(contrasts: Iterable[Contrast]) -> dict[str, Rows]:
    return {contrast.name: [dict(row) for row in contrast.rows] for contrast in contrasts}


def weights_of(parts: Iterable[Part]) -> dict[str, PartWeights]:
    return {part.own.name: PartWeights(dict(part.whole.rows[0]), dict(part.own.rows[0])) for part in parts}


def meanings(recipe: Recipe) -> dict[str, Rows]:
    """The rows of each contrast that a result holds, whole or in part."""
    return {name: [part.whole] for name, part in recipe.parts.items()} | dict(recipe.contrasts)


def _model_of(settings: Settings) -> dict[str, Any]:
    """The values that make the model. A setting that is newer than a result counts as its default."""
    without_contrasts = settings.updated(
        replace(settings.options, contrasts={}), replace(settings.group_options, contrasts={})
    )
    values = {**DEFAULTS.values, **without_contrasts.values}
    return {key: value for key, value in values.items() if key not in POSTERIOR_KEYS and value is not None}


def same_model(first: Settings, second: Settings) -> bool:
    return _model_of(first) == _model_of(second)


def same_group_model(first: Settings, second: Settings) -> bool:
    """Whatever the participants' settings."""
    return same_model(*(settings.only([GroupSettings, GroupOptions]) for settings in (first, second)))


def _prior_in_fit(settings: Settings) -> tuple[str, bool] | None:
    """A prior that takes part in the fit, and whether its unit is the noise's sd."""
    prior = asked_prior(settings)
    return (prior.name, has_own_unit(settings)) if prior.changes_fit else None


def _revisions_of_fit(recipe: Recipe) -> dict[str, int]:
    return {step: revision for step, revision in recipe.revisions.items() if step != "posterior"}


def same_fit(stored: Recipe, wanted: Recipe) -> bool:
    """Whether a stored result has the wanted model of the same data, whichever contrasts it holds."""
    return (
        _revisions_of_fit(stored) == _revisions_of_fit(wanted)
        and stored.inputs == wanted.inputs
        and stored.atlas == wanted.atlas
        and same_model(stored.settings, wanted.settings)
        and _prior_in_fit(stored.settings) == _prior_in_fit(wanted.settings)
    )


def judge(stored: Stored | None, wanted: Recipe) -> Verdict:
    if stored is None or not same_fit(stored.recipe, wanted):
        return Verdict.REDO
    if stored.recipe.contrasts != wanted.contrasts or stored.recipe.terms != wanted.terms:
        return Verdict.REDO
    if stored.recipe.parts != wanted.parts:
        return Verdict.REDO
    if asked_prior(wanted.settings).uses_neighbours and not asked_prior(stored.settings).uses_neighbours:
        return Verdict.REDO  # for the draws of the noise, which no other prior keeps
    if stored.settings.only(POSTERIOR_SECTIONS) != wanted.settings.only(POSTERIOR_SECTIONS):
        return Verdict.RESTATE
    if stored.recipe.revisions != wanted.revisions:
        return Verdict.RESTATE
    return Verdict.FINISHED


def recorded_contrasts(rows: Mapping[str, Rows], texts: Mapping[str, str] | None) -> list[Contrast]:
    """A stored result's contrasts, from its recipe's exact rows, or else from the text in its settings."""
    exact = [Contrast(name, tuple(own)) for name, own in rows.items()]
    others = {name: text for name, text in (texts or {}).items() if name not in rows}
    return exact + [replace(Contrast.parse(f"x={text}"), name=name) for name, text in others.items()]


def with_earlier(asked: Sequence[Contrast], earlier: Iterable[Contrast]) -> list[Contrast]:
    """The contrasts that are asked for, and the earlier ones whose file names those do not take."""
    by_label: dict[str, Contrast] = {}
    for contrast in (*asked, *earlier):
        by_label.setdefault(label(contrast.name).lower(), contrast)
    return list(by_label.values())


def contradicts(stored: Stored, contrasts: Sequence[Contrast]) -> bool:
    """Whether a stored result has one of these contrasts' names for something else."""
    held = {label(name).lower(): (name, rows) for name, rows in meanings(stored.recipe).items()}
    return any(held.get(label(name).lower(), (name, rows)) != (name, rows) for name, rows in rows_of(contrasts).items())


def withdraw(root: Path, stem: Stem, analysis: str, reason: str) -> None:
    """Remove a result, and say why. `reason` completes "The earlier results ..."."""
    note(f"The earlier {analysis} results of {stem} {reason}, and are removed.")
    remove_result(root, stem, analysis)


def _tell_of_losses(earlier: Stored, result: Result) -> None:
    """Name what a new result does not replace."""
    lost = [key for key in earlier.keys if not result.has(key)]
    contrasts = {key.contrast for key in result.files}
    names = []
    for key in lost:
        if key.contrast and key.contrast not in contrasts:
            names.append(f"the contrast {key.contrast}")
        elif key.term:
            names.append(f"the term {key.term} of {key.contrast}")
        else:
            names.append(key.tail.lstrip("_"))
    if names:
        what = listing(dict.fromkeys(names), most=50)
        note(f"These earlier {earlier.analysis} results of {earlier.stem} are not made again, and are removed: {what}.")


def replace_result(
    folder: OutputFolder,
    stem: Stem,
    analysis: Analysis,
    result: Result,
    made: Provenance,
    superseded: Sequence[Stem] = (),
) -> None:
    """Write a result in place of the earlier one. The `superseded` results were made from that, and go with it."""
    earlier = Stored.find(folder.root, stem, analysis.name)
    doomed = [path for other in superseded for path in result_files(folder.root, other, analysis.name)]
    write_result(folder, stem, analysis.name, result, made, analysis.all_outputs, doomed)
    if earlier:
        _tell_of_losses(earlier, result)
    for other in superseded:
        log.info("The %s results of %s are removed until its runs are combined again.", analysis.name, other)
