"""One participant's files in one dataset, with the inheritance principle of BIDS."""

import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bidsbayes.common.errors import DataError
from bidsbayes.inputs.places import counted

NIFTI = (".nii", ".nii.gz")
CIFTI_SERIES = ".dtseries.nii"
GIFTI_SERIES = ".func.gii"
SPATIAL = frozenset({"hemi", "space", "cohort", "res", "den", "desc"})
_UNUSED_FOLDERS = (
    *("figures", "log"),
    *("beh", "dwi", "eeg", "emg", "fmap", "ieeg", "meg", "micr", "motion", "mrs", "nirs", "perf", "pet"),
)
_OF_RAW_DATA = frozenset({"sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk"})
_INDEXED = frozenset({"run", "echo", "chunk"})


@dataclass(frozen=True)
class File:
    path: Path
    entities: Mapping[str, str]  # as the name spells them: {"sub": "01", "run": "1"}
    suffix: str
    extension: str

    @classmethod
    def named(cls, path: Path) -> "File":
        # pybids drops the entities that it does not know, and two runs may differ in just those.
        stem, dot, extension = path.name.partition(".")
        *pairs, suffix = stem.split("_")
        if suffix.startswith("hemi-") and dot + extension == GIFTI_SERIES:  # as fMRIPrep wrote them up to 20.0
            pairs.append(suffix)
            suffix = "bold"
        entities = {}
        for pair in pairs:
            key, _, value = pair.partition("-")
            entities[key] = value
        return cls(path, _in_order(entities), suffix, dot + extension)

    @property
    def is_volume(self) -> bool:
        return self.extension in NIFTI

    @property
    def is_image(self) -> bool:
        """On a surface or not."""
        return self.extension.endswith((*NIFTI, ".gii"))

    @property
    def is_magnitude(self) -> bool:
        return self.entities.get("part", "mag") == "mag"

    def identity(self, without: Collection[str] = ()) -> dict[str, str]:
        """The entities in a form that compares: run-1 is run-01."""
        return {key: comparable(key, value) for key, value in self.entities.items() if key not in without}

    def entities_shared_with(self, other: "File") -> int:
        """How many entities the two names spell alike."""
        return len(self.entities.items() & other.entities.items())


def _in_order(entities: dict[str, str]) -> dict[str, str]:
    """With hemi before space, where fMRIPrep has put it since 21."""
    keys = list(entities)
    if "hemi" in keys and "space" in keys:
        keys.remove("hemi")
        keys.insert(keys.index("space"), "hemi")
    return {key: entities[key] for key in keys}


def comparable(key: str, value: object) -> str:
    text = str(value)
    return str(int(text)) if key in _INDEXED and text.isdecimal() else text


def participants_in(root: Path) -> list[str]:
    """The labels of a dataset's participant folders."""
    return sorted(
        path.name.removeprefix("sub-") for path in root.glob("sub-*") if "." not in path.name and path.is_dir()
    )


def _is_unused(path: Path, root: Path) -> bool:
    """Other modalities have events and recordings under the same names as a BOLD run's."""
    return path.parent != root and path.parent.name in _UNUSED_FOLDERS


def _files_within(home: Path) -> Iterator[Path]:
    """With links that have no content, as under DataLad, and without hidden files."""
    for folder, inner, names in os.walk(home, followlinks=True):
        inner[:] = [name for name in inner if name not in _UNUSED_FOLDERS and not name.startswith(".")]
        yield from (Path(folder, name) for name in names if not name.startswith("."))


def layout_of(root: Path, subject: str | None, database: Path | None = None) -> Any:
    """A pybids index of the dataset's top and of one participant's functional and anatomical files, or everyone's."""
    from bids import BIDSLayout, BIDSLayoutIndexer

    wanted = re.escape(subject) if subject else "[^/]+"
    outside = re.compile(rf"^/(?!sub-{wanted}(/|$)|[^/]+\.(json|tsv)$)")  # neither theirs nor a table at the top
    unused = re.compile(rf"/(\.|({'|'.join(_UNUSED_FOLDERS)})$)")
    # Sidecars are read in `sidecars`, which takes encodings that pybids does not, and only the ones in use.
    indexer = BIDSLayoutIndexer(validate=False, ignore=[outside, unused], index_metadata=False)
    with warnings.catch_warnings(action="ignore"):
        return BIDSLayout(root, validate=False, indexer=indexer, database_path=database, config="bids")


class Index:
    """The files of one participant, and those at the top of the dataset."""

    def __init__(self, root: Path, paths: Collection[Path]) -> None:
        self.root = root
        files = [File.named(path) for path in paths if not _is_unused(path, root)]
        derived = any(file.suffix == "bold" and SPATIAL & file.entities.keys() for file in files)
        self.files = [File.named(path) for path in counted([file.path for file in files], root, derived=derived)]

    @classmethod
    def build(cls, root: Path, subject: str) -> "Index":
        """The files that pybids would index. Importing it and making its database would take most of a second."""
        at_top = [path for path in root.glob("[!.]*") if path.suffix in (".json", ".tsv") and not path.is_dir()]
        return cls(root, [*at_top, *_files_within(root / f"sub-{subject}")])

    def unknown_entities(self, derivative: File) -> frozenset[str]:
        """Those that a pipeline added to the name of one of these raw runs, such as a hash of its settings."""
        known = _OF_RAW_DATA.union(*(file.entities for file in self.files if "desc" not in file.entities))
        return frozenset(derivative.entities.keys() - known - SPATIAL)

    def having(self, suffix: str, extensions: Collection[str]) -> list[File]:
        return [file for file in self.files if file.suffix == suffix and file.extension in extensions]

    def inherited(self, target: File, suffix: str, extension: str, ignoring: Collection[str] = ()) -> list[File]:
        """The files that apply to a target, from the most general to the most specific."""
        identity = target.identity(ignoring).items()
        files = [file for file in self.having(suffix, [extension]) if file.identity(ignoring).items() <= identity]
        return sorted(filter(partial(self._is_above, target), files), key=lambda file: _specificity(file, target))

    def _is_above(self, target: File, file: File) -> bool:
        """Whether a file lies in a target's folder or above it. A target in another dataset is placed by its name."""
        home = [f"{key}-{target.entities[key]}" for key in ("sub", "ses") if key in target.entities]
        by_name = self.root.joinpath(*home, "func")
        return by_name.is_relative_to(file.path.parent) or target.path.is_relative_to(file.path.parent)

    def nearest(self, target: File, suffix: str, extension: str, ignoring: Collection[str] = ()) -> File | None:
        """The most specific file that applies to a target."""
        files = self.inherited(target, suffix, extension, ignoring)
        if len(files) > 1 and _specificity(files[-2], target) == _specificity(files[-1], target):
            raise DataError(f"{files[-2].path} and {files[-1].path} both apply to {target.path.name}. Remove one.")
        return files[-1] if files else None


def _specificity(file: File, target: File) -> tuple[int, int, int]:
    """A key that rises with a file's depth, then with its entities, then with those spelled as the target's are."""
    return len(file.path.parts), len(file.entities), file.entities_shared_with(target)
