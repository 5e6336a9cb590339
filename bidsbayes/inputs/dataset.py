"""A raw dataset with its preprocessed derivatives, and the runs that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bidsbayes.common.errors import (
    DataError,
    MissingInputError,
    NotBidsError,
    NothingSelectedError,
    UsageError,
    listing,
)
from bidsbayes.common.notes import warn
from bidsbayes.inputs.companions import run_of
from bidsbayes.inputs.database import stored_index
from bidsbayes.inputs.index import NIFTI, SPATIAL, File, Index, participants_in
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.selection import Selection
from bidsbayes.inputs.text import read_json

DEFAULT_SPACE = "MNI152NLin2009cAsym"
_NO_SPACE = "native"


def check_bids_root(root: Path, *, validate: bool) -> None:
    """Refuse a folder that is not a BIDS dataset. Nothing is checked that is not read."""
    if not root.is_dir():
        raise MissingInputError(f"{root} is not a folder. Give the path of a BIDS dataset.")
    description = root / "dataset_description.json"
    if validate and not description.is_file():
        raise NotBidsError(
            f"{root} is not a BIDS dataset: it has no dataset_description.json. "
            "Give the dataset's top folder, or pass --skip-bids-validation."
        )
    if validate:
        try:
            read_json(description)
        except DataError as error:
            raise NotBidsError(f"{error} Or pass --skip-bids-validation.") from None


def _holds_preprocessed(root: Path) -> bool:
    patterns = (f"sub-*/{session}func/*_desc-preproc_bold.*" for session in ("", "ses-*/"))
    return any(next(root.glob(pattern), None) for pattern in patterns)


def _find_derivatives(root: Path) -> list[Path]:
    folder = root / "derivatives"
    candidates = [folder, *sorted(folder.glob("*")), *sorted(folder.glob("*/fmriprep"))]
    found = [path for path in candidates if path.is_dir() and _holds_preprocessed(path)]
    if len(found) > 1:
        raise UsageError(f"{folder} holds several preprocessed datasets: {listing(found)}. Choose with --derivatives.")
    return found or ([root] if _holds_preprocessed(root) else [])


@dataclass(frozen=True)
class Dataset:
    root: Path
    derivatives: tuple[Path, ...]  # none when the raw images are analysed
    database: Path | None = None

    @classmethod
    def open(
        cls, root: Path, derivatives: Sequence[Path] = (), *, validate: bool = True, database: Path | None = None
    ) -> "Dataset":
        check_bids_root(root, validate=validate)
        root = root.resolve()
        given = [(path / "fmriprep" if (path / "fmriprep").is_dir() else path).resolve() for path in derivatives]
        dataset = cls(
            root, tuple(dict.fromkeys(given or [path.resolve() for path in _find_derivatives(root)])), database
        )
        if given and not any(map(participants_in, given)):
            raise MissingInputError(f"{listing(given)} holds no sub-* folder. Give --derivatives fMRIPrep's output.")
        if not dataset.participants():
            raise NotBidsError(f"{root} is not a BIDS dataset: it has no sub-* folder. Give the dataset's top folder.")
        return dataset

    @property
    def image_folders(self) -> tuple[Path, ...]:
        return self.derivatives or (self.root,)

    def participants(self) -> list[str]:
        return sorted({label for folder in (self.root, *self.derivatives) for label in participants_in(folder)})

    def indexes(self, subject: str) -> tuple[Index, list[Index]]:
        """The participant's files in the raw dataset and in each derivative."""
        raw = stored_index(self.database, self.root, subject) if self.database else Index.build(self.root, subject)
        return raw, [raw if folder == self.root else Index.build(folder, subject) for folder in self.derivatives]

    def runs(self, subject: str, selection: Selection, mask: Path | None = None) -> tuple[list[Run], list[Run]]:
        """The participant's runs that are selected, and the others. `mask` replaces the runs' own masks."""
        raw, derived = self.indexes(subject)
        images = self._images(subject, derived or [raw], selection)
        chosen = _one_grid([file for file in images if selection.accepts(file.entities)], selection)
        seen: dict[tuple[tuple[str, str], ...], File] = {}
        for file in chosen:
            twin = seen.setdefault(tuple(sorted(file.identity(without=["desc"]).items())), file)
            if twin is not file:
                raise DataError(f"{twin.path} and {file.path} are the same run. Remove or rename one.")
        if derived:
            _warn_of_unprocessed([*raw.having("bold", NIFTI), *images], chosen, selection)
        chosen.sort(key=lambda file: [(key, value.zfill(12)) for key, value in file.entities.items()])
        others = [file for file in images if file not in chosen]
        selected, rest = ([run_of(file, raw, derived, mask) for file in files] for files in (chosen, others))
        return selected, rest

    def _images(self, subject: str, indexes: Sequence[Index], selection: Selection) -> list[File]:
        files = [
            file
            for index in indexes
            for file in index.files
            if file.suffix == "bold" and file.entities.get("sub") == subject and file.extension != ".json"
        ]
        images = [file for file in files if file.is_volume and file.entities.get("part", "mag") == "mag"]
        if self.derivatives and not selection.constrains("desc"):
            images = [file for file in images if file.entities.get("desc") == "preproc"]
        if not images and (surfaces := [file for file in files if file.extension.endswith((".gii", ".dtseries.nii"))]):
            raise NothingSelectedError(
                f"sub-{subject} has only surface data, such as {surfaces[0].path}, and bidsbayes analyses volumes. "
                f"Run fMRIPrep with --output-spaces {DEFAULT_SPACE}."
            )
        return images


def _one_grid(images: list[File], selection: Selection) -> list[File]:
    """The images in one space and at one resolution."""
    spaces = sorted({file.entities.get("space", _NO_SPACE) for file in images})
    if not spaces:
        return []
    folder = images[0].path.parent
    space, *modifiers = (
        (selection.space or (DEFAULT_SPACE if DEFAULT_SPACE in spaces else "")).replace("_", ":").split(":")
    )
    space = space.removeprefix("space-")
    if not space and len(spaces) > 1:
        raise UsageError(f"{folder} holds several spaces: {listing(spaces)}. Choose one with --space.")
    wanted = {key: value for key, _, value in (modifier.partition("-") for modifier in modifiers)}
    chosen = [
        file
        for file in images
        if file.entities.get("space", _NO_SPACE) == (space or spaces[0]) and wanted.items() <= file.entities.items()
    ]
    if not chosen:
        names = sorted({_space_name(file) for file in images})
        raise NothingSelectedError(
            f"{folder} has no image in {selection.space}. Choose --space from: {listing(names)}."
        )
    if len(names := sorted({_space_name(file) for file in chosen})) > 1:
        exact = [file for file in chosen if _space_name(file) == selection.space]
        if not exact:
            raise UsageError(f"{folder} holds several resolutions: {listing(names)}. Choose one with --space.")
        return exact
    return chosen


def _space_name(file: File) -> str:
    modifiers = [f"{key}-{file.entities[key]}" for key in ("cohort", "res") if key in file.entities]
    return ":".join([file.entities.get("space", _NO_SPACE), *modifiers])


def _warn_of_unprocessed(everything: Sequence[File], chosen: Sequence[File], selection: Selection) -> None:
    merged = SPATIAL | {"echo", "part"}
    done = [file.identity(merged) for file in chosen]
    absent = {
        str(sorted(file.identity(merged).items())): file.path.name
        for file in everything
        if file.identity(merged) not in done and selection.accepts(file.entities)
    }
    if absent:
        warn(
            "These runs have no preprocessed image in the space analysed, and are left out: "
            f"{listing(absent.values())}."
        )
