"""A domain in files: as an image's geometry, and among a result's arrays."""

from collections.abc import Callable, Collection
from dataclasses import fields
from pathlib import Path

import numpy as np

from bidsbayes.common.arrays import Array
from bidsbayes.outputs.formats import image_bytes, load_image
from bidsbayes.outputs.surface_formats import Names, load_surface, surface_bytes
from bidsbayes.space.domain import Domain, placed
from bidsbayes.space.layout import Format, Layout, Structure
from bidsbayes.space.mesh import Mesh
from bidsbayes.space.surface import Surface
from bidsbayes.space.volume import Grid, Voxels, as_voxels

Reader = Callable[[str], Array]


def format_of(domain: Domain) -> Format:
    return domain.layout.format if isinstance(domain, Surface) else Format.NIFTI


def map_bytes(values: Array, domain: Domain, title: str, names: Names | None = None) -> bytes:
    """Surface files also hold a title, and the `names` of labels."""
    if isinstance(domain, Surface):
        return surface_bytes(placed(values, domain.ids, domain.capacity), domain.layout, title, names)
    voxels = as_voxels(domain)
    return image_bytes(voxels.scatter(values), voxels.grid)


def load_map(path: Path, domain: Domain, *, several: bool = False) -> Array:
    """(places,) values; or for a file of `several` maps, (maps, places)."""
    if isinstance(domain, Surface):
        rows = load_surface(path, domain.layout)[:, domain.ids]
        return rows if several or len(rows) > 1 else rows[0]
    return as_voxels(domain).gather(load_image(path))


def _grey_levels(background: Array, inside: Array) -> Array:
    low, high = np.percentile(inside, [0, 99.5])
    low = min(low, 0)
    return np.clip((background - low) * (255 / max(high - low, 1e-30)), 0, 255).astype(np.uint8)


def _pack_voxels(voxels: Voxels, background: Array | None) -> dict[str, Array]:
    grid = voxels.grid
    shown = voxels.mask * 1.0 if background is None else background
    arrays = {
        "mask": np.packbits(voxels.mask),
        "affine": grid.affine,
        "codes": np.array([grid.qform_code, grid.sform_code]),
        "background": _grey_levels(shown, voxels.gather(shown)),
    }
    if grid.qform is not None:
        arrays["qform"] = grid.qform
    return arrays


def _unpack_voxels(read: Reader, names: Collection[str]) -> Voxels:
    x, y, z = read("background").shape
    qform_code, sform_code = map(int, read("codes"))
    grid = Grid((x, y, z), read("affine"), read("qform") if "qform" in names else None, qform_code, sform_code)
    return Voxels(grid, np.unpackbits(read("mask"), count=grid.size).reshape(grid.shape) > 0)


def _pack_surface(surface: Surface, background: Array | None) -> dict[str, Array]:
    layout = surface.layout
    inside = placed(np.ones(len(surface), bool), surface.ids, surface.capacity)
    shown = inside * 1.0 if background is None else background
    arrays = {
        "mask": np.packbits(inside),
        "background": _grey_levels(shown, shown[inside]),
        "surface_format": np.array(layout.format.value),
        "surface_structures": np.array([own.name for own in layout.listed]),
        "surface_sizes": np.array([(len(own.indices), own.mesh_size) for own in layout.listed]),
        "surface_indices": np.concatenate([own.indices for own in layout.listed]).astype(np.int32),
    }
    if layout.grid:
        arrays |= {"surface_grid": np.array(layout.grid.shape), "affine": layout.grid.affine}
    for structure, mesh in surface.meshes.items():
        held = {entry.name: getattr(mesh, entry.name) for entry in fields(mesh)}
        arrays |= {f"mesh_{structure}_{name}": np.asarray(value) for name, value in held.items() if value is not None}
    return arrays


def _unpack_mesh(read: Reader, names: Collection[str], structure: str) -> Mesh:
    def optional(name: str) -> Array | None:
        return read(f"mesh_{structure}_{name}") if f"mesh_{structure}_{name}" in names else None

    coordinates, faces, source = (read(f"mesh_{structure}_{name}") for name in ("coordinates", "faces", "source"))
    return Mesh(coordinates, faces, str(source), optional("inflated"), optional("true_areas"))


def _unpack_surface(read: Reader, names: Collection[str]) -> Surface:
    counts, mesh_sizes = read("surface_sizes").T
    indices = np.split(read("surface_indices").astype(np.intp), np.cumsum(counts)[:-1])
    listed = list(map(Structure, read("surface_structures").tolist(), indices, mesh_sizes.tolist()))
    grid = None
    if "surface_grid" in names:
        x, y, z = read("surface_grid").tolist()
        grid = Grid((x, y, z), read("affine"))
    layout = Layout(Format(str(read("surface_format"))), listed, grid)
    meshes = {own: _unpack_mesh(read, names, own) for own in layout.mesh_sizes if f"mesh_{own}_faces" in names}
    return Surface(layout, np.flatnonzero(np.unpackbits(read("mask"), count=layout.size)), meshes)


def pack_domain(domain: Domain, background: Array | None) -> dict[str, Array]:
    """Without a background, figures show the mask."""
    if isinstance(domain, Surface):
        return _pack_surface(domain, background)
    return _pack_voxels(as_voxels(domain), background)


def unpack_domain(read: Reader, names: Collection[str]) -> Domain:
    """`names` are those of the arrays that can be read."""
    return _unpack_surface(read, names) if "surface_format" in names else _unpack_voxels(read, names)
