"""Decides which of each participant's results enter a group analysis, so that nobody counts twice."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from bidsbayes.common.errors import DataError, UsageError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.index import File
from bidsbayes.inputs.selection import Selection
from bidsbayes.inputs.text import read_json
from bidsbayes.outputs.folder import check_format
from bidsbayes.outputs.memory import Memory
from bidsbayes.outputs.names import COMBINED_OVER, Stem, label, sidecar_of
from bidsbayes.planning.request import Request

_INDIVIDUAL_SPACES = {
    "t1w",
    "t2w",
    "anat",
    "fsnative",
    "individual",
    "boldref",
    "func",
    "run",
    "orig",
    "scanner",
    "native",
    "acpc",
}
_OF_A_FILE = ("sub", "desc", "contrast", "stat", *COMBINED_OVER)
_IMPLIED = {"hrf.model": "published"}  # by results from before the setting, which had no other value
_FORMER_DEFAULTS = _IMPLIED | {"evidence.runs": "independent"}
# These leave what travels to the group level as it is.
_HARMLESS = ("ppm.", "glm.prior", "random_seed", "contrasts", "evidence.prior_odds", "hrf.draws")


@dataclass(frozen=True)
class Member:
    """One participant: sessions to subtract, or just one, each with the files to combine."""

    subject: str
    sessions: tuple[tuple[File, ...], ...]

    @property
    def files(self) -> list[File]:
        return [file for session in self.sessions for file in session]

    @cached_property
    def sidecars(self) -> list[dict[str, Any]]:
        """Those of its files that bidsbayes wrote."""
        found = []
        for path in filter(Path.exists, (sidecar_of(file.path) for file in self.files)):
            if "OutputFormatVersion" in (content := read_json(path)):
                check_format(content, path)
                found.append(content)
        return found

    @cached_property
    def images(self) -> list[File]:
        """The BOLD images that those came from."""
        sources = (source for sidecar in self.sidecars for source in sidecar.get("Sources", ()))
        return [file for file in map(File.named, map(Path, sources)) if file.suffix == "bold" and file.is_volume]


@dataclass
class Cohort:
    """The participants with one result, such as one contrast of one task."""

    name: str | None
    members: list[Member]
    left_out: dict[str, str] = field(default_factory=dict)  # why, by participant

    @property
    def subjects(self) -> list[str]:
        return [member.subject for member in self.members]

    @property
    def files(self) -> list[File]:
        return [file for member in self.members for file in member.files]

    @property
    def is_group(self) -> bool:
        return len(self.members) > 1

    @property
    def facts(self) -> dict[str, Any]:
        """What the report tells of it."""
        return {"subjects": self.subjects, "left_out": self.left_out}

    def drop(self, reasons: Mapping[str, str]) -> None:
        self.members = [member for member in self.members if member.subject not in reasons]
        self.left_out |= reasons


@dataclass(frozen=True)
class GroupData:
    """What a group analysis of one task is given."""

    cohorts: Sequence[Cohort]
    request: Request
    files: Mapping[Path, File]  # all results that were found
    participants_file: Path
    memory: Memory
    mask: Path | None


@dataclass(frozen=True)
class GroupAnalysis:
    leads: Callable[[File], bool]  # picks the one file that stands for a participant's result
    analyse: Callable[[GroupData], Any]
    pairs: bool = False  # whether it can compare sessions
    by_default: bool = True  # whether it runs without being named in --analysis
    revision: int = 1  # raise it when a correction changes the results, and finished work is redone


def _in_common_space(files: Sequence[File]) -> list[File]:
    individual = [file for file in files if file.entities.get("space", "").lower() in _INDIVIDUAL_SPACES]
    common = [file for file in files if file.entities.get("space", "").lower() not in _INDIVIDUAL_SPACES]
    have = {file.entities["sub"] for file in common}
    for file in individual:
        if file.entities["sub"] not in have:
            raise DataError(
                f"{file.path} is in the individual space {file.entities['space']}, where voxels of different people "
                "do not match. Run the participant level with --space MNI152NLin2009cAsym."
            )
    return common


def _combined(file: File) -> bool:
    return not any(key in file.entities for key in COMBINED_OVER)


def _best(files: Sequence[File]) -> tuple[File, ...]:
    """The file that combines a session's runs, or failing that the runs'."""
    chosen = [file for file in files if _combined(file)] or files
    if len({tuple(file.identity().items()) for file in chosen}) < len(chosen) or (
        len(chosen) > 1 and _combined(chosen[0])
    ):
        raise DataError(
            f"{listing(file.path for file in chosen)} hold the same result. Give --derivatives one of their folders."
        )
    return tuple(chosen)


def _sessions(
    files: Sequence[File], paired: Sequence[str], across: bool
) -> dict[str | None, tuple[tuple[File, ...], ...]]:
    """What a participant contributes, by the session of the group analysis that it goes to."""
    by_session: dict[str | None, list[File]] = {}
    for file in files:
        by_session.setdefault(file.entities.get("ses"), []).append(file)
    if paired:
        return {None: tuple(_best(by_session[session]) for session in paired)} if set(paired) <= set(by_session) else {}
    if None in by_session:
        return {None: (_best(by_session[None]),)}
    if across:
        return {None: (tuple(file for own in by_session.values() for file in _best(own)),)}
    return {session: (_best(own),) for session, own in by_session.items()}


def gather(files: Sequence[File], everyone: Sequence[str], request: Request, pairs: bool) -> dict[Stem, list[Cohort]]:
    """Sort lead files into cohorts, by the stem of the group's files."""
    paired = [session.removeprefix("ses-") for session in request.settings["group.paired"]] if pairs else []
    present = {file.entities.get("ses") for file in files}
    if unknown := [session for session in paired if session not in present]:
        raise UsageError(
            f"group.paired names the session '{unknown[0]}', which no result has. Choose from: "
            f"{listing(sorted(filter(None, present)))}."
        )
    owned: dict[tuple[Stem, str | None], dict[str, list[File]]] = {}
    for file in _in_common_space(files):
        stem = Stem.of({"task": "unknown"} | dict(file.entities)).without("ses", *_OF_A_FILE)
        owned.setdefault((stem, file.entities.get("contrast")), {}).setdefault(file.entities["sub"], []).append(file)
    _check_one_space(owned)
    stems: dict[Stem, list[Cohort]] = {}
    for (stem, name), people in owned.items():
        parts = {
            subject: _sessions(own, paired, request.settings["participant.combine"] == "sessions")
            for subject, own in people.items()
        }
        sessions = sorted({session for part in parts.values() for session in part} or {None}, key=str)
        if None in sessions and len(sessions) > 1:
            raise DataError(
                f"The sessions are combined for sub-{listing(s for s in parts if None in parts[s])} but not "
                "for the others. "
                "Run the participant level again with one value of participant.combine."
            )
        for session in sessions:
            cohort = Cohort(
                name, [Member(subject, part[session]) for subject, part in sorted(parts.items()) if session in part]
            )
            lack = "lacks one of the two sessions" if paired else "lacks this session"
            cohort.left_out = {
                s: lack if s in people else "has no such result" for s in everyone if session not in parts.get(s, ())
            }
            if not paired and any(len(set(map(_combined, own))) > 1 for own in people.values()):
                _drop_unfinished(cohort)
            stems.setdefault(Stem((("ses", session), *stem.pairs)) if session else stem, []).append(cohort)
    return stems


