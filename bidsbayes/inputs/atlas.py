"""Atlases: a label image with the names beside it, from a file or from TemplateFlow."""

import os
import re
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import IntArray
from bidsbayes.common.errors import DataError, MissingInputError, UsageError, suggest
from bidsbayes.inputs.images import read_volume, resample_nearest
from bidsbayes.inputs.index import File
from bidsbayes.inputs.tables import read_table
from bidsbayes.space.volume import Grid, Voxels

DEFAULT_ATLAS = "Schaefer2018"
_USUAL_VARIANTS = ("100Parcels7Networks", "th25")
_INDEX, _NAME = ("index", "id", "value", "label", "region"), ("name", "label", "region", "abbreviation")


@dataclass(frozen=True, eq=False)
class Atlas:
    path: Path
    grid: Grid
    labels: IntArray
    names: dict[int, str]

    def on(self, voxels: Voxels) -> IntArray:
        """Each voxel's label by nearest neighbour, with 0 for none."""
        labels = voxels.gather(resample_nearest(self.labels, self.grid, voxels.grid))
        if not labels.any():
            raise DataError(f"{self.path} has no region inside the mask. Give an atlas in the image's space.")
        return labels


def names_file(image: Path) -> Path | None:
    """The table beside a label image, whose name may lack the image's space and resolution."""
    stem = re.sub(r"\.nii(\.gz)?$", "", image.name)
    stems = (stem, re.sub(r"_res-[^_]+", "", stem), re.sub(r"_?(res|space)-[^_]+", "", stem).lstrip("_"))
    return next(filter(Path.is_file, (image.with_name(f"{name}.tsv") for name in stems)), None)


def _read_names(path: Path | None) -> dict[int, str]:
    if path is None or not path.stat().st_size:
        return {}
    table = read_table(path, key=_INDEX)
    index = next(name for name in _INDEX if table.find(name))
    name = next((name for name in _NAME if name != index and table.find(name)), "name")
    return {
        int(number): text
        for number, text in zip(table.numbers(index), table.text(name), strict=True)
        if text and number == number
    }


def read_atlas(path: Path) -> Atlas:
    grid, values = read_volume(path)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if (fraction := np.abs(values - np.rint(values))).max() > 1e-3 or values.min() < 0 or values.max() > 2**24:
        odd = values.flat[fraction.argmax() if fraction.max() > 1e-3 else np.abs(values - 1e6).argmax()]
        raise DataError(
            f"{path} has fractional or negative labels, such as {odd:.4g}. Give an image of whole numbers; "
            "resample an atlas by nearest neighbour only."
        )
    return Atlas(path, grid, np.rint(values).astype(np.int32), _read_names(names_file(path)))


def templateflow_home() -> Path:
    from platformdirs import user_cache_dir

    return Path(os.environ.get("TEMPLATEFLOW_HOME") or user_cache_dir("templateflow"))


def _choose(paths: list[Path], atlas: str, variant: str) -> list[File]:
    """The images of an atlas, the best first: the variant asked for or the usual one, at 2 mm."""
    files = [File.named(path) for path in paths]
    files = [file for file in files if file.entities.get("atlas", "").lower() == atlas.lower()]
    wanted = (variant,) if variant else (*_USUAL_VARIANTS, None)
    usual = [file for file in files if file.entities.get("desc") in wanted]
    return sorted(usual, key=lambda file: (file.entities.get("res") != "02", file.path))


@cache
def fetch_atlas(name: str, space: str, home: Path) -> Path:
    """The label image of a TemplateFlow atlas, named as ``Schaefer2018`` or ``Schaefer2018:400Parcels7Networks``."""
    atlas, _, variant = name.removeprefix("atlas-").replace("_desc-", ":").replace(":desc-", ":").partition(":")
    # Importing templateflow writes to its folder and takes seconds, so a file that is there is taken directly.
    held = [path for path in (home / f"tpl-{space}").glob("*_dseg.nii*") if path.exists() and path.stat().st_size > 200]
    if found := _choose(held, atlas, variant):
        return found[0].path
    try:
        with warnings.catch_warnings(action="ignore"):
            from templateflow.client import TemplateFlowClient

            client = TemplateFlowClient(home, autoupdate=False)
            offered = client.ls(space, suffix="dseg", extension=[".nii", ".nii.gz"])
            if not (found := _choose(offered, atlas, variant)):
                entities = [File.named(path).entities for path in offered]
                known = [":".join(filter(None, (e["atlas"], e.get("desc")))) for e in entities if "atlas" in e]
                known = sorted({text.partition(":")[0] for text in known}) + known
                raise UsageError(
                    f"--atlas {name} is no file, and no TemplateFlow atlas in the space {space}. {suggest(name, known)}"
                )
            query = {"atlas": found[0].entities["atlas"], "suffix": "dseg"}
            client.get(
                space,
                **query,
                desc=found[0].entities.get("desc"),
                resolution=found[0].entities.get("res"),
                extension=found[0].extension,
            )
            client.get(space, **query, desc=[found[0].entities.get("desc"), None], extension=".tsv")
    except (OSError, RuntimeError) as error:
        desc = f" --desc {variant}" if variant else ""
        raise MissingInputError(
            f"The atlas {name} is not in {home}, and cannot be fetched ({type(error).__name__}). For a "
            "computer without "
            f"a network, run 'templateflow get {space} --atlas {atlas}{desc} --suffix dseg' on one that has it, with "
            "TEMPLATEFLOW_HOME set to a folder that both can read; or give --atlas a label image."
        ) from None
    return found[0].path
