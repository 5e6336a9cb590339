"""The MNI152 template that nilearn ships, and which places of a map lie in its brain."""

import numpy as np

from bidsbayes.common.arrays import BoolArray
from bidsbayes.common.template import is_adult_mni, mni_template
from bidsbayes.inputs.images import resample_nearest
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Grid, Voxels

_LEAST_COVERED = 0.8  # of the template's brain, by maps that name no space


def in_template_brain(domain: Domain, space: str | None) -> BoolArray | None:
    """Which places lie in the template's brain, or None if the maps are not in its space.

    Maps that name no space are taken to be in it if they cover its brain.
    """
    if not isinstance(domain, Voxels) or not (space is None or is_adult_mni(space)):
        return None
    image = mni_template()
    brain = np.asarray(image.dataobj) > 0
    grid = Grid.of(image.header)
    inside = domain.gather(resample_nearest(brain.astype(np.uint8), grid, domain.grid)) > 0
    covered = inside.sum() * domain.grid.voxel_volume / (brain.sum() * grid.voxel_volume)
    return inside if space or covered >= _LEAST_COVERED else None
