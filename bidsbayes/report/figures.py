"""The look that all figures share, and their encoding."""

import base64
import io
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

BLUE, ORANGE, GREY, GREEN, RED, PURPLE = "#2166ac", "#e08214", "#8a929c", "#1b9e77", "#c0392b", "#7b52ab"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, GREY)
WIDTH = 10.0  # inches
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
    panel_height = (height - bottom - 0.28 - gap * (rows - 1)) / rows
    panel_width = (WIDTH - left - right - 0.7 * (columns - 1)) / columns
    layout = {"left": left / WIDTH, "right": 1 - right / WIDTH, "bottom": bottom / height, "top": 1 - 0.28 / height}
    layout |= {"hspace": gap / panel_height, "wspace": 0.7 / panel_width}
    return figure, figure.subplots(
        rows, columns, squeeze=False, gridspec_kw=layout, width_ratios=widths, **options
    ).ravel()


def encode(figure: Figure) -> str:
    """A figure as a data URI."""
    figure.set_dpi(120)
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings(action="ignore"):  # the font lacks some scripts that names are written in
        canvas.draw()
    out = io.BytesIO()
    Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB").save(
        out, "PNG", compress_level=3
    )  # type: ignore[arg-type]
    return "data:image/png;base64," + base64.b64encode(out.getvalue()).decode()
