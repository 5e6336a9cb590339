"""Maps drawn on slices of the mean image."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from nibabel import orientations

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.figures import WIDTH, encode

WARM = LinearSegmentedColormap.from_list("warm", ["#c81e1e", "#ff8c00", "#fff35c"])
COOL = LinearSegmentedColormap.from_list("cool", ["#2b4fd8", "#1fa2ff", "#a8f4ff"])
DIVERGING = LinearSegmentedColormap.from_list("both", ["#a8f4ff", "#2b6fd8", "#303030", "#d8401e", "#fff35c"])


@dataclass(frozen=True)
class Layer:
    values: FloatArray  # (voxels,)
    colours: Any  # a colour map or its name
    limits: tuple[float, float]
    label: str
    opacity: Array | float = 1.0  # or (voxels,)
    ticks: Sequence[tuple[float, str]] = ()


def continuous(values: FloatArray, label: str, colours: Any = "viridis", low: float | None = None) -> Layer:
    """A layer whose colours span all but the most extreme values."""
    least, most = np.percentile(values, [1, 99])
    least = least if low is None else low
    return Layer(values, colours, (least, max(most, least + 1e-6 * abs(least) + 1e-9)), label)


class Brain:
    """A result's voxels, turned so that the right of the head is on the right."""

    def __init__(self, stored: Stored) -> None:
        self.voxels = stored.domain
        grid = self.voxels.grid
        self._turn = orientations.io_orientation(grid.affine)
        self._affine = grid.affine @ orientations.inv_ornt_aff(self._turn, grid.shape)
        self._mask = self._upright(self.voxels.mask)
        self._background = self._upright(stored.array("background"))
        extent = [np.flatnonzero(self._mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
        lengths = [where[-1] - where[0] + 1 for where in extent]
        self._axis = int(np.argmin(lengths)) if min(lengths[:2]) * 4 < lengths[2] else 2
        self._slices = extent[self._axis]
        self._box = tuple(
            slice(max(where[0] - 2, 0), where[-1] + 3) for axis, where in enumerate(extent) if axis != self._axis
        )

    def _upright(self, volume: Array) -> Array:
        return orientations.apply_orientation(volume, self._turn)

    def _choose(self, interest: FloatArray | None, count: int) -> list[int]:
        """Slices at even steps, each moved to where there is most to see nearby."""
        if len(self._slices) <= count:
            return list(self._slices)
        trim = len(self._slices) // 10 if len(self._slices) > 2 * count else 0
        if interest is None or not np.any(interest):
            return [
                band[len(band) // 2] for band in np.array_split(self._slices[trim : len(self._slices) - trim], count)
            ]
        amount = self._upright(self.voxels.scatter(interest * 1.0)).sum(axis=tuple({0, 1, 2} - {self._axis}))[
            self._slices
        ]
        area = self._mask.sum(axis=tuple({0, 1, 2} - {self._axis}))[self._slices]
        score, chosen = amount + 1e-6 * amount.max() * area / area.max(), []
        for _ in range(count):
            chosen.append(int(np.argmax(score)))
            reach = max(0, len(score) // (2 * count))
            score[max(0, chosen[-1] - reach) : chosen[-1] + reach + 1] = -1
        return sorted({int(self._slices[index]) for index in chosen})

    def _strip(self, volume: Array, slices: Sequence[int]) -> Array:
        return np.hstack([volume.take(index, self._axis)[self._box].T[::-1] for index in slices])

    def draw(
        self,
        *rows: Sequence[Layer],
        interest: FloatArray | None = None,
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
        width, pitch = height / aspect, height + 0.72
        total = pitch * len(rows) + bool(below)
        figure = Figure((WIDTH, total), facecolor="black")
        if below:
            below(figure)

        def axes(left: float, bottom: float, wide: float, high: float) -> Any:
            return figure.add_axes((left / WIDTH, bottom / total, wide / WIDTH, high / total))

        for row, layers in enumerate(rows):
            base, picture = total - pitch * (row + 1), np.repeat(grey[..., None], 3, axis=-1)
            for index, layer in enumerate(layers):
                colours = colormaps[layer.colours] if isinstance(layer.colours, str) else layer.colours
                level = (
                    self._strip(self._upright(self.voxels.scatter(layer.values)), slices) - layer.limits[0]
                ) / np.ptp(layer.limits)
                opacity = self.voxels.scatter(np.broadcast_to(layer.opacity, len(self.voxels)) * 1.0)
                picture += self._strip(self._upright(opacity), slices)[..., None] * (colours(level)[..., :3] - picture)
                left = WIDTH * (index + 0.5) / len(layers)
                _colour_bar(axes(left, base + 0.27, 1.9, 0.11), layer, colours)
            view = axes((WIDTH - width) / 2, base + 0.48, width, height)
            view.imshow(np.clip(picture, 0, 1), aspect="auto", interpolation="nearest")
            view.set_axis_off()
            self._label(view, slices)
        return encode(figure)

    def _label(self, view: Any, slices: Sequence[int]) -> None:
        style = {"color": "#c8c8c8", "transform": view.transAxes, "size": 7.5}
        for place, index in enumerate(slices):
            centre = np.array([*((np.array(self._mask.shape) - 1) / 2), 1])
            centre[self._axis] = index
            text = f"{'xyz'[self._axis]} = {round((self._affine @ centre)[self._axis])}"
            view.text((place + 0.5) / len(slices), 1.01, text, ha="center", va="bottom", **style)
        for x, side, align in zip((0, 1), "PA" if self._axis == 0 else "LR", ("right", "left"), strict=True):
            view.text(x, 0.5, side, ha=align, va="center", **style)


def _colour_bar(axes: Any, layer: Layer, colours: Any) -> None:
    axes.imshow(np.linspace(0, 1, 128)[None], cmap=colours, aspect="auto")
    axes.set_axis_off()
    low, high = layer.limits
    style = {"color": "white", "transform": axes.transAxes, "size": 8}
    for value, text in layer.ticks or [(value, f"{value:.3g}") for value in (low, high)]:
        axes.text((value - low) / (high - low), -0.45, text, ha="center", va="top", **style)
    axes.text(-0.06, 0.5, layer.label, ha="right", va="center", **style)
