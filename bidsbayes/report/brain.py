"""Maps drawn on the brain: on slices of a volume, or on the cortex."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from bidsbayes.common.arrays import Array, FloatArray
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.figures import WIDTH, encode
from bidsbayes.report.glass import draw_glass
from bidsbayes.report.raster import Box, Raster
from bidsbayes.report.views.cortex import Cortex
from bidsbayes.report.views.slices import Slices
from bidsbayes.report.views.strip import Strip, View
from bidsbayes.report.views.underlay import Underlay, underlay_of
from bidsbayes.space.surface import Surface

_BAR_ROOM = 0.48  # inches
_TITLE_ROOM = 0.24
_GLASS = 2.3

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
    spares_air: bool = False  # whether it is left off where the picture beneath is black

    @property
    def colour_map(self) -> Colormap:
        return colormaps[self.colours] if isinstance(self.colours, str) else self.colours

    def levels(self) -> FloatArray:
        """Each value's place between the limits, above 0 and up to 1."""
        return np.clip((self.values - self.limits[0]) / np.ptp(self.limits), 0.005, 1)


def continuous(values: FloatArray, label: str, colours: Colormap | str = "viridis", low: float | None = None) -> Layer:
    """A layer whose colours span all but the most extreme values."""
    least, most = np.percentile(values, [1, 99])
    least = least if low is None else low
    return Layer(values, colours, (least, max(most, least + 1e-6 * abs(least) + 1e-9)), label)


def axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes placed in inches."""
    total = figure.get_figheight()
    return figure.add_axes((left / WIDTH, bottom / total, width / WIDTH, height / total))


def painted(strip: Strip, layers: Sequence[Layer]) -> Array:
    """A strip in RGB, with each layer blended over those before it."""
    places = strip.places.ravel()
    grey = strip.grey.ravel()
    inside = np.flatnonzero(places >= 0)
    picture = np.repeat(grey.astype(np.float32)[:, None], 3, axis=1)
    for layer in layers:
        opacity = np.broadcast_to(layer.opacity, len(layer.values))[places[inside]].astype(np.float32)
        if layer.spares_air:
            opacity *= grey[inside] > 0.01
        pixels = inside[opacity > 0]
        level = (layer.values[places[pixels]] - layer.limits[0]) / np.ptp(layer.limits)
        colours = layer.colour_map(level, bytes=True)[:, :3] * (strip.light.ravel()[pixels, None] / 255)
        picture[pixels] += opacity[opacity > 0, None] * (colours - picture[pixels])
    return (255 * picture.clip(0, 1)).astype(np.uint8).reshape(*strip.grey.shape, 3)


def _height(strip: Strip) -> float:
    rows, columns = strip.places.shape
    return min((WIDTH - 0.4) * rows / columns, 2.2)


def _label(figure: Figure, strip: Strip, box: Box) -> None:
    style: dict[str, Any] = {"color": "#c8c8c8", "transform": figure.dpi_scale_trans, "size": 7.5}
    for panel, (start, end) in zip(strip.panels, pairwise(strip.edges), strict=True):
        figure.text(*box.at((start + end) / 2, 1.01), panel.title, ha="center", va="bottom", **style)
    figure.text(*box.at(0, 0.5), strip.panels[0].sides[0], ha="right", va="center", **style)
    figure.text(*box.at(1, 0.5), strip.panels[-1].sides[1], ha="left", va="center", **style)


def _mark_peaks(figure: Figure, strip: Strip, box: Box) -> None:
    rows, columns = strip.places.shape
    for panel, start in zip(strip.panels, strip.edges, strict=False):
        if panel.mark:
            row = (rows - len(panel.places)) // 2 + panel.mark[0]
            centre = box.at(start + (panel.mark[1] + 0.5) / columns, 1 - (row + 0.5) / rows)
            figure.add_artist(Circle(centre, 0.076, fill=False, color="#6eff8c", transform=figure.dpi_scale_trans))


def draw_strip(figure: Figure, strip: Strip, layers: Sequence[Layer], room: Box) -> None:
    """As large as fits in the `room`."""
    rows, columns = strip.places.shape
    box = room.fitting(columns, rows)
    figure.add_artist(Raster(painted(strip, layers), box))
    _label(figure, strip, box)
    _mark_peaks(figure, strip, box)


def _draw_row(figure: Figure, bottom: float, strips: Sequence[Strip], layers: Sequence[Layer]) -> None:
    for index, layer in enumerate(layers):
        left = WIDTH * (index + 0.5) / len(layers)
        if len(layers) < 3:
            _colour_bar(figure, layer, left, bottom + 0.27, 1.9)
        else:
            _colour_bar(figure, layer, left - 0.2, bottom + 0.27, 1.3)
    bottom += _BAR_ROOM
    for strip in reversed(strips):
        height = _height(strip)
        draw_strip(figure, strip, layers, Box(0.2, bottom, WIDTH - 0.4, height))
        bottom += height + _TITLE_ROOM


class Brain:
    """Draws maps on a result's places."""

    view: View

    def __init__(self, stored: Stored) -> None:
        if isinstance(stored.domain, Surface):
            self.view = Cortex(stored.domain, stored.background)
            self.underlay = Underlay(None, "the inflated cortex", in_mni=False)
        else:
            self.underlay = underlay_of(stored)
            self.view = Slices.of(stored.domain, stored.background, self.underlay.anatomy)

    def through(self, position: int) -> Strip | None:
        return self.view.through(position)

    def figure(
        self,
        rows: Sequence[Sequence[Layer]],
        interest: Array | None,
        count: int,
        *,
        above: float = 0,
        below: float = 0,
        fine: bool = False,
    ) -> Figure:
        """As `draw`, with that many inches left free above and below the rows."""
        strips = self.view.strips(interest, count, fine=fine)
        row_height = _BAR_ROOM + sum(_height(strip) + _TITLE_ROOM for strip in strips)
        top = row_height * len(rows) + below
        figure = Figure((WIDTH, top + above), facecolor="black")
        if not strips:
            figure.text(0.5, 1 - 0.28 / top, "The cortex cannot be drawn without a mesh.", color="white", ha="center")
            return figure
        for row, layers in enumerate(rows):
            _draw_row(figure, top - row_height * (row + 1), strips, layers)
        return figure

    def draw(
        self,
        *rows: Sequence[Layer],
        interest: Array | None = None,
        count: int = 7,
        below: Callable[[Figure], None] | None = None,
    ) -> str:
        """Rows of slices or views, each with its layers and their colour bars. `interest` draws slices toward it.

        `below` draws in a strip of one inch at the bottom.
        """
        figure = self.figure(rows, interest, count, below=1 if below else 0)
        if below:
            below(figure)
        return encode(figure)

    def overview(self, negative: Layer, positive: Layer) -> Figure:
        """Findings of both signs on slices or views, and for a volume on a glass brain above those."""
        shown = np.asarray(negative.opacity) | np.asarray(positive.opacity)
        slices = self.view
        if not isinstance(slices, Slices) or slices.is_flat:
            return self.figure([[negative, positive]], shown, 7)
        figure = self.figure([[negative, positive]], shown, 7, above=_GLASS, fine=True)
        signed = positive.levels() * positive.opacity - negative.levels() * negative.opacity
        stops = np.linspace(0, 1, 128)
        colours = ListedColormap([*negative.colour_map(stops[::-1]), *positive.colour_map(stops)])
        rooms = [Box(0.9 + 2.8 * axis, figure.get_figheight() - _GLASS, 2.6, _GLASS - 0.08) for axis in range(3)]
        draw_glass(figure, rooms, slices, signed, colours, self.underlay.in_mni)
        return figure


def _colour_bar(figure: Figure, layer: Layer, left: float, bottom: float, width: float) -> None:
    """Placed in inches."""
    colours = layer.colour_map(np.linspace(0, 1, 128), bytes=True)
    figure.add_artist(Raster(colours[None], Box(left, bottom, width, 0.11)))
    low, high = layer.limits
    style: dict[str, Any] = {"color": "white", "transform": figure.dpi_scale_trans, "size": 8}
    for value, text in layer.ticks or [(value, f"{value:.3g}") for value in (low, high)]:
        figure.text(left + width * (value - low) / (high - low), bottom - 0.05, text, ha="center", va="top", **style)
    figure.text(left - 0.11, bottom + 0.055, layer.label, ha="right", va="center", **style)
