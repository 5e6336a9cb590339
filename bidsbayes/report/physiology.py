"""Figures of the recordings, and of what each family of columns explains."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from bidsbayes.analyses.glm.facts import CardiacFacts, NoiseFacts
from bidsbayes.analyses.run_facts import Recordings, RunFacts
from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Picture
from bidsbayes.report.brain import Brain, Layer
from bidsbayes.report.figures import BLUE, RED, encode, panels

_CYCLES = {"cardiac": "beats", "respiratory": "breaths"}
_DETAIL_SECONDS = {"cardiac": 15, "respiratory": 60}


@dataclass(frozen=True)
class _Trace:
    times: FloatArray
    values: FloatArray
    peaks: FloatArray  # seconds
    bad: FloatArray  # (stretches, 2) starts and ends

    @classmethod
    def of(cls, kept: Recordings, rhythm: str) -> "_Trace":
        times, values = kept.traces[rhythm]
        bad = kept.bad[rhythm].reshape(-1, 2)
        return cls(times, values, kept.peaks[rhythm], bad[bad[:, 1] > bad[:, 0]])

    def draw(self, panel: Axes, start: float, end: float, linewidth: float) -> None:
        shown = (self.times >= start) & (self.times <= end)
        panel.plot(self.times[shown], self.values[shown], color=BLUE, linewidth=linewidth)
        panel.set(xlim=(start, end), yticks=[])
        stretches = [(first, last - first) for first, last in self.bad]
        panel.broken_barh(stretches, (0, 1), transform=panel.get_xaxis_transform(), color=RED, alpha=0.3)

    def draw_detail(self, panel: Axes, seconds: float, run_length: float) -> None:
        """Some seconds with their peaks: around the start of the first bad stretch, or else from the run's middle."""
        wanted = self.bad[0, 0] - seconds / 2 if len(self.bad) else run_length / 2
        start = np.clip(wanted, 0, max(0, run_length - seconds))
        self.draw(panel, start, start + seconds, linewidth=0.9)
        shown = self.peaks[(self.peaks >= start) & (self.peaks <= start + seconds)]
        good = [peak for peak in shown if not any(first < peak < last for first, last in self.bad)]
        panel.plot(good, np.interp(good, self.times, self.values), "v", color="#222", markersize=4)


def recordings(stored: Stored) -> list[Block]:
    kept = stored.facts(Recordings)
    rhythms = kept.physiology
    if not rhythms:
        return []
    run_length = stored.facts(RunFacts).times[-1]
    figure, axes = panels(len(rhythms), 3, 0.5 + 1.5 * len(rhythms), widths=(3, 2, 2), left=0.3)
    for rhythm, (whole, detail, rate) in zip(rhythms, axes.reshape(-1, 3), strict=True):
        trace = _Trace.of(kept, rhythm)
        trace.draw(whole, 0, run_length, linewidth=0.3)
        whole.set_title(f"{rhythm.capitalize()} ({rhythms[rhythm].kind})")
        trace.draw_detail(detail, _DETAIL_SECONDS[rhythm], run_length)
        detail.set_title(f"Detail, with its {_CYCLES[rhythm]}")
        rate.plot(*kept.rates[rhythm], ".", color=BLUE, markersize=2)
        rate.set_title(f"{rhythms[rhythm].rate:.0f} {_CYCLES[rhythm]} a minute")
    for panel in axes[-3:]:
        panel.set_xlabel("Time (s)")
    caption = (
        "Each marker should sit on one beat or breath; in red stretches the recording is bad, and its columns are zero."
    )
    return [Picture("Recordings", caption, encode(figure))]


def explained(stored: Stored) -> list[Block]:
    noise = stored.facts(NoiseFacts)
    if not noise.families:
        return []
    rows = [
        [Layer(shares * 1.0, "inferno", (0, max(10, np.percentile(shares, 99.5))), f"{name} (%)")]
        for name, shares in zip(noise.families, noise.shares, strict=True)
    ]
    caption = (
        "Each row is the share of the variance that one family of columns explains once the others are removed; "
        "motion belongs at the edges, and cardiac noise near vessels and fluid."
    )
    return [Picture("Variance explained", caption, Brain(stored).draw(*rows, count=10))]


def _cardiac_phase(stored: Stored) -> Picture:
    found = stored.facts(CardiacFacts).cardiac_found
    phase = stored.map(Key("phase", family="cardiac"))
    ticks = [(0, "0"), (np.pi, "π"), (2 * np.pi, "2π")]
    layer = Layer(phase, "hsv", (0, 2 * np.pi), "Phase after the beat", found, ticks)
    caption = "Voxels that pulse with the heart (p < 0.001), coloured by when in the cycle they peak."
    return Picture("Cardiac phase", caption, Brain(stored).draw([layer], interest=found))


def _cardiac_slices(stored: Stored) -> Picture:
    figure, (axes,) = panels(height=1.8)
    axes.plot(stored.facts(CardiacFacts).cardiac_counts, ".-", color=BLUE)
    axes.set(xlabel="Slice", ylabel="Voxels", ylim=(0, None))
    slicewise = stored.facts(RunFacts).slicewise
    how = "Each slice has its own design here" if slicewise else "One design serves all slices here"
    caption = f"Those voxels by slice; a zigzag means that the slices' timing is not matched. {how}."
    return Picture("", caption, encode(figure))


def cardiac(stored: Stored) -> list[Block]:
    if not stored.has_facts(CardiacFacts):
        return []
    return [_cardiac_phase(stored), _cardiac_slices(stored)]
