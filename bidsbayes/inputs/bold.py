"""A run's image as a (volumes, voxels) array. The 4-D image is never held in memory."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note
from bidsbayes.inputs.images import Header
from bidsbayes.inputs.maps import read_mask_onto
from bidsbayes.inputs.masks import compute_mask, read_mask
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.surface_maps import SurfaceHeader
from bidsbayes.parallel import each, spans
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Voxels

_MASK_VOLUMES = 7
_BLANK_SAMPLE = 500  # voxels
_UNCOVERED = 0.02  # of the median baseline


@dataclass(frozen=True)
class Bold:
    values: FloatArray  # (kept volumes, voxels), float32
    domain: Domain
    mean: FloatArray  # (voxels,), in the scanner's units
    background: FloatArray  # the whole mean volume, for figures


Allocate = Callable[[tuple[int, int]], FloatArray]


@dataclass(frozen=True)
class _Read:
    values: FloatArray
    domain: Domain
    outside: FloatArray  # a value for every place of the space, for the background


def _read_volumes(header: Header, mask_file: Path | None, keep: BoolArray, allocate: Allocate) -> _Read:
    grid = header.grid
    volumes = (volume for volume, kept in zip(header.stream(), keep, strict=True) if kept)
    mask = read_mask(mask_file, grid) if mask_file else None
    first = list(itertools.islice(volumes, 1 if mask_file else _MASK_VOLUMES))
    if mask is None:
        mask = compute_mask(header.scaled(np.stack(first)).T.reshape((*grid.shape, -1), order="F"))
        note(f"There is no brain mask, so one of {mask.sum():,} voxels was computed from the image.")
    voxels = Voxels(grid, mask)
    values = allocate((int(keep.sum()), len(voxels)))
    for row, volume in enumerate(itertools.chain(first, volumes)):
        values[row] = header.scaled(volume.take(voxels.flat))
    return _Read(values, voxels, np.nan_to_num(header.scaled(first[0]), posinf=0, neginf=0))


def _read_surface(run: Run, header: SurfaceHeader, keep: BoolArray, allocate: Allocate) -> _Read:
    domain = run.space.subset(read_mask_onto(run.mask_file, run.space)) if run.mask_file else run.space
    values = allocate((int(keep.sum()), len(domain)))
    header.fill(values, keep, domain.ids)
    return _Read(values, domain, np.zeros(domain.capacity, np.float32))


def read_bold(run: Run, keep: BoolArray, *, need_baseline: bool, allocate: Allocate) -> Bold:
    """Read the kept volumes inside the mask, leaving out the places that cannot be analysed."""
    header = run.header
    if isinstance(header, Header):
        read = _read_volumes(header, run.mask_file, keep, allocate)
    else:
        read = _read_surface(run, header, keep, allocate)
    _refuse_blank_volumes(header.path, read.values, keep)
    mean, sd = _moments(read.values)
    usable = _usable(header.path, mean, sd, need_baseline)
    if run.is_on_surface and need_baseline:  # no brain mask has removed what the scan did not cover
        usable &= mean > _UNCOVERED * np.median(mean[usable])
    background = read.outside
    background[read.domain.ids[usable]] = mean[usable]
    if isinstance(header, Header):
        background = background.reshape(header.grid.shape, order="F")
    if usable.all():
        return Bold(read.values, read.domain, mean, background)
    _, places = read.domain.nouns
    note(f"{np.sum(~usable):,} {places} that are constant, not finite or without a baseline were left out of the mask.")
    return Bold(_compact(read.values, usable), read.domain.subset(usable), mean[usable], background)


def _refuse_blank_volumes(path: Path, values: FloatArray, keep: BoolArray) -> None:
    """Padding, or censored volumes that were set to 0, would be fitted as data."""
    sample = np.nan_to_num(values[:, :: max(1, values.shape[1] // _BLANK_SAMPLE)])
    blank = [row for row in np.flatnonzero(~sample.any(axis=1)) if not np.nan_to_num(values[row]).any()]
    if blank and len(blank) < len(values) and values.shape[1] > 1:
        raise DataError(
            f"{path} has {len(blank)} blank volumes, counting from 0: {listing(np.flatnonzero(keep)[blank], 6)}. Cut "
            "them, or mark them in its confounds with motion_outlier columns and add --nuisance outliers."
        )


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
    return usable


def _compact(values: FloatArray, usable: BoolArray) -> FloatArray:
    """Drop columns within the array's own memory."""
    columns = np.flatnonzero(usable)
    packed = values.reshape(-1)[: len(values) * len(columns)].reshape(len(values), -1)
    for row in range(len(values)):
        packed[row] = values[row].take(columns)
    return packed
