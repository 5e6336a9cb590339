"""What lies beneath a volume's maps: the participant's anatomy, else the template, else the mean image."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bidsbayes.common.template import is_adult_mni, mni_template
from bidsbayes.outputs.anatomy import Anatomy, stored_anatomy
from bidsbayes.outputs.stored import Stored
from bidsbayes.space.volume import as_voxels

_MNI_CENTRE = np.array([0.0, -20.0, 10.0])  # of the brain, in mm
_MNI_SIZE = np.array([140.0, 175.0, 140.0])


@dataclass(frozen=True)
class Underlay:
    anatomy: Anatomy | None  # None for the mean image
    words: str
    in_mni: bool


@cache
def _template() -> Anatomy:
    image = mni_template()
    volume = np.asarray(image.dataobj, np.float32)
    return Anatomy((volume * (255 / volume.max())).astype(np.uint8), image.affine, "MNI152")


def _lies_as_mni_does(stored: Stored) -> bool:
    positions = as_voxels(stored.domain).positions(stored.domain.sample(3000))
    low, high = np.percentile(positions, [1, 99], axis=0)
    return bool(np.all(np.abs((low + high) / 2 - _MNI_CENTRE) < 20) and np.all(high - low > 0.6 * _MNI_SIZE))


def underlay_of(stored: Stored) -> Underlay:
    space = stored.stem.get("space")
    in_mni = is_adult_mni(space)
    if not stored.is_group and (own := stored_anatomy(stored.root, stored.stem)):
        return Underlay(own, "the participant's T1-weighted image", in_mni)
    if in_mni:
        return Underlay(_template(), "the MNI152 template", in_mni)
    has_no_image = len(np.unique(stored.background)) <= 2  # other tools' maps come with none
    if space is None and stored.is_group and has_no_image and _lies_as_mni_does(stored):
        return Underlay(_template(), "the MNI152 template, although the maps name no space", in_mni=True)
    return Underlay(None, "the mask" if has_no_image else "the mean image", in_mni=False)
