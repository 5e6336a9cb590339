"""Slices through voxels, turned so that the right of the head is on the right."""

from functools import lru_cache

import numpy as np
from nibabel import orientations

from bidsbayes.common.arrays import Array, FloatArray, IntArray
from bidsbayes.outputs.anatomy import Anatomy
from bidsbayes.report.views.strip import Panel, Strip
from bidsbayes.space.domain import Domain
from bidsbayes.space.volume import Grid, as_voxels

_PIXEL = 2.0  # mm, on an anatomical image
_FINE_PIXEL = 1.0
_MARGIN = 6.0  # mm
SIDES = (("P", "A"), ("L", "R"), ("L", "R"))  # of a slice across each axis


def other_axes(axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(3) if other != axis)


def _extents(mask: Array) -> list[IntArray]:
    return [np.flatnonzero(mask.any(axis=other_axes(axis))) for axis in range(3)]


@lru_cache(2)
def _head_corners(anatomy: Anatomy) -> FloatArray:
    """(8, 4) homogeneous coordinates of the box around what an image shows."""
    ends = [(own[0], own[-1]) if len(own) else (0, 0) for own in _extents(anatomy.grey > 30)]
    corners = np.stack(np.meshgrid(*ends, [1]), axis=-1).reshape(8, 4)
    return corners @ anatomy.affine.T


def _along_axes(volume: Array, indices: list[FloatArray]) -> Array:
    """Linear interpolation at every combination of three lists of indices, one axis at a time, with 0 outside."""
    for axis in sorted(range(3), key=lambda axis: len(indices[axis])):
        last = volume.shape[axis] - 1
        at = np.expand_dims(indices[axis], other_axes(axis))
        is_inside = (at >= 0) & (at <= last)
        below = np.floor(at).clip(0, last).astype(int)
        share = (at - below).astype(np.float32)
        chosen = [slice(None)] * axis
        low = volume[*chosen, below.ravel()]
        high = volume[*chosen, np.minimum(below.ravel() + 1, last)]
        volume = low * ((1 - share) * is_inside) + high * (share * is_inside)
    return np.rint(volume).astype(np.uint8)


