"""Maps drawn on slices of the mean image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap
from matplotlib.figure import Figure
from nibabel import orientations

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.figures import WIDTH, encode
from bidsbayes.space.volume import as_voxels

WARM = LinearSegmentedColormap.from_list("warm", ["#c81e1e", "#ff8c00", "#fff35c"])
COOL = LinearSegmentedColormap.from_list("cool", ["#2b4fd8", "#1fa2ff", "#a8f4ff"])
DIVERGING = LinearSegmentedColormap.from_list("both", ["#a8f4ff", "#2b6fd8", "#303030", "#d8401e", "#fff35c"])


@dataclass(frozen=True)
class Layer:
    values: FloatArray  # (voxels,)
    colours: Colormap | str
    limits: tuple[float, float]
    label: str
    opacity: Array | float = 1.0  # or (voxels,)
    ticks: Sequence[tuple[float, str]] = ()

    @property
    def colour_map(self) -> Colormap:
        return colormaps[self.colours] if isinstance(self.colours, str) else self.colours


def continuous(values: FloatArray, label: str, colours: Colormap | str = "viridis", low: float | None = None) -> Layer:
    """A layer whose colours span all but the most extreme values."""
    least, most = np.percentile(values, [1, 99])
    least = least if low is None else low
    return Layer(values, colours, (least, max(most, least + 1e-6 * abs(least) + 1e-9)), label)


def _other_axes(axis: int) -> tuple[int, ...]:
    return tuple(other for other in range(3) if other != axis)


def _axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes placed in inches."""
    total = figure.get_figheight()
    return figure.add_axes((left / WIDTH, bottom / total, width / WIDTH, height / total))


