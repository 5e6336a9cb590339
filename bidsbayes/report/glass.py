"""A glass brain: the strongest finding along each line of sight, from the side, from behind and from above."""

import runpy
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path
from matplotlib.transforms import Bbox, BboxTransform

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.common.template import nilearn_file
from bidsbayes.report.raster import Box, Raster
from bidsbayes.report.views.slices import SIDES, Slices, other_axes

_OUTLINE = "#9aa0a6"
_MNI_LIMITS = np.array([(-82, 82), (-114, 80), (-78, 88)])  # mm

_Lines = tuple[list[Path], list[float]]  # in mm, and their widths


def _strongest(volume: Array, axis: int) -> Array:
    """The value of largest size along an axis."""
    high = volume.max(axis=axis)
    low = volume.min(axis=axis)
    return np.where(high >= -low, high, low)


def _plot_schematics() -> Callable[[Axes, str], Any]:
    """nilearn's function. Its module needs only matplotlib, while importing the package takes over a second."""
    with suppress(OSError, ImportError, KeyError):
        return runpy.run_path(str(nilearn_file("plotting", "glass_brain.py")))["plot_brain_schematics"]
    from nilearn.plotting.glass_brain import plot_brain_schematics

    return plot_brain_schematics


class _Collector(Axes):
    """Takes patches without working out their limits."""

    def add_patch(self, p: Patch) -> Patch:
        self.add_artist(p)
        return p


@cache
def _schematic(axis: int) -> _Lines:
    """nilearn's drawing of the MNI brain."""
    axes = _Collector(Figure(), (0, 0, 1, 1))
    _plot_schematics()(axes, "xyz"[axis])
    to_mm = axes.patches[0].get_transform() - axes.transData
    by_width: dict[float, list[Path]] = {}
    for patch in axes.patches:
        by_width.setdefault(patch.get_linewidth(), []).append(patch.get_path())
    return [Path.make_compound_path(*paths).transformed(to_mm) for paths in by_width.values()], list(by_width)


def _shadow(slices: Slices, axis: int, extent: Bbox) -> _Lines:
    """The outline of the mask."""
    covered = (slices.places >= 0).any(axis=axis).T
    edges = (extent.x0, extent.x1, extent.y0, extent.y1)
    contour = Figure().add_subplot().contour(covered, [0.5], extent=edges, origin="lower")
    return list(contour.get_paths()), [0.8]


def _extent(slices: Slices, axis: int, ends: Array) -> Bbox:
    """The mm between (2, 3) indices, across an axis."""
    return Bbox((slices.affine[:3, 3] + slices.zooms * ends)[:, other_axes(axis)])


def _draw_view(figure: Figure, room: Box, slices: Slices, axis: int, pixels: Array, in_mni: bool) -> None:
    """`pixels` has a colour for each line of sight through the grid, with the lowest row first."""
    extent = _extent(slices, axis, np.array([np.zeros(3), slices.places.shape]) - 0.5)
    shown = Bbox(_MNI_LIMITS[list(other_axes(axis))].T) if in_mni else _extent(slices, axis, slices.box)
    box = room.fitting(shown.width, shown.height)
    to_inches = BboxTransform(shown, Bbox.from_bounds(*box))
    figure.add_artist(Raster(pixels[::-1], Box(*extent.transformed(to_inches).bounds)))
    paths, widths = _schematic(axis) if in_mni else _shadow(slices, axis, extent)
    lines = PathCollection(paths, facecolors="none", edgecolors=_OUTLINE, linewidths=widths, alpha=0.7)
    lines.set_transform(to_inches + figure.dpi_scale_trans)
    figure.add_artist(lines)
    style: dict[str, Any] = {"color": "#c8c8c8", "transform": figure.dpi_scale_trans, "size": 7.5}
    for across, side in zip((0.02, 0.98), SIDES[axis], strict=True):
        figure.text(*box.at(across, 0.95), side, ha="center", va="center", **style)


def draw_glass(
    figure: Figure, rooms: list[Box], slices: Slices, signed: FloatArray, colours: Colormap, in_mni: bool
) -> None:
    """A view along each axis. `signed` is a (voxels,) map from -1 to 1 that is 0 where nothing is to be shown."""
    volume = np.append(signed.astype(np.float32), np.float32(0))[slices.places]
    for axis, room in enumerate(rooms):
        seen = np.ma.masked_equal(_strongest(volume, axis).T, 0)
        _draw_view(figure, room, slices, axis, colours((seen + 1) / 2, bytes=True), in_mni)
