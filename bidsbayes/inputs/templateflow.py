"""Finds an atlas of TemplateFlow by name, and downloads it if it is not held."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bidsbayes.common.errors import MissingInputError, UsageError, suggest
from bidsbayes.inputs.index import File

_USUAL_VARIANTS = ("100Parcels7Networks", "th25", None)
_LARGEST_PLACEHOLDER = 200  # bytes; TemplateFlow's folder lists the files that it has not downloaded too


@dataclass(frozen=True)
class _AtlasName:
    text: str  # as the user wrote it
    atlas: str
    variant: str  # empty for the usual one

    @classmethod
    def parse(cls, text: str) -> "_AtlasName":
        plain = text.removeprefix("atlas-").replace("_desc-", ":").replace(":desc-", ":")
        atlas, _, variant = plain.partition(":")
        return cls(text, atlas, variant)

    def best_of(self, paths: Sequence[Path]) -> File | None:
        """The image of this atlas and variant, at 2 mm if there is one."""
        variants = (self.variant,) if self.variant else _USUAL_VARIANTS
        files = [
            file
            for file in map(File.named, paths)
            if file.entities.get("atlas", "").lower() == self.atlas.lower() and file.entities.get("desc") in variants
        ]
        return min(files, key=lambda file: (file.entities.get("res") != "02", file.path), default=None)


def templateflow_home() -> Path:
    from platformdirs import user_cache_dir

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow"))


def _held_images(space: str, home: Path) -> list[Path]:
    paths = (home / f"tpl-{space}").glob("*_dseg.nii*")
    return [path for path in paths if path.exists() and path.stat().st_size > _LARGEST_PLACEHOLDER]


def _known_names(paths: Sequence[Path]) -> list[str]:
    """The atlases among some images, and then their variants."""
    files = [file for file in map(File.named, paths) if "atlas" in file.entities]
    atlases = sorted({file.entities["atlas"] for file in files})
    variants = [f"{file.entities['atlas']}:{file.entities['desc']}" for file in files if file.entities.get("desc")]
    return atlases + variants


def _download(name: _AtlasName, space: str, home: Path) -> Path:
    """Fetch the label image and its table of names."""
    from templateflow.client import TemplateFlowClient

    client = TemplateFlowClient(home, autoupdate=False)
    offered = client.ls(space, suffix="dseg", extension=[".nii", ".nii.gz"])
    image = name.best_of(offered)
    if image is None:
        raise UsageError(
            f"--atlas {name.text} is no file, and no TemplateFlow atlas in the space {space}. "
            f"{suggest(name.text, _known_names(offered))}"
        )
    query = {"atlas": image.entities["atlas"], "suffix": "dseg"}
    variant = image.entities.get("desc")
    client.get(space, **query, desc=variant, resolution=image.entities.get("res"), extension=image.extension)
    client.get(space, **query, desc=[variant, None], extension=".tsv")
    return image.path


@cache
def fetch_atlas(name: str, space: str, home: Path) -> Path:
    """The label image of a TemplateFlow atlas, named as ``Schaefer2018`` or ``Schaefer2018:400Parcels7Networks``."""
    wanted = _AtlasName.parse(name)
    # Importing templateflow writes to its folder and takes seconds, so a file that is there is taken directly.
    if held := wanted.best_of(_held_images(space, home)):
        return held.path
    try:
        with warnings.catch_warnings(action="ignore"):
            return _download(wanted, space, home)
    except (OSError, RuntimeError) as error:
        desc = f" --desc {wanted.variant}" if wanted.variant else ""
        command = f"templateflow get {space} --atlas {wanted.atlas}{desc} --suffix dseg"
        raise MissingInputError(
            f"The atlas {name} is not in {home}, and cannot be fetched ({type(error).__name__}). For a computer "
            f"without a network, run '{command}' on one that has it, with TEMPLATEFLOW_HOME set to a folder that "
            "both can read; or give --atlas a label image."
        ) from None