class Brain:
    """A result's voxels, turned so that the right of the head is on the right."""

    def __init__(self, stored: Stored) -> None:
        self._voxels = as_voxels(stored.domain)
        grid = self._voxels.grid
        self._turn = orientations.io_orientation(grid.affine)
        self._affine = grid.affine @ orientations.inv_ornt_aff(self._turn, grid.shape)
        self._mask = self._upright(self._voxels.mask)
        self._background = self._upright(stored.background)
        extents = [np.flatnonzero(self._mask.any(axis=_other_axes(axis))) for axis in range(3)]
        lengths = [extent[-1] - extent[0] + 1 for extent in extents]
        is_upright_slab = min(lengths[:2]) * 4 < lengths[2]  # which axial slices would show as slivers
        self._axis = int(np.argmin(lengths)) if is_upright_slab else 2
        self._slices = extents[self._axis]
        in_plane = [extents[axis] for axis in _other_axes(self._axis)]
        self._box = tuple(slice(max(extent[0] - 2, 0), extent[-1] + 3) for extent in in_plane)

    def _upright(self, volume: Array) -> Array:
        return orientations.apply_orientation(volume, self._turn)

    def _volume(self, values: Array) -> Array:
        return self._upright(self._voxels.scatter(values))

    def _slice_sums(self, volume: Array) -> Array:
        return volume.sum(axis=_other_axes(self._axis))[self._slices]

    def _choose(self, interest: Array | None, count: int) -> list[int]:
        if len(self._slices) <= count:
            return list(self._slices)
        if interest is None or not np.any(interest):
            return self._at_even_steps(count)
        return self._of_most_interest(interest, count)

    def _at_even_steps(self, count: int) -> list[int]:
        available = len(self._slices)
        trim = available // 10 if available > 2 * count else 0
        bands = np.array_split(self._slices[trim : available - trim], count)
        return [band[len(band) // 2] for band in bands]

    def _of_most_interest(self, interest: Array, count: int) -> list[int]:
        """The slices with most to see, kept apart. Among equals, the larger wins."""
        amount = self._slice_sums(self._volume(interest * 1.0))
        area = self._slice_sums(self._mask)
        score = amount + 1e-6 * amount.max() * area / area.max()
        reach = len(score) // (2 * count)
        chosen = set()
        for _ in range(count):
            best = int(np.argmax(score))
            chosen.add(int(self._slices[best]))
            score[max(0, best - reach) : best + reach + 1] = -1
        return sorted(chosen)

    def _strip(self, volume: Array, slices: Sequence[int]) -> Array:
        """Slices side by side."""
        return np.hstack([volume.take(index, self._axis)[self._box].T[::-1] for index in slices])

    def _painted(self, grey: Array, layers: Sequence[Layer], slices: Sequence[int]) -> Array:
        """A strip in RGB, with each layer blended over those before it."""
        picture = np.repeat(grey[..., None], 3, axis=-1)
        for layer in layers:
            values = self._strip(self._volume(layer.values), slices)
            level = (values - layer.limits[0]) / np.ptp(layer.limits)
            per_voxel = np.broadcast_to(layer.opacity, len(self._voxels)) * 1.0
            opacity = self._strip(self._volume(per_voxel), slices)
            picture += opacity[..., None] * (layer.colour_map(level)[..., :3] - picture)
        return np.clip(picture, 0, 1)

    def draw(
        self,
        *rows: Sequence[Layer],
        interest: Array | None = None,
        count: int = 7,
        below: Callable[[Figure], None] | None = None,
    ) -> str:
        """Rows of slices, each with its layers and their colour bars. `interest` draws the slices toward it.

        `below` draws in a strip of one inch at the bottom.
        """
        slices = self._choose(interest, count)
        grey = self._strip(self._background, slices) / 255 * 0.8
        zooms = np.delete(np.linalg.norm(self._affine[:3, :3], axis=0), self._axis)
        aspect = grey.shape[0] * zooms[1] / (grey.shape[1] * zooms[0])
        height = min((WIDTH - 0.4) * aspect, 2.2)
        width = height / aspect
        row_height = height + 0.72
        total = row_height * len(rows) + (1 if below else 0)
        figure = Figure((WIDTH, total), facecolor="black")
        if below:
            below(figure)
        for row, layers in enumerate(rows):
            bottom = total - row_height * (row + 1)
            for index, layer in enumerate(layers):
                left = WIDTH * (index + 0.5) / len(layers)
                _colour_bar(_axes_at(figure, left, bottom + 0.27, 1.9, 0.11), layer)
            view = _axes_at(figure, (WIDTH - width) / 2, bottom + 0.48, width, height)
            view.imshow(self._painted(grey, layers, slices), aspect="auto", interpolation="nearest")
            view.set_axis_off()
            self._label(view, slices)
        return encode(figure)

    def _label(self, view: Axes, slices: Sequence[int]) -> None:
        style: dict[str, Any] = {"color": "#c8c8c8", "transform": view.transAxes, "size": 7.5}
        for place, index in enumerate(slices):
            centre = np.append((np.array(self._mask.shape) - 1) / 2, 1)
            centre[self._axis] = index
            text = f"{'xyz'[self._axis]} = {round((self._affine @ centre)[self._axis])}"
            view.text((place + 0.5) / len(slices), 1.01, text, ha="center", va="bottom", **style)
        left, right = ("P", "A") if self._axis == 0 else ("L", "R")
        view.text(0, 0.5, left, ha="right", va="center", **style)
        view.text(1, 0.5, right, ha="left", va="center", **style)


def _colour_bar(axes: Axes, layer: Layer) -> None:
    axes.imshow(np.linspace(0, 1, 128)[None], cmap=layer.colour_map, aspect="auto")
    axes.set_axis_off()
    low, high = layer.limits
    style: dict[str, Any] = {"color": "white", "transform": axes.transAxes, "size": 8}
    for value, text in layer.ticks or [(value, f"{value:.3g}") for value in (low, high)]:
        axes.text((value - low) / (high - low), -0.45, text, ha="center", va="top", **style)
    axes.text(-0.06, 0.5, layer.label, ha="right", va="center", **style)
