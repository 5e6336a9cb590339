"""Atlases: a label image with the names beside it, from a file or from TemplateFlow."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.atlas_names import is_no_region, names_by_label, names_file
from bidsbayes.inputs.away import is_away
from bidsbayes.inputs.images import read_header, read_volume, resample_nearest
from bidsbayes.inputs.surface_maps import SurfaceMap, with_other_hemisphere
from bidsbayes.inputs.templateflow import fetch_atlas, templateflow_home
from bidsbayes.space.domain import Domain, Parcels
from bidsbayes.space.surface import Surface
from bidsbayes.space.volume import Grid, as_voxels

__all__ = ["DEFAULT_ATLAS", "Atlas", "atlas_on", "fetch_atlas", "names_file", "read_atlas", "templateflow_home"]

DEFAULT_ATLAS = "Schaefer2018"
_COARSE_STEP = 0.2  # from which a scale factor could not be told from interpolated labels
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


def _odd_label(values: FloatArray, tolerance: float) -> float | None:
    """The value that is least like a label, if any is not one."""
    fraction = np.abs(values - np.rint(values))
    if fraction.max() > tolerance:
        return values.flat[fraction.argmax()]
    if values.min() < -tolerance or values.max() > _LARGEST_LABEL:
        return values.flat[np.abs(values - 1e6).argmax()]
    return None


def _labels(path: Path, values: FloatArray, step: float = 1.0) -> IntArray:
    """Whole numbers that were stored with a small scale factor, the `step`, come back up to half a step off."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    rounding = abs(step) if abs(step) < _COARSE_STEP else 0.0
    odd = _odd_label(values, tolerance=max(rounding, 1e-3))
    if odd is not None:
        raise DataError(
            f"{path} has fractional or negative labels, such as {odd:.4g}. Give an image of whole numbers; "
            "resample an atlas by nearest neighbour only."
        )
    return np.rint(values).astype(np.int32)


def _present(labels: IntArray) -> list[int]:
    return np.unique(labels[labels > 0]).tolist()


def read_atlas(path: Path) -> Atlas:
    grid, values = read_volume(path)
    labels = _labels(path, values, read_header(path).slope)
    table = names_file(path, fetched=False)
    if table and is_away(table):
        warn(f"{table} is not there, so the regions have no names. Fetch it (datalad get) and run again.")
    return Atlas(path, grid, labels, names_by_label(names_file(path), _present(labels)))


def _surface_regions(path: Path, surface: Surface) -> Parcels:
    """Two GIFTI files may use the same keys, so the second one's are raised above the first one's."""
    labels = np.zeros(len(surface), np.int32)
    names: dict[int, str] = {}
    files = with_other_hemisphere(path)
    for own in map(SurfaceMap.read, files):
        keys = _labels(own.path, np.maximum(own.values, 0))  # FreeSurfer marks the medial wall by -1
        no_regions = [key for key, name in own.names.items() if is_no_region(name)]
        keys[np.isin(keys, no_regions)] = 0
        shift = max(names, default=0) if names.keys() & set(_present(keys)) else 0
        placed = replace(own, values=keys).on(surface).astype(np.int32)
        labels[placed > 0] = placed[placed > 0] + shift
        side = f" ({own.layout.structures[0].words})" if len(files) > 1 else ""
        names |= {key + shift: own.names.get(key, str(key)) + side for key in _present(keys)}
    if not labels.any():
        raise DataError(f"{path} has no region inside the mask. Give an atlas of the same hemisphere and mesh.")
    return Parcels(labels, names)


def atlas_on(path: Path, domain: Domain) -> Parcels:
    """Each place's label, with 0 for none, and the labels' names."""
    if isinstance(domain, Surface):
        return _surface_regions(path, domain)
    atlas = read_atlas(path)
    labels = atlas.on(domain)
    if outside := sorted(set(_present(atlas.labels)) - set(_present(labels))):
        names = listing(atlas.names.get(label, label) for label in outside)
        note(f"These regions of {path.name} have no voxel that was analysed, and so no result: {names}.")
    return Parcels(labels, atlas.names)
