"""Chooses among the spaces and resolutions in which a participant's runs were preprocessed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsbayes.common.errors import NothingSelectedError, UsageError, listing
from bidsbayes.common.notes import warn
from bidsbayes.common.template import is_adult_mni
from bidsbayes.inputs.index import File

DEFAULT_SPACE = "MNI152NLin2009cAsym"
_NO_SPACE = "native"


@dataclass(frozen=True)
class _Wanted:
    space: str
    modifiers: dict[str, str]  # such as {"res": "2"}

    @classmethod
    def parse(cls, text: str) -> "_Wanted":
        """Read a space as fMRIPrep's option spells it, ``A:res-2``, or as a file's name does, ``space-A_res-2``."""
        space, *pairs = text.replace("_", ":").split(":")
        modifiers = {}
        for pair in pairs:
            key, _, value = pair.partition("-")
            modifiers[key] = value
        template, _, cohort = space.removeprefix("space-").partition("+")
        return cls(template, modifiers | ({"cohort": cohort} if cohort else {}))


def with_cohort_apart(entities: Mapping[str, str]) -> Mapping[str, str]:
    """Newer pipelines write space-MNIInfant+1 for space-MNIInfant_cohort-1."""
    template, _, cohort = entities.get("space", "").partition("+")
    return {**entities, "space": template, "cohort": cohort} if cohort else entities


def _entities(file: File) -> Mapping[str, str]:
    return with_cohort_apart(file.entities)


def warn_of_other_space(image: Path, entities: Mapping[str, str]) -> None:
    """Warn of a mask or an atlas whose name puts it in another space than that of the data with these entities."""
    named = _entities(File.named(image))
    its = named.get("space") or named.get("tpl")
    ours = with_cohort_apart(entities).get("space")
    if its and its != ours and not (is_adult_mni(its) and is_adult_mni(ours)):
        warn(
            f"{image.name} is in the space {its}, and the data are in {ours or 'no named space'}. It is placed by its "
            "coordinates alone, so it may mark other anatomy. Give one in the data's space."
        )


def _space(file: File) -> str:
    return _entities(file).get("space", _NO_SPACE)


def is_in_space(file: File, asked: str) -> bool:
    return _space(file) == _Wanted.parse(asked).space


def is_on_grid(file: File, asked: str) -> bool:
    """Whether it is in the space, and at any resolution or density that is named with that."""
    return is_in_space(file, asked) and _Wanted.parse(asked).modifiers.items() <= _entities(file).items()


def _grid_name(file: File) -> str:
    modifiers = [f"{key}-{_entities(file)[key]}" for key in ("cohort", "res", "den") if key in _entities(file)]
    return ":".join([_space(file), *modifiers])


def grid_names(files: Sequence[File]) -> list[str]:
    return sorted({_grid_name(file) for file in files})


def _only_space(spaces: Sequence[str], folder: Path) -> str:
    if len(spaces) > 1:
        raise UsageError(f"{folder} holds several spaces: {listing(spaces)}. Choose one with --space.")
    return spaces[0]


def _one_grid_in_each_session(images: Sequence[File]) -> bool:
    """A child's sessions may be in different cohorts of a template, at one resolution."""
    sessions = {file.entities.get("ses") for file in images}
    cohorts = {(file.entities.get("ses"), _entities(file).get("cohort")) for file in images}
    resolutions = {(file.entities.get("res"), file.entities.get("den")) for file in images}
    return len(cohorts) == len(sessions) and len(resolutions) == 1


def on_one_grid(images: Sequence[File], asked: str | None) -> list[File]:
    """The images in one space and at one resolution: the one `asked` for, the default one, or the only one."""
    if not images:
        return []
    folder = images[0].path.parent
    spaces = sorted({_space(file) for file in images})
    default = DEFAULT_SPACE if DEFAULT_SPACE in spaces else ""
    wanted = _Wanted.parse(asked or default)
    space = wanted.space or _only_space(spaces, folder)
    chosen = [file for file in images if _space(file) == space and wanted.modifiers.items() <= _entities(file).items()]
    if not chosen:
        raise NothingSelectedError(
            f"{folder} has no image in {asked}. Choose --space from: {listing(grid_names(images))}."
        )
    grids = grid_names(chosen)
    if _one_grid_in_each_session(chosen):
        return chosen
    if asked not in grids:
        raise UsageError(f"{folder} holds several resolutions: {listing(grids)}. Choose one with --space.")
    return [file for file in chosen if _grid_name(file) == asked]
