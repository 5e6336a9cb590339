"""Single maps, read as values on a `Domain`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.images import Header, read_header, read_volume, resample_nearest
from bidsbayes.inputs.masks import read_mask
from bidsbayes.parallel import each
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Voxels, as_voxels


def space_of(header: Header) -> Domain:
    """Every place that a file has a value for."""
    return Voxels.everywhere(header.grid)


def slice_count(header: Header, axis: int) -> int:
    return header.grid.shape[axis]


def common_space(paths: Sequence[Path]) -> Domain:
    """Every place of the space that all files share. The file that differs from most is refused."""
    spaces = [space_of(header) for header in each(read_header, paths)]
    usual = max(range(min(len(spaces), 5)), key=lambda index: sum(map(spaces[index].matches, spaces[:25])))
    for path, space in zip(paths, spaces, strict=True):
        if how := spaces[usual].mismatch(space):
            raise DataError(
                f"{path} is on another grid than {paths[usual]} {how}. Bring all maps to one space and resolution."
            )
    return spaces[usual]


def read_map(path: Path) -> FloatArray:
    """A value for every place of the file's space, by its id."""
    _, volume = read_volume(path)
    return volume.ravel(order="F")


def read_onto(path: Path, domain: Domain) -> FloatArray:
    """A map's values at the nearest places to those of a domain, with 0 for none."""
    voxels = as_voxels(domain)
    grid, volume = read_volume(path)
    return voxels.gather(resample_nearest(np.nan_to_num(volume), grid, voxels.grid))


def read_mask_onto(path: Path, domain: Domain) -> BoolArray:
    voxels = as_voxels(domain)
    return voxels.gather(read_mask(path, voxels.grid))
