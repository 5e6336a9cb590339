"""Pictures placed on a figure in inches. Axes of their own would take longer to make than they do to draw."""

from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.transforms import Bbox, BboxTransform
from PIL import Image

from bidsbayes.common.arrays import Array


class Box(NamedTuple):
    """In inches from the figure's lower left."""

    left: float
    bottom: float
    width: float
    height: float

    def at(self, across: float, up: float) -> tuple[float, float]:
        """The point at those shares of the width and the height."""
        return self.left + across * self.width, self.bottom + up * self.height

    def fitting(self, width: float, height: float) -> "Box":
        """The largest box of those proportions, centred in this one."""
        scale = min(self.width / width, self.height / height)
        left = self.left + (self.width - scale * width) / 2
        bottom = self.bottom + (self.height - scale * height) / 2
        return Box(left, bottom, scale * width, scale * height)


class Raster(Artist):
    """(rows, columns, 3 or 4) bytes with the top row first, stretched over a box without smoothing."""

    def __init__(self, pixels: Array, box: Box) -> None:
        super().__init__()
        self._upside_down = Image.fromarray(np.ascontiguousarray(pixels[::-1])).convert("RGBA")
        self._box = box

    def draw(self, renderer: RendererBase) -> None:
        dpi = self.figure.dpi
        whole = Bbox.from_bounds(*(round(inches * dpi) for inches in self._box))
        seen = Bbox.intersection(whole, Bbox.from_bounds(0, 0, *renderer.get_canvas_width_height()))
        if seen is None or min(seen.size) < 1:
            return
        source = Bbox.from_bounds(0, 0, *self._upside_down.size)
        x0, y0, x1, y1 = BboxTransform(whole, source).transform(seen.get_points()).clip(0, source.max).flat
        size = int(seen.width), int(seen.height)
        stretched = self._upside_down.resize(size, Image.Resampling.NEAREST, (x0, y0, x1, y1))
        renderer.draw_image(renderer.new_gc(), seen.x0, seen.y0, np.array(stretched))