def _check_one_space(owned: Mapping[tuple[Stem, str | None], Mapping[str, Sequence[File]]]) -> None:
    """Refuse a participant whose results are only on another grid than most people's."""
    for (stem, name), people in owned.items():
        for (other, same), others in owned.items():
            alike = (
                same == name
                and other != stem
                and other.without("space", "cohort", "res") == stem.without("space", "cohort", "res")
            )
            if alike and len(others) <= len(people) and (odd := sorted(set(others) - set(people))):
                raise DataError(
                    f"{others[odd[0]][0].path} is in another space or resolution than the other participants' {stem}. "
                    "Run the participant level with one --space, or choose one here."
                )


def _drop_unfinished(cohort: Cohort) -> None:
    """Runs without their combination, where others have one, are what a killed job leaves."""
    loose = [member for member in cohort.members if member.sidecars and not all(map(_combined, member.files))]
    cohort.drop({member.subject: "is unfinished: its runs are not combined" for member in loose})


def _only_the_default_changed(key: str, settings: Sequence[Mapping[str, Any]]) -> bool:
    """Whether results differ in a setting only because those of release 0.1.0 have its default of that time."""
    former = _FORMER_DEFAULTS.get(key)
    newer = {repr(each.get(key)) for each in settings if "design.delay" in each}
    older = [each.get(key, former) for each in settings if "design.delay" not in each]
    return former is not None and len(newer) == 1 and all(value == former for value in older)


