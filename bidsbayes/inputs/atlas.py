"""Atlases: a label image with the names beside it, from a file or from TemplateFlow."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.images import read_volume, resample_nearest
from bidsbayes.inputs.tables import read_table
from bidsbayes.inputs.templateflow import fetch_atlas, templateflow_home
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Grid, as_voxels

__all__ = ["DEFAULT_ATLAS", "Atlas", "fetch_atlas", "names_file", "read_atlas", "templateflow_home"]

DEFAULT_ATLAS = "Schaefer2018"
_INDEX_COLUMNS = ("index", "id", "value", "label", "region")
_NAME_COLUMNS = ("name", "label", "region", "abbreviation")
_LARGEST_LABEL = 2**24  # float32 holds whole numbers up to here


@dataclass(frozen=True, eq=False)
class Atlas:
    path: Path
    grid: Grid
    labels: IntArray
    names: dict[int, str]

    def on(self, domain: Domain) -> IntArray:
        """Each voxel's label by nearest neighbour, with 0 for none."""
        voxels = as_voxels(domain)
        labels = voxels.gather(resample_nearest(self.labels, self.grid, voxels.grid))
        if not labels.any():
            raise DataError(f"{self.path} has no region inside the mask. Give an atlas in the image's space.")
        return labels


def names_file(image: Path) -> Path | None:
    """The table beside a label image, whose name may lack the image's space and resolution."""
    stem = re.sub(r"\.nii(\.gz)?$", "", image.name)
    without_resolution = re.sub(r"_res-[^_]+", "", stem)
    without_space = re.sub(r"_?(res|space)-[^_]+", "", stem).lstrip("_")
    for name in (stem, without_resolution, without_space):
        path = image.with_name(f"{name}.tsv")
        if path.is_file():
            return path
    return None


def _read_names(path: Path | None) -> dict[int, str]:
    if path is None or not path.stat().st_size:
        return {}
    table = read_table(path, key=_INDEX_COLUMNS)
    index_column = next(name for name in _INDEX_COLUMNS if table.find(name))
    name_column = next((name for name in _NAME_COLUMNS if name != index_column and table.find(name)), "name")
    rows = zip(table.numbers(index_column), table.text(name_column), strict=True)
    return {int(number): name for number, name in rows if name and not np.isnan(number)}


def _odd_label(values: FloatArray) -> float | None:
    """The value that is least like a label, if any is not one."""
    fraction = np.abs(values - np.rint(values))
    if fraction.max() > 1e-3:
        return values.flat[fraction.argmax()]
    if values.min() < 0 or values.max() > _LARGEST_LABEL:
        return values.flat[np.abs(values - 1e6).argmax()]
    return None


def read_atlas(path: Path) -> Atlas:
    grid, values = read_volume(path)
    values = np.nan_to_num(values, posinf=0, neginf=0)
    odd = _odd_label(values)
    if odd is not None:
        raise DataError(
            f"{path} has fractional or negative labels, such as {odd:.4g}. Give an image of whole numbers; "
            "resample an atlas by nearest neighbour only."
        )
    return Atlas(path, grid, labels=np.rint(values).astype(np.int32), names=_read_names(names_file(path)))
