"""A run's image as a (volumes, voxels) array. The 4-D image is never held in memory."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note
from bidsbayes.inputs.images import Header
from bidsbayes.inputs.masks import compute_mask, read_mask
from bidsbayes.parallel import each, spans
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Voxels

_MASK_VOLUMES = 7


@dataclass(frozen=True)
class Bold:
    values: FloatArray  # (kept volumes, voxels), float32
    domain: Domain
    mean: FloatArray  # (voxels,), in the scanner's units
    background: FloatArray  # the whole mean volume, for figures


def read_bold(
    header: Header,
    mask_file: Path | None,
    keep: BoolArray,
    *,
    need_baseline: bool,
    allocate: Callable[[tuple[int, int]], FloatArray],
) -> Bold:
    """Read the kept volumes inside the mask, leaving out the voxels that cannot be analysed."""
    grid = header.grid
    volumes = (volume for volume, kept in zip(header.stream(), keep, strict=True) if kept)
    mask = read_mask(mask_file, grid) if mask_file else None
    first = [volume.copy() for volume in itertools.islice(volumes, 1 if mask_file else _MASK_VOLUMES)]
    if mask is None:
        mask = compute_mask(header.scaled(np.stack(first)).T.reshape((*grid.shape, -1), order="F"))
        note(f"There is no brain mask, so one of {mask.sum():,} voxels was computed from the image.")
    voxels = Voxels(grid, mask)
    values = allocate((int(keep.sum()), len(voxels)))
    for row, volume in enumerate(itertools.chain(first, volumes)):
        values[row] = header.scaled(volume.take(voxels.flat))

    mean, sd = _moments(values)
    usable = _usable(header.path, mean, sd, need_baseline)
    background = np.nan_to_num(header.scaled(first[0]), posinf=0, neginf=0)
    background[voxels.flat[usable]] = mean[usable]
    if not usable.all():
        values = _compact(values, usable)
        voxels = voxels.subset(usable)
        mean = mean[usable]
    return Bold(values, voxels, mean, background.reshape(grid.shape, order="F"))


def _moments(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each voxel's mean and sd. The sd is exactly 0 for a constant voxel, and not finite for one with a gap."""

    def moments(span: slice) -> FloatArray:
        with np.errstate(invalid="ignore", over="ignore"):
            change = values[:, span] - values[0, span]
            shift = change.mean(axis=0)
            change -= shift
            return np.stack([values[0, span] + shift, np.sqrt(np.einsum("tn,tn->n", change, change) / len(change))])

    mean, sd = np.concatenate([np.empty((2, 0), np.float32), *each(moments, spans(values.shape[1], 2048))], axis=1)
    return mean, sd


def _usable(path: Path, mean: FloatArray, sd: FloatArray, need_baseline: bool) -> BoolArray:
    varying = np.isfinite(sd) & (sd > 0)
    if not varying.any():
        raise DataError(f"{path} has no voxel inside the mask that is finite and varies. Check the image and the mask.")
    usable = varying & (mean > sd / 2) if need_baseline else varying
    if usable.sum() < varying.sum() / 2:
        raise DataError(
            f"{path} has a mean near zero in most voxels, so it was demeaned or z-scored and cannot be scaled to "
            "percent. Use --set design.scaling=none."
        )
    if not usable.all():
        note(
            f"{np.sum(~usable):,} voxels that are constant, not finite or without a baseline were left out of the mask."
        )
    return usable


def _compact(values: FloatArray, usable: BoolArray) -> FloatArray:
    """Drop columns within the array's own memory."""
    columns = np.flatnonzero(usable)
    packed = values.reshape(-1)[: len(values) * len(columns)].reshape(len(values), -1)
    for row in range(len(values)):
        packed[row] = values[row].take(columns)
    return packed
