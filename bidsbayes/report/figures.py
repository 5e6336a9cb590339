"""The look that all figures share, and their encoding."""

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bidsbayes.report.blocks import Picture, PrintFile
from bidsbayes.report.png import png_bytes

BLUE = "#2166ac"
ORANGE = "#e08214"
GREY = "#8a929c"
GREEN = "#1b9e77"
RED = "#c0392b"
PURPLE = "#7b52ab"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, GREY)
WIDTH = 10.0  # inches
_TOP = 0.28
_COLUMN_GAP = 0.7
STYLE: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "text.parse_math": False,  # a condition may be called $x$
}


def short(text: str, most: int = 32) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def panels(
    rows: int = 1,
    columns: int = 1,
    height: float = 2.3,
    *,
    gap: float = 0.6,
    bottom: float = 0.48,
    left: float = 0.7,
    right: float = 0.2,
    widths: Sequence[float] | None = None,
    **options: Any,
) -> tuple[Figure, Any]:
    """A figure with a flat array of axes. Margins are fixed, in inches: fitting them would double the time."""
    figure = Figure((WIDTH, height))
    panel_height = (height - bottom - _TOP - gap * (rows - 1)) / rows
    panel_width = (WIDTH - left - right - _COLUMN_GAP * (columns - 1)) / columns
    layout = {
        "left": left / WIDTH,
        "right": 1 - right / WIDTH,
        "bottom": bottom / height,
        "top": 1 - _TOP / height,
        "hspace": gap / panel_height,
        "wspace": _COLUMN_GAP / panel_width,
    }
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=layout, width_ratios=widths, **options)
    return figure, axes.ravel()


def _rendered(figure: Figure, dpi: int) -> Image.Image:
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings(action="ignore"):  # the font lacks some scripts that names are written in
        canvas.draw()
    return Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")  # type: ignore[arg-type]


def _data_uri(image: Image.Image) -> str:
    out = io.BytesIO()
    image.save(out, "WEBP", quality=92, method=0)
    return "data:image/webp;base64," + base64.b64encode(out.getvalue()).decode()


def encode(figure: Figure) -> str:
    """A figure as a data URI."""
    return _data_uri(_rendered(figure, 120))


def for_print(figure: Figure, title: str, caption: str, name: str) -> Picture:
    """A picture that is also a file of that name, at 300 dots an inch for a width of 8 inches."""
    image = _rendered(figure, 240)
    file = PrintFile(name, png_bytes(np.asarray(image), dpi=300))
    return Picture(title, caption, _data_uri(image.reduce(2)), file=file)
