"""A raw dataset with its preprocessed derivatives, and the runs that they hold."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from bidsbayes.common.errors import (
    BidsBayesError,
    DataError,
    MissingInputError,
    NotBidsError,
    listing,
)
from bidsbayes.common.notes import note, silenced, warn
from bidsbayes.inputs.away import is_away
from bidsbayes.inputs.companions import run_of
from bidsbayes.inputs.database import stored_index
from bidsbayes.inputs.folders import find_derivatives, named_derivatives, raw_folder
from bidsbayes.inputs.image_choice import candidates, lone_hemisphere
from bidsbayes.inputs.index import CIFTI_SERIES, NIFTI, SPATIAL, File, Index, participants_in
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.selection import Selection
from bidsbayes.inputs.spaces import on_one_grid
from bidsbayes.inputs.text import read_json
from bidsbayes.inputs.volumes import is_concatenation


def check_bids_root(root: Path, *, validate: bool) -> None:
    """Refuse a folder that is not a BIDS dataset. Nothing is checked that is not read."""
    if not root.is_dir():
        raise MissingInputError(f"{root} is not a folder. Give the path of a BIDS dataset.")
    if not validate:
        return
    description = root / "dataset_description.json"
    if is_away(description):  # nothing is taken from it but the name
        return
    if not description.is_file():
        raise NotBidsError(
            f"{root} is not a BIDS dataset: it has no dataset_description.json. "
            "Give the dataset's top folder, or pass --skip-bids-validation."
        )
    try:
        read_json(description)
    except DataError as error:
        raise NotBidsError(f"{error} Or pass --skip-bids-validation.") from None


@dataclass(frozen=True)
class Dataset:
    root: Path
    derivatives: tuple[Path, ...]  # none when the raw images are analysed
    database: Path | None = None

    @classmethod
    def open(
        cls, root: Path, derivatives: Sequence[Path] | None = (), *, validate: bool = True, database: Path | None = None
    ) -> "Dataset":
        """Without `derivatives` they are sought, and None asks for the raw images."""
        check_bids_root(raw_folder(root), validate=validate)
        root = root.resolve()
        folders = []
        if derivatives:
            folders = named_derivatives(derivatives)
            if not any(map(participants_in, folders)):
                raise MissingInputError(
                    f"{listing(folders)} holds no sub-* folder. Give --derivatives fMRIPrep's output."
                )
        elif derivatives is not None:
            folders = find_derivatives(root)
        dataset = cls(raw_folder(root).resolve(), tuple(folders), database)
        if not dataset.participants():
            raise NotBidsError(f"{root} is not a BIDS dataset: it has no sub-* folder. Give the dataset's top folder.")
        return dataset

    @property
    def name(self) -> str:
        """From its description, if it has one."""
        with suppress(BidsBayesError, LookupError, TypeError), silenced():
            return str(read_json(self.root / "dataset_description.json")["Name"])[:80]
        return ""

    @property
    def image_folders(self) -> tuple[Path, ...]:
        return self.derivatives or (self.root,)

    def participants(self) -> list[str]:
        return sorted({label for folder in (self.root, *self.derivatives) for label in participants_in(folder)})

    def indexes(self, subject: str) -> tuple[Index, list[Index]]:
        """The participant's files in the raw dataset and in each derivative."""
        raw = stored_index(self.database, self.root, subject) if self.database else Index.build(self.root, subject)
        return raw, [raw if folder == self.root else Index.build(folder, subject) for folder in self.derivatives]

    def runs(
        self, subject: str, selection: Selection, mask: Path | None = None, cut: str = "unknown"
    ) -> tuple[list[Run], list[Run]]:
        """The participant's runs that are selected, and the others. `mask` replaces the runs' own masks.

        `cut` is design.cut_volumes.
        """
        raw, derived = self.indexes(subject)
        images = self._images(subject, derived or [raw], selection)
        accepted = [file for file in images if selection.accepts(file.entities)]
        chosen = on_one_grid(accepted, selection.space)
        _check_distinct(chosen)
        if repeats := [file for file in chosen if derived and is_concatenation(file, chosen, derived)]:
            note(f"These hold other runs again, and are left out: {listing(file.path.name for file in repeats)}.")
            repeated = {_run_key(file, SPATIAL) for file in repeats}
            chosen = [file for file in chosen if file not in repeats]
            images = [file for file in images if _run_key(file, SPATIAL) not in repeated]
        if derived:
            _warn_of_unprocessed([*raw.having("bold", NIFTI), *images], chosen, selection, raw)
        _warn_of_old_cifti(chosen, derived)
        in_order = sorted(chosen, key=_natural_order)
        selected = [_checked(run_of(file, raw, derived, mask, cut), file, chosen) for file in in_order]
        taken = {_run_key(file, ["desc"]) for file in chosen}
        others = [run_of(file, raw, derived, mask, cut) for file in images if _run_key(file, ["desc"]) not in taken]
        return selected, others

    def _images(self, subject: str, indexes: Sequence[Index], selection: Selection) -> list[File]:
        files = [
            file
            for index in indexes
            for file in index.files
            if file.suffix == "bold" and file.entities.get("sub") == subject and file.extension != ".json"
        ]
        return candidates(files, selection, derived=bool(self.derivatives))


def _checked(run: Run, image: File, chosen: Sequence[File]) -> Run:
    return replace(run, fault=run.fault or lone_hemisphere(image, chosen))


def _warn_of_old_cifti(images: Sequence[File], indexes: Sequence[Index]) -> None:
    for index in indexes:
        if any(file.extension == CIFTI_SERIES and file in index.files for file in images):
            with suppress(BidsBayesError, LookupError, TypeError):
                version = read_json(index.root / "dataset_description.json")["PipelineDescription"]["Version"]
                if re.match(r"20\.0\.[012](?!\d)", version):
                    warn(f"fMRIPrep {version} resampled its CIFTI files wrongly. Make them again with a later version.")


def _natural_order(file: File) -> list[tuple[str, str]]:
    """A key under which run-2 comes before run-10."""
    return [(key, value.zfill(12)) for key, value in file.entities.items()]


def _run_key(file: File, without: Collection[str]) -> frozenset[tuple[str, str]]:
    return frozenset(file.identity(without).items())


def _check_distinct(images: Sequence[File]) -> None:
    seen: dict[frozenset[tuple[str, str]], File] = {}
    for file in images:
        first = seen.setdefault(_run_key(file, without=["desc"]), file)
        if first is not file:
            raise DataError(f"{first.path} and {file.path} are the same run. Remove or rename one.")


def _warn_of_unprocessed(everything: Sequence[File], chosen: Sequence[File], selection: Selection, raw: Index) -> None:
    merged = SPATIAL.union({"echo", "part"}, *map(raw.unknown_entities, chosen))
    done = {_run_key(file, merged) for file in chosen}
    wanted = {_run_key(file, merged): file.path.name for file in everything if selection.accepts(file.entities)}
    if absent := [name for key, name in wanted.items() if key not in done]:
        warn(f"These runs have no preprocessed image in the space analysed, and are left out: {listing(absent)}.")