def first_level_settings(cohorts: Sequence[Cohort], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that all participants share. A difference that matters is refused."""
    shared: dict[str, Any] | None = None
    for cohort in cohorts:
        found = [(member, sidecar) for member in cohort.members for sidecar in member.sidecars]
        settings = [
            {
                "contrast": sidecar.get("Expression"),
                "preprocessing": sorted({file.entities.get("desc", "raw") for file in member.images}),
            }
            | sidecar.get("Settings", {})
            for member, sidecar in found
        ]
        agreed = {}
        for key in dict.fromkeys(key for each in settings for key in each):
            values = [each.get(key, _IMPLIED.get(key, defaults.get(key))) for each in settings]
            texts = [repr(sorted(value) if key == "nuisance" else value) for value in values]
            usual = Counter(texts).most_common(1)[0][0]
            odd = [index for index, text in enumerate(texts) if text != usual]
            if not odd:
                agreed[key] = values[0]
            elif key == "design.delay":  # it mends a fault that one participant's events may have and another's not
                note(f"The participants' onsets were shifted by different amounts: {listing(sorted(set(texts)))} s.")
            elif _only_the_default_changed(key, settings):
                warn(
                    f"Some participants' results are from release 0.1.0, whose default {key}={_FORMER_DEFAULTS[key]} "
                    "misleads on real data. Run the participant level again for everyone."
                )
            elif not key.startswith(_HARMLESS):
                raise DataError(
                    f"Participants were analysed with different settings: {key} is {texts[odd[0]]} for "
                    f"{listing(dict.fromkeys('sub-' + found[index][0].subject for index in odd))} "
                    f"({found[odd[0]][0].files[0].path}) and {usual} for the others. Run the participant level "
                    "again with one value."
                )
        for member, sidecar in found:
            if sidecar.get("RunsLeftOut"):
                warn(f"The results of sub-{member.subject} lack the runs {listing(sidecar['RunsLeftOut'])}.")
        shared = agreed if shared is None else {key: value for key, value in shared.items() if agreed.get(key) == value}
    return {key: value for key, value in (shared or {}).items() if key not in ("contrast", "preprocessing")}


def check_as_asked(
    cohorts: Sequence[Cohort], settings: Mapping[str, Any], request: Request, selection: Selection
) -> None:
    """Refuse first-level options that the results, with these `settings`, were not made with."""
    remedy = "The group level takes the participants' results as they are: run that level so, or leave the option out."
    asked = {key: request.settings[key] for key in request.given if not key.startswith((*_HARMLESS, "participant."))}
    asked |= {"smoothing": request.smoothing} if request.smoothing else {}
    for key, value in asked.items():
        if settings.get(key, value) != value:
            raise UsageError(f"The participants were analysed with {key} = {settings[key]}, not {value}. {remedy}")
    if request.model and settings and "model" not in settings:
        warn(f"The participants were analysed without {request.model.path.name}; only its Dataset nodes apply.")
    texts = {label(contrast.name): contrast.text for contrast in request.contrasts}
    for cohort in cohorts:
        for member in cohort.members:
            made = {sidecar["Expression"] for sidecar in member.sidecars if "Expression" in sidecar}
            if cohort.name in texts and made - {texts[cohort.name]}:
                raise UsageError(
                    f"{member.files[0].path} holds the contrast {min(made)}, not {texts[cohort.name]}. {remedy}"
                )
            for image in member.images:
                if not selection.accepts_result(image.entities):
                    raise UsageError(
                        f"{member.files[0].path} includes {image.path.name}, which the selection leaves out. {remedy}"
                    )


def enough(cohort: Cohort) -> None:
    """Refuse a group of fewer than two."""
    if not cohort.is_group:
        where = (
            f"only sub-{cohort.members[0].subject} ({cohort.members[0].files[0].path})" if cohort.members else "nobody"
        )
        others = (
            f" Left out: {listing(f'sub-{s} {why}' for s, why in cohort.left_out.items())}." if cohort.left_out else ""
        )
        raise DataError(
            f"A group needs at least two participants, and {where} has {cohort.name or 'results'}. Run the "
            f"participant level for more.{others}"
        )


def tell_left_out(cohort: Cohort) -> None:
    for reason in dict.fromkeys(cohort.left_out.values()):
        who = listing((f"sub-{subject}" for subject, why in cohort.left_out.items() if why == reason), 30)
        warn(f"Left out{f' of {cohort.name}' if cohort.name else ''}: {who} ({reason}).")
