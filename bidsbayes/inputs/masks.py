"""Brain masks: read from a file, or computed from the image."""

from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note
from bidsbayes.inputs.images import read_volume, resample_nearest
from bidsbayes.space.volume import Grid

_BACKGROUND = 0.15  # of the bright tissue's intensity


def read_mask(path: Path, grid: Grid) -> BoolArray:
    """A mask file on the image's grid."""
    source, values = read_volume(path)
    values = np.nan_to_num(values)
    if np.any((values > 0) & (values < 0.5)) and 0.5 < values.max() <= 1.001:
        note(f"{path.name} holds fractions: voxels above 0.5 form the mask.")
        values = values > 0.5
    if not source.matches(grid):
        note(f"{path.name} was resampled to the image's grid by nearest neighbour.")
    mask = resample_nearest((values != 0).astype(np.uint8), source, grid) > 0
    if not mask.any():
        raise DataError(f"{path} covers no voxel of the image. Give a mask in the image's space.")
    return mask


def compute_mask(volumes: FloatArray) -> BoolArray:
    """Tell the head from the background in a few volumes, given along the last axis.

    Nothing is eroded, so one slice works. An image that was masked before keeps that mask, dim edges included, and so
    does one without a baseline, where intensity says nothing.
    """
    volumes = np.nan_to_num(volumes, posinf=0, neginf=0)
    support = np.any(volumes != 0, axis=-1)
    level = np.median(volumes, axis=-1)
    if not support.any():
        return support
    darkest, bright = np.percentile(level[support], [2, 98])
    threshold = _BACKGROUND * bright
    already_masked = support.mean() < 0.99 and np.mean(level[support] < threshold) < 0.2
    has_no_baseline = darkest < -bright / 3
    if already_masked or has_no_baseline:
        return support
    return _solid(level > threshold) & support


def _solid(tissue: BoolArray) -> BoolArray:
    """The large connected pieces, with their holes filled."""
    from scipy import ndimage

    pieces, _ = ndimage.label(tissue)
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0  # the background
    is_large = sizes >= max(1, 0.05 * sizes.max())
    head = is_large[pieces]
    # In three dimensions, every hole in a single slice would be open to the outside.
    return ndimage.binary_fill_holes(head.squeeze()).reshape(head.shape)
