"""The regions of ``--analysis hrf``: from ``--atlas``, a standard atlas, or the mask itself."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import IntArray
from bidsbayes.common.errors import BidsBayesError, DataError, UsageError
from bidsbayes.common.notes import note
from bidsbayes.inputs.atlas import DEFAULT_ATLAS, Atlas, fetch_atlas, read_atlas, templateflow_home
from bidsbayes.inputs.run import Run
from bidsbayes.planning.request import Request
from bidsbayes.space.parcels import lattice_parcels, parcel_name
from bidsbayes.space.volume import Voxels

_MNI_CENTRE = (0.0, -18.0, 10.0)  # of the brain, in mm
_SPACES_WITH_DEFAULT = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")


def atlas_of(run: Run, request: Request) -> Atlas | None:
    """The atlas that was asked for."""
    if not isinstance(request.atlas, str):
        return read_atlas(request.atlas) if request.atlas else None
    if "space" not in run.entities:
        raise UsageError(
            f"--atlas {request.atlas} is no file, and {run.image} is in no template's space. Give a label image."
        )
    return read_atlas(fetch_atlas(request.atlas, run.entities["space"], templateflow_home()))


@lru_cache(4)
def _standard(space: str | None, home: Path) -> Path | None:
    """Remembers a failure too, for each TemplateFlow folder, so that a computer without a network waits once."""
    try:
        return fetch_atlas(DEFAULT_ATLAS, space, home) if space in _SPACES_WITH_DEFAULT else None
    except BidsBayesError:
        return None


def regions_of(run: Run, request: Request, voxels: Voxels) -> tuple[IntArray, dict[int, str], str]:
    """Each voxel's label, the labels' names, and where they came from."""
    if atlas := atlas_of(run, request):
        return atlas.on(voxels), atlas.names, atlas.path.name
    if path := _standard(run.entities.get("space"), templateflow_home()):
        with suppress(DataError):
            atlas = read_atlas(path)
            labels = atlas.on(voxels)
            note(f"No --atlas was given, so the regions are those of {path.name}.")
            return labels, atlas.names, path.name
    note(
        "No --atlas was given and no standard atlas can be had for this image, so the mask is divided into "
        "compact parcels."
    )
    grid = voxels.grid
    labels = lattice_parcels(grid.position(voxels.indices))
    centre = grid.position((np.array(grid.shape) - 1) / 2)
    if run.entities.get("space", "").startswith("MNI152"):
        centre = np.array(_MNI_CENTRE)
    return labels, {int(n): parcel_name(int(n), centre) for n in np.unique(labels)}, "compact parcels of about 10 ml"


def fetch_standard_atlases() -> None:
    """Fetch what is used without ``--atlas``, as when an image is built."""
    for space in _SPACES_WITH_DEFAULT:
        fetch_atlas(DEFAULT_ATLAS, space, templateflow_home())
