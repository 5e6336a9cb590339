"""A domain in files: as a NIfTI image's geometry, and among a result's arrays."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array
from bidsbayes.outputs.formats import image_bytes, load_image
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Grid, Voxels, as_voxels


def map_bytes(values: Array, domain: Domain) -> bytes:
    voxels = as_voxels(domain)
    return image_bytes(voxels.scatter(values), voxels.grid)


def load_map(path: Path, domain: Domain) -> Array:
    _, volume = load_image(path)
    return as_voxels(domain).gather(volume)


def _grey_levels(background: Array, voxels: Voxels) -> Array:
    low, high = np.percentile(voxels.gather(background), [0, 99.5])
    low = min(low, 0)
    return np.clip((background - low) * (255 / max(high - low, 1e-30)), 0, 255).astype(np.uint8)


def pack_domain(domain: Domain, background: Array | None) -> dict[str, Array]:
    """Without a background, figures show the mask."""
    voxels = as_voxels(domain)
    grid = voxels.grid
    arrays = {
        "mask": np.packbits(voxels.mask),
        "affine": grid.affine,
        "codes": np.array([grid.qform_code, grid.sform_code]),
        "background": _grey_levels(voxels.mask * 1.0 if background is None else background, voxels),
    }
    if grid.qform is not None:
        arrays["qform"] = grid.qform
    return arrays


def unpack_domain(read: Callable[[str], Array], has_qform: bool) -> Domain:
    x, y, z = read("background").shape
    qform_code, sform_code = map(int, read("codes"))
    grid = Grid((x, y, z), read("affine"), read("qform") if has_qform else None, qform_code, sform_code)
    return Voxels(grid, np.unpackbits(read("mask"), count=grid.size).reshape(grid.shape) > 0)
