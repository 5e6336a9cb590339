"""Whether the participants were analysed alike, and as the group's command says."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from bidsbayes.analyses.catalogue import DEFAULTS
from bidsbayes.analyses.groups.cohort import Cohort, Member, OwnSidecar
from bidsbayes.analyses.priors import POSTERIOR_KEYS
from bidsbayes.common.errors import DataError, UsageError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.common.sections import ParticipantSettings, PpmSettings
from bidsbayes.common.settings import Settings
from bidsbayes.inputs.selection import Selection
from bidsbayes.outputs import first_release
from bidsbayes.outputs.names import label
from bidsbayes.planning.request import Request
from bidsbayes.statsmodel.designs import contrasts_in
from bidsbayes.statsmodel.reading import StatsModel
from bidsbayes.workflow.resume import model_digest

# These leave what travels to the group level as it is.
_HARMLESS = {*POSTERIOR_KEYS, "random_seed", "contrasts", "evidence.prior_odds", "hrf.draws"}
_REMEDY = "The group level takes the participants' results as they are: run that level so, or leave the option out."


@dataclass(frozen=True)
class _Choice:
    """One participant's value of a setting."""

    member: Member
    sidecar: OwnSidecar
    value: Any


def _comparable(key: str, value: Any) -> Any:
    return sorted(set(value)) if key == "nuisance" else value


def _refuse_difference(name: str, choices: Sequence[_Choice]) -> None:
    """Name those who differ from most."""
    usual, _ = Counter(repr(choice.value) for choice in choices).most_common(1)[0]
    odd = [choice for choice in choices if repr(choice.value) != usual]
    if odd:
        who = listing(dict.fromkeys(f"sub-{choice.member.subject}" for choice in odd))
        raise DataError(
            f"Participants were analysed with different settings: {name} is {odd[0].value!r} for {who} "
            f"({odd[0].member.files[0].path}) and {usual} for the others. Run the participant level again with one "
            "value."
        )


def _only_the_default_changed(key: str, choices: Sequence[_Choice]) -> bool:
    """Whether results differ in a setting only because those of release 0.1.0 have its default of that time."""
    former = first_release.FORMER_DEFAULTS.get(key)
    newer = {repr(choice.value) for choice in choices if not choice.sidecar.of_first_release}
    older = [choice.value for choice in choices if choice.sidecar.of_first_release]
    return former is not None and len(newer) == 1 and all(value == former for value in older)


def _judge_difference(key: str, choices: Sequence[_Choice]) -> None:
    if key == "design.delay":  # it mends a fault that one participant's events may have and another's not
        delays = sorted({choice.value for choice in choices})
        note(f"The participants' onsets were shifted by different amounts: {listing(delays)} s.")
    elif _only_the_default_changed(key, choices):
        warn(
            f"Some participants' results are from release 0.1.0, whose default {key}="
            f"{first_release.FORMER_DEFAULTS[key]} misleads on real data. Run the participant level again for everyone."
        )
    elif key not in _HARMLESS:
        _refuse_difference(key, choices)


def _agreed_settings(cohort: Cohort) -> dict[str, Any]:
    files = [(member, sidecar) for member in cohort.members for sidecar in member.sidecars]
    if not files:
        return {}
    _refuse_difference("contrast", [_Choice(member, sidecar, sidecar.about.expression) for member, sidecar in files])
    _refuse_difference("preprocessing", [_Choice(member, sidecar, _pipelines(member)) for member, sidecar in files])
    agreed = {}
    for key in dict.fromkeys(key for sidecar in cohort.sidecars for key in sidecar.settings.values):
        values = [sidecar.settings.values.get(key, DEFAULTS.values.get(key)) for _, sidecar in files]
        choices = [_Choice(*file, _comparable(key, value)) for file, value in zip(files, values, strict=True)]
        if all(choice.value == choices[0].value for choice in choices):
            agreed[key] = values[0]
        else:
            _judge_difference(key, choices)
    for member, sidecar in files:
        if sidecar.runs_left_out:
            warn(f"The results of sub-{member.subject} lack the runs {listing(sidecar.runs_left_out)}.")
    return agreed


def _pipelines(member: Member) -> list[str]:
    return sorted({image.entities.get("desc", "raw") for image in member.images})


def first_level_settings(cohorts: Sequence[Cohort]) -> Settings:
    """The settings that all participants share. A difference that matters is refused."""
    first, *others = map(_agreed_settings, cohorts)
    return Settings({key: value for key, value in first.items() if all(own.get(key) == value for own in others)})


def _check_options(first_level: Settings, request: Request) -> None:
    for key in sorted(request.given - _HARMLESS - set(ParticipantSettings.setting_keys())):
        asked = request.settings.values[key]
        made = first_level.values.get(key, asked)
        if _comparable(key, made) != _comparable(key, asked):
            raise UsageError(
                f"The participants were analysed with {key} = {_words(made)}, not {_words(asked)}. {_REMEDY}"
            )


def _check_model(first_level: Settings, model: StatsModel) -> None:
    made = first_level.options.model
    if first_level.values and made is None:
        warn(f"The participants were analysed without {model.path.name}; only its Dataset nodes apply.")
    elif made not in (None, model_digest(model)):
        raise UsageError(f"The participants were analysed with other lower nodes than {model.path} has. {_REMEDY}")


def _words(value: Any) -> str:
    return " ".join(value) if isinstance(value, list) else str(value)


def check_as_asked(cohorts: Sequence[Cohort], first_level: Settings, request: Request, selection: Selection) -> None:
    """Refuse first-level options that the results were not made with."""
    _check_options(first_level, request)
    contrasts = request.contrasts
    if request.model:
        _check_model(first_level, request.model)
        contrasts = contrasts_in(request.model.run, [], "constant") if first_level.options.model else []
    texts = {label(contrast.name): contrast.text for contrast in contrasts}
    for cohort in cohorts:
        asked = texts.get(cohort.name or "")
        for member in cohort.members:
            path = member.files[0].path
            for sidecar in member.sidecars:
                if asked and sidecar.about.expression not in (None, asked):
                    raise UsageError(f"{path} holds the contrast {sidecar.about.expression}, not {asked}. {_REMEDY}")
            for image in member.images:
                if not selection.accepts_result(image.entities):
                    raise UsageError(f"{path} includes {image.path.name}, which the selection leaves out. {_REMEDY}")


def _needs_automatic_threshold(first_level: Settings) -> bool:
    """Data that are not in percent have no threshold but one that the user gave."""
    if first_level.in_percent:
        return False
    effect = first_level.values.get("ppm.effect")
    return effect is None or (first_release.wrote(first_level.values) and effect == first_release.DEFAULT_EFFECT)


def inherited(request: Request, first_level: Settings) -> Settings:
    """The request's settings with the participants' prior and thresholds, as far as the user gave no others."""
    theirs = Settings({key: value for key, value in first_level.values.items() if key in POSTERIOR_KEYS})
    ppm = theirs.of(PpmSettings)
    if _needs_automatic_threshold(first_level):
        ppm = replace(ppm, effect="auto")
    if "ppm.probability" in request.given:
        ppm = replace(ppm, fdr="off")
    taken = {key: value for key, value in theirs.updated(ppm).values.items() if key not in request.given}
    return Settings({**request.settings.values, **taken})
