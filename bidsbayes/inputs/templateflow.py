"""Finds an atlas of TemplateFlow by name, and downloads it if it is not held whole."""

import os
import re
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bidsbayes.common.errors import BidsBayesError, MissingInputError, UsageError, listing, suggest
from bidsbayes.inputs.atlas_names import is_harvard_oxford, names_file
from bidsbayes.inputs.images import read_volume
from bidsbayes.inputs.index import File

OFFLINE = "BIDSBAYES_OFFLINE"  # set to anything, it forbids downloads
_USUAL_VARIANTS = ("100Parcels7Networks", "th25", None)


def _variant_of(file: File) -> str | None:
    return next((file.entities[key] for key in ("desc", "seg", "scale") if key in file.entities), None)


@dataclass(frozen=True)
class _Wanted:
    text: str  # as the user wrote it
    atlas: str
    variant: str  # empty for the usual one
    space: str
    cohort: str | None

    @classmethod
    def parse(cls, text: str, space: str, cohort: str | None) -> "_Wanted":
        plain = re.sub("[_:](desc|seg|scale)-", ":", text.removeprefix("atlas-"))
        atlas, _, variant = plain.partition(":")
        return cls(text, atlas, variant, space, cohort)

    def _is_atlas(self, file: File) -> bool:
        variants = (self.variant,) if self.variant else _USUAL_VARIANTS
        return file.entities.get("atlas", "").lower() == self.atlas.lower() and _variant_of(file) in variants

    def _fits_cohort(self, file: File) -> bool:
        cohort = file.entities.get("cohort")
        return cohort is None or (self.cohort is not None and cohort.lstrip("0") == self.cohort.lstrip("0"))

    def _listed(self, home: Path) -> list[File]:
        """The space's label images, among them the empty files that stand for those not downloaded."""
        folder = home / f"tpl-{self.space}"
        files = [File.named(path) for within in ("", "cohort-*/") for path in folder.glob(f"{within}*_dseg.nii*")]
        return [file for file in files if "stat" not in file.entities]  # such as a map of the labels' confidence

    def images(self, home: Path) -> list[Path]:
        """Those of this atlas, variant and cohort, with the one at 2 mm first."""
        files = [file for file in self._listed(home) if self._is_atlas(file) and self._fits_cohort(file)]
        return [file.path for file in sorted(files, key=lambda file: (file.entities.get("res") != "02", file.path))]

    def unknown(self, home: Path) -> UsageError:
        listed = self._listed(home)
        if cohorts := sorted({file.entities["cohort"] for file in listed if self._is_atlas(file)}):
            return UsageError(
                f"TemplateFlow has the atlas {self.text} for the cohorts {listing(cohorts)} of {self.space}, and the "
                f"image's cohort is {self.cohort or 'not in its name'}. Give --atlas a label image."
            )
        return UsageError(
            f"--atlas {self.text} is no file, and no TemplateFlow atlas in the space {self.space}. "
            f"{suggest(self.text, _known_names(listed))}"
        )

    def unavailable(self, home: Path, error: Exception) -> MissingInputError:
        desc = f" --desc {self.variant}" if self.variant else ""
        command = f"templateflow get {self.space} --atlas {self.atlas}{desc} --suffix dseg"
        damaged = [path for path in self.images(home) if path.is_file() and path.stat().st_size]
        state = f"is damaged (delete {damaged[0]})" if damaged else f"is not in {home}"
        return MissingInputError(
            f"The atlas {self.text} {state}, and cannot be fetched ({type(error).__name__}). For a computer "
            f"without a network, run '{command}' on one that has it, with TEMPLATEFLOW_HOME set to a folder that "
            "both can read; or give --atlas a label image."
        )


def templateflow_home() -> Path:
    from platformdirs import user_cache_dir

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow"))


def _known_names(images: Sequence[File]) -> list[str]:
    """The atlases among some images, and then their variants."""
    files = [file for file in images if "atlas" in file.entities]
    atlases = sorted({file.entities["atlas"] for file in files})
    variants = [f"{file.entities['atlas']}:{_variant_of(file)}" for file in files if _variant_of(file)]
    return atlases + variants


