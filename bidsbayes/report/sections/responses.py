"""Regions' response shapes, as the participants' and the group's reports both show them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Picture, plural
from bidsbayes.report.brain import Brain, Layer
from bidsbayes.report.figures import BLUE, encode, panels, short
from bidsbayes.report.section import Headline

TITLE = "Response shapes"
_PER_FIGURE = 20
_COLUMNS = 4


@dataclass(frozen=True)
class Response:
    row: int  # in the table of regions
    label: int
    name: str
    time_to_peak: float
    reliable: bool
    times: FloatArray
    mean: FloatArray
    lower: FloatArray
    upper: FloatArray


Backdrop = Callable[[Axes, Response], None]  # draws what a response is compared with


def _responses(stored: Stored) -> list[Response]:
    regions = stored.table(Key(suffix="regions"))
    samples = stored.table(Key(suffix="response"))
    count = len(regions["region"])
    curves = {name: np.array(samples[name], float).reshape(count, -1) for name in ("time", "mean", "lower", "upper")}
    return [
        Response(
            row=row,
            label=int(regions["region"][row]),
            name=regions["name"][row],
            time_to_peak=float(regions["time_to_peak"][row]),
            reliable=regions["reliable"][row] == "true",
            times=curves["time"][row],
            mean=curves["mean"][row],
            lower=curves["lower"][row],
            upper=curves["upper"][row],
        )
        for row in range(count)
    ]


def regions_headline(stored: Stored) -> Headline:
    responses = _responses(stored)
    peaks = [response.time_to_peak for response in responses if response.reliable]
    text = f"{len(peaks)} of {plural(len(responses), 'region')} have a reliable response"
    if peaks:
        text += f", peaking from {min(peaks):.1f} to {max(peaks):.1f} s"
    return Headline("Regions", f"{text}.")


def _draw(panel: Axes, response: Response) -> None:
    times = response.times
    panel.fill_between(times, response.lower, response.upper, color=BLUE, alpha=0.25, linewidth=0)
    panel.plot(times, response.mean, color=BLUE)
    panel.set(title=short(response.name, 34), xlim=times[[0, -1]], yticks=[0, 1], xticks=times[::10])
    panel.title.set_fontsize(8)
    panel.text(0.98, 0.9, f"peak {response.time_to_peak:.1f} s", ha="right", transform=panel.transAxes)


def _figure(responses: Sequence[Response], backdrop: Backdrop | None) -> str:
    rows = int(np.ceil(len(responses) / _COLUMNS))
    figure, axes = panels(rows, _COLUMNS, 0.35 + 1.55 * rows, gap=0.5, left=0.45)
    for panel in axes[len(responses) :]:
        panel.remove()
    for panel, response in zip(axes, responses, strict=False):
        if backdrop:
            backdrop(panel, response)
        _draw(panel, response)
    figure.supxlabel("Time after the event (s)", size=8.5)
    return encode(figure)


def _peak_map(stored: Stored, labels: FloatArray, responses: Sequence[Response]) -> Picture:
    peaks = np.zeros(len(labels))
    for response in responses:
        peaks[labels == response.label] = response.time_to_peak
    layer = Layer(peaks, "turbo", (3, 8), "Time to peak (s)", peaks > 0)
    picture = Brain(stored).draw([layer], interest=peaks > 0)
    return Picture("Time to peak", "Reliable regions only; the canonical response peaks at 5 s.", picture)


def response_pictures(
    stored: Stored, labels: FloatArray, caption: str, backdrop: Backdrop | None = None
) -> list[Block]:
    """Every reliable region's shape, and the map of their times to peak from each voxel's label."""
    reliable = [response for response in _responses(stored) if response.reliable]
    if not reliable:
        return []
    pictures: list[Block] = []
    for first in range(0, len(reliable), _PER_FIGURE):
        title = "" if first else "Reliable responses"
        pictures.append(Picture(title, caption, _figure(reliable[first : first + _PER_FIGURE], backdrop)))
    return [*pictures, _peak_map(stored, labels, reliable)]