class Slices:
    """Its volumes are upright: their axes run to the right, the front and the top, as nearly as the grid allows."""

    def __init__(self, grid: Grid, places: IntArray, background: Array, anatomy: Anatomy | None = None) -> None:
        """`places` is a volume of positions in the domain, or -1, and `background` one of grey levels up to 255."""
        turn = orientations.io_orientation(grid.affine)
        self.affine = grid.affine @ orientations.inv_ornt_aff(turn, grid.shape)
        self.zooms = np.linalg.norm(self.affine[:3, :3], axis=0)
        self.places = orientations.apply_orientation(places, turn)
        self._background = orientations.apply_orientation(background, turn)
        self._anatomy = anatomy
        self._mask = self.places >= 0
        extents = _extents(self._mask)
        lengths = [extent[-1] - extent[0] + 1 for extent in extents]
        is_upright_slab = min(lengths[:2]) * 4 < lengths[2]  # which axial slices would show as slivers
        self.is_flat = min(lengths) * 6 < max(lengths)
        self._axis = int(np.argmin(lengths)) if is_upright_slab else 2
        self._slices = extents[self._axis]
        self.box = self._box_around(np.array([(extent[0], extent[-1]) for extent in extents]).T)

    @classmethod
    def of(cls, domain: Domain, background: Array, anatomy: Anatomy | None) -> "Slices":
        voxels = as_voxels(domain)
        return cls(voxels.grid, voxels.scatter(np.arange(1, len(voxels) + 1, dtype=np.int32)) - 1, background, anatomy)

    def _box_around(self, ends: Array) -> IntArray:
        """The (2, 3) first and last indices that are shown. A small mask is shown within the whole brain."""
        margin = _MARGIN / self.zooms
        low = ends[0] - margin
        high = ends[1] + margin
        if self._anatomy and np.min((high - low) * self.zooms) < 100:
            corners = (_head_corners(self._anatomy) @ np.linalg.inv(self.affine).T)[:, :3]
            low = np.minimum(low, corners.min(axis=0))
            high = np.maximum(high, corners.max(axis=0))
        return np.clip([np.floor(low), np.ceil(high)], 0, np.array(self.places.shape) - 1).astype(int)

    def grey_at(self, indices: list[Array]) -> Array:
        """Levels up to 255 at every combination of three lists of indices, which may be fractions."""
        if self._anatomy is None:
            return self._background[np.ix_(*(np.rint(own).astype(int) for own in indices))]
        mapping = np.linalg.solve(self._anatomy.affine, self.affine)
        steps = np.diagonal(mapping)[:3]
        if np.allclose(mapping[:3, :3], np.diag(steps), atol=1e-6):
            along = [own * step + start for own, step, start in zip(indices, steps, mapping[:3, 3], strict=True)]
            return _along_axes(self._anatomy.grey, along)
        from scipy.ndimage import map_coordinates

        points = np.tensordot(mapping[:3, :3], np.meshgrid(*indices, indexing="ij"), axes=1)
        return map_coordinates(self._anatomy.grey, points + mapping[:3, 3, None, None, None], order=1)

    def pixels(self, axis: int, pixel: float) -> FloatArray:
        """The indices along an axis of the box's pixels of that many mm."""
        low, high = self.box[:, axis]
        count = round((high - low + 1) * self.zooms[axis] / pixel)
        return low - 0.5 + (np.arange(count) + 0.5) * (high - low + 1) / count

    def _slice_sums(self, volume: Array) -> Array:
        return volume.sum(axis=other_axes(self._axis))[self._slices]

    def _choose(self, interest: Array | None, count: int) -> list[int]:
        if len(self._slices) <= count:
            return list(self._slices)
        amount = np.zeros(1) if interest is None else self._slice_sums(interest[self.places] * self._mask)
        return self._of_most_interest(amount, count) if amount.any() else self._at_even_steps(count)

    def _at_even_steps(self, count: int) -> list[int]:
        available = len(self._slices)
        trim = available // 10 if available > 2 * count else 0
        bands = np.array_split(self._slices[trim : available - trim], count)
        return [band[len(band) // 2] for band in bands]

    def _of_most_interest(self, amount: Array, count: int) -> list[int]:
        """The slices with most to see, kept apart. Among equals, the larger wins."""
        area = self._slice_sums(self._mask)
        score = amount + 1e-6 * amount.max() * area / area.max()
        reach = len(score) // (2 * count)
        chosen = set()
        for _ in range(count):
            best = int(np.argmax(score))
            chosen.add(int(self._slices[best]))
            score[max(0, best - reach) : best + reach + 1] = -1
        return sorted(chosen)

    def _panel(self, axis: int, through: Array, *, fine: bool = True, marked: bool = False) -> Panel:
        """The slice across an axis through some indices."""
        pixel = self.zooms.min()
        if self._anatomy:
            pixel /= max(1, round(pixel / (_FINE_PIXEL if fine else _PIXEL)))
        indices = [through[[own]] if own == axis else self.pixels(own, pixel) for own in range(3)]
        places = self.places[np.ix_(*(np.rint(own).astype(int) for own in indices))]
        places, grey = (volume.take(0, axis).T[::-1] for volume in (places, self.grey_at(indices)))
        title = f"{'xyz'[axis]} = {round((self.affine @ [*through, 1])[axis])}"
        across, up = (int(np.argmin(np.abs(indices[own] - through[own]))) for own in other_axes(axis))
        mark = (len(places) - 1 - up, across) if marked else None
        return Panel(places, grey / 255 * 0.8, title, SIDES[axis], mark=mark)

    def strips(self, interest: Array | None, count: int, *, fine: bool = False) -> list[Strip]:
        panels = []
        for index in self._choose(interest, count):
            centre = (np.array(self.places.shape) - 1) / 2
            centre[self._axis] = index
            panels.append(self._panel(self._axis, centre, fine=fine))
        return [Strip(panels)]

    def through(self, position: int) -> Strip | None:
        found = np.argwhere(self.places == position)
        if not len(found):
            return None
        return Strip(
            [self._panel(axis, found[0], marked=True) for axis in ([self._axis] if self.is_flat else range(3))]
        )