def _is_whole(path: Path) -> bool:
    """Whether an image or a table was downloaded to its end."""
    try:
        if path.suffix == ".tsv":
            return path.read_bytes().endswith(b"\n")
        if path.suffix == ".gii":
            return path.read_bytes().rstrip().endswith(b"</GIFTI>")
        read_volume(path)
    except (OSError, BidsBayesError):
        return False
    return True


def _has_names(image: Path) -> bool:
    """Whether an image's table is whole, if it has one."""
    table = names_file(image, fetched=False)
    if table is None:
        return not is_harvard_oxford(image)  # whose table may be in a template that the folder does not list yet
    return _is_whole(table)


def _list_everything(home: Path) -> None:
    """Add the entries that the folder lacks, as when another job is still filling it. DataLad keeps its own list."""
    from templateflow.client import TemplateFlowClient

    if not (home / ".git").exists():
        TemplateFlowClient(home, use_datalad=False).cache.update(local=True, overwrite=False, silent=True)


def _fetch(path: Path, home: Path) -> None:
    """The client writes in place, so it gets a folder of its own: no other job then sees half of a file."""
    if os.environ.get(OFFLINE):
        raise ConnectionError(f"{OFFLINE} is set")
    from templateflow.client import TemplateFlowClient

    with tempfile.TemporaryDirectory(prefix=".", suffix=".part", dir=home) as scratch:
        copy = Path(scratch) / path.relative_to(home)
        copy.parent.mkdir(parents=True)
        copy.touch()
        TemplateFlowClient(scratch, autoupdate=False, use_datalad=False).get(File.named(path).entities["tpl"])
        if path.suffix != ".tsv" and not _is_whole(copy):
            raise ConnectionError(f"{path.name} was cut off")
        copy.replace(path)


def _download(wanted: _Wanted, home: Path) -> Path:
    """Fetch the label image and its table of names, as far as they are not whole."""
    with suppress(OSError):  # a folder that is only read still tells which atlases there are
        _list_everything(home)
    images = wanted.images(home)
    if not images and not os.access(home, os.W_OK):
        raise PermissionError(home)
    if not images:
        raise wanted.unknown(home)
    image = next(filter(_is_whole, images), images[0])
    for path in (names_file(image, fetched=False), image):
        if path and not _is_whole(path):
            _fetch(path, home)
    return image


def _folders(home: Path) -> list[Path]:
    """With the container's own, which a bound folder would hide."""
    baked = os.environ.get("BIDSBAYES_ATLASES")
    return [home, Path(baked)] if baked else [home]


def _held_or_fetched(name: Path, home: Path) -> Path:
    for folder in _folders(home):
        if _is_whole(folder / name):
            return folder / name
    (home / name).parent.mkdir(parents=True, exist_ok=True)
    _fetch(home / name, home)
    return home / name


def fetch_files(template: str, names: Sequence[str], home: Path) -> list[Path] | None:
    """Some files of a template by their exact names; None if one is not held and cannot be fetched."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return [_held_or_fetched(Path(f"tpl-{template}", name), home) for name in names]
    except (OSError, RuntimeError):
        return None


@cache
def fetch_atlas(name: str, space: str, home: Path, cohort: str | None = None) -> Path:
    """The label image of a TemplateFlow atlas, named as ``Schaefer2018`` or ``Schaefer2018:400Parcels7Networks``."""
    wanted = _Wanted.parse(name, space, cohort)
    # Importing templateflow writes to its folder and takes seconds, so a file that is there is taken directly.
    held = [image for folder in _folders(home) for image in wanted.images(folder) if _is_whole(image)]
    if named := next(filter(_has_names, held), None):
        return named
    try:
        with warnings.catch_warnings(action="ignore"):
            return _download(wanted, home)
    except (OSError, RuntimeError) as error:
        if held:
            return held[0]
        raise wanted.unavailable(home, error) from None
