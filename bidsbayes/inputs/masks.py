"""Brain masks: read from a file, or computed from the image."""

from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note
from bidsbayes.inputs.images import read_volume, resample_nearest
from bidsbayes.space.volume import Grid

_OVERSHOOT = 1.5  # the most that interpolation by splines makes of a 1
_BACKGROUND = 0.15  # of the bright tissue's intensity


def _changes_smoothly(values: FloatArray) -> bool:
    """Whether most neighbours differ between the extremes, as in a map of probabilities and unlike in one of labels."""
    between = (values > 0) & (values < values.max())
    pairs = between[1:] & between[:-1]
    return bool(pairs.any() and np.mean((values[1:] != values[:-1])[pairs]) > 0.5)


def _full_height(values: FloatArray) -> float | None:
    """What stands for "inside", if the values are graded: probabilities, percentages, or an interpolated mask."""
    top = values.max()
    if 0.5 < top <= _OVERSHOOT and np.any((values != 0) & (values <= 0.5)):
        return 1.0
    is_percent = 50 < top <= 100 * (_OVERSHOOT if values.min() < 0 else 1.001)
    return 100.0 if is_percent and np.any((values != 0) & (values < 10)) and _changes_smoothly(values) else None


def is_graded_mask(path: Path) -> bool:
    """A pipeline's brain mask is not, and need not be read to tell."""
    return "_desc-brain_mask" not in path.name and _full_height(np.nan_to_num(read_volume(path)[1])) is not None


def read_mask(path: Path, grid: Grid) -> BoolArray:
    """A mask file on the image's grid."""
    source, values = read_volume(path)
    values = np.nan_to_num(values)
    if height := _full_height(values):
        kind = "fractions" if height == 1 else "percentages"
        note(f"{path.name} holds {kind}: voxels above {height / 2:g} form the mask.")
        values = values > height / 2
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
