"""A run's regions: from ``--atlas``, a standard atlas, or the mask itself."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import IntArray
from bidsbayes.common.errors import BidsBayesError, DataError, UsageError
from bidsbayes.common.notes import note, silenced
from bidsbayes.inputs.atlas import DEFAULT_ATLAS, atlas_on, fetch_atlas, names_file, read_atlas, templateflow_home
from bidsbayes.inputs.atlas_names import has_region_at_zero, read_names
from bidsbayes.inputs.checksums import checksum
from bidsbayes.inputs.meshes import fetch_standard_meshes
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.spaces import warn_of_other_space, with_cohort_apart
from bidsbayes.inputs.surface_maps import with_other_hemisphere
from bidsbayes.planning.request import Request
from bidsbayes.space.domain import Domain

_MNI_CENTRE = np.array([0.0, -18.0, 10.0])  # of the brain, in mm
_SPACES_WITH_DEFAULT = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
_PARCELS = "compact parcels of about 10 ml"
_PATCHES = "compact patches, 50 in each hemisphere"


@dataclass(frozen=True)
class Regions:
    labels: IntArray  # (voxels,), with 0 for none
    names: dict[int, str]
    source: str  # where they came from, in words


@lru_cache(4)
def _standard(space: str | None, home: Path) -> Path | None:
    """Remembers a failure too, for each TemplateFlow folder, so that a computer without a network waits once."""
    try:
        return fetch_atlas(DEFAULT_ATLAS, space, home) if space in _SPACES_WITH_DEFAULT else None
    except BidsBayesError:
        return None


def _atlas_file(run: Run, request: Request) -> Path | None:
    """The label image that was asked for, else the standard one if it can be had."""
    entities = with_cohort_apart(run.entities)
    space = entities.get("space")
    if request.atlas is None:
        return None if run.is_on_surface else _standard(space, templateflow_home())
    if isinstance(request.atlas, Path):
        return request.atlas
    if run.is_on_surface:
        raise UsageError(f"--atlas {request.atlas} is no file. For {run.image}, give a dlabel.nii or label.gii file.")
    if space is None:
        raise UsageError(
            f"--atlas {request.atlas} is no file, and {run.image} is in no template's space. Give a label image."
        )
    return fetch_atlas(request.atlas, space, templateflow_home(), entities.get("cohort"))


def check_atlas(run: Run, request: Request) -> None:
    if request.atlas and (path := _atlas_file(run, request)):
        with silenced():  # it is told of when its regions are used
            if run.is_on_surface:
                atlas_on(path, run.space)
            else:
                read_atlas(path)


def atlas_checksum(image: Path) -> str:
    """Of a label image and its names."""
    return "+".join(checksum(path) for path in (*with_other_hemisphere(image), names_file(image)) if path)


def atlas_used(run: Run, request: Request) -> str:
    """What the run's regions depend on. The default may differ between two calls, as when a network comes up."""
    path = _atlas_file(run, request)
    if path is None:
        return _PARCELS
    with silenced(), suppress(DataError):
        if has_region_at_zero(read_names(names_file(path))):
            return f"{atlas_checksum(path)}+indices checked"
    return atlas_checksum(path)


def _from_atlas(path: Path, domain: Domain) -> Regions:
    atlas = atlas_on(path, domain)
    return Regions(atlas.labels, atlas.names, path.name)


def regions_of(run: Run, request: Request, domain: Domain) -> Regions:
    path = _atlas_file(run, request)
    if path and request.atlas:
        warn_of_other_space(path, run.entities)
        return _from_atlas(path, domain)
    if path:
        with suppress(DataError):
            regions = _from_atlas(path, domain)
            note(f"No --atlas was given, so the regions are those of {path.name}.")
            return regions
    note(
        "No --atlas was given and no standard atlas can be had for this image, so the mask is divided into "
        "compact parcels."
    )
    in_mni = run.entities.get("space", "").startswith("MNI152")
    parcels = domain.parcels(_MNI_CENTRE if in_mni else None)
    return Regions(parcels.labels, parcels.names, _PATCHES if run.is_on_surface else _PARCELS)


def fetch_standard_atlases() -> None:
    """Fetch what is used without ``--atlas`` and without a mesh, as when an image is built."""
    for space in _SPACES_WITH_DEFAULT:
        fetch_atlas(DEFAULT_ATLAS, space, templateflow_home())
    fetch_standard_meshes()
