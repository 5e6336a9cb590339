"""Figures of the recordings, and of what each family of columns explains."""

import numpy as np

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Picture
from bidsbayes.report.brain import Brain, Layer
from bidsbayes.report.figures import BLUE, RED, encode, panels

_WORDS = {"cardiac": ("beats", 15), "respiratory": ("breaths", 60)}


def recordings(stored: Stored) -> list[Block]:
    signals = stored.facts.get("physiology")
    if not signals:
        return []
    figure, axes = panels(len(signals), 3, 0.5 + 1.5 * len(signals), widths=(3, 2, 2), left=0.3)
    for (kind, facts), (whole, close, rate) in zip(signals.items(), axes.reshape(-1, 3), strict=True):
        (times, trace), peaks, (noun, seconds) = (
            stored.array(f"{kind}_trace"),
            stored.array(f"{kind}_peaks"),
            _WORDS[kind],
        )
        bad = [stretch for stretch in stored.array(f"{kind}_bad") if stretch[1] > stretch[0]]
        length = stored.array("times")[-1]
        start = np.clip(bad[0][0] - seconds / 2 if bad else length / 2, 0, max(0, length - seconds))
        for panel, span in ((whole, (0, length)), (close, (start, start + seconds))):
            shown = (times >= span[0]) & (times <= span[1])
            panel.plot(times[shown], trace[shown], color=BLUE, linewidth=0.3 if panel is whole else 0.9)
            panel.set(xlim=span, yticks=[])
            panel.broken_barh(
                [(a, b - a) for a, b in bad], (0, 1), transform=panel.get_xaxis_transform(), color=RED, alpha=0.3
            )
        peaks = peaks[(peaks >= start) & (peaks <= start + seconds)]
        peaks = [peak for peak in peaks if not any(first < peak < last for first, last in bad)]
        close.plot(peaks, np.interp(peaks, times, trace), "v", color="#222", markersize=4)
        rate.plot(*stored.array(f"{kind}_rates"), ".", color=BLUE, markersize=2)
        whole.set_title(f"{kind.capitalize()} ({facts['kind']})")
        close.set_title(f"Detail, with its {noun}")
        rate.set_title(f"{facts['rate']:.0f} {noun} a minute")
    for panel in axes[-3:]:
        panel.set_xlabel("Time (s)")
    caption = (
        "Each marker should sit on one beat or breath; in red stretches the recording is bad, and its columns are zero."
    )
    return [Picture("Recordings", caption, encode(figure))]


def explained(stored: Stored) -> list[Block]:
    if not stored.facts.get("families"):
        return []
    rows = [
        [Layer(shares * 1.0, "inferno", (0, max(10, np.percentile(shares, 99.5))), f"{name} (%)")]
        for name, shares in zip(stored.facts["families"], stored.array("shares"), strict=True)
    ]
    caption = (
        "Each row is the share of the variance that one family of columns explains once the others are removed; "
        "motion belongs at the edges, and cardiac noise near vessels and fluid."
    )
    return [Picture("Variance explained", caption, Brain(stored).draw(*rows, count=10))]


def cardiac(stored: Stored) -> list[Block]:
    if "cardiac_counts" not in stored.facts:
        return []
    found, counts = stored.array("cardiac_found"), stored.facts["cardiac_counts"]
    ticks = [(0, "0"), (np.pi, "π"), (2 * np.pi, "2π")]
    layer = Layer(
        stored.map(Key("phase", family="cardiac")), "hsv", (0, 2 * np.pi), "Phase after the beat", found, ticks
    )
    figure, (axes,) = panels(height=1.8)
    axes.plot(counts, ".-", color=BLUE)
    axes.set(xlabel="Slice", ylabel="Voxels", ylim=(0, None))
    how = "Each slice has its own design here" if stored.facts["slicewise"] else "One design serves all slices here"
    return [
        Picture(
            "Cardiac phase",
            "Voxels that pulse with the heart (p < 0.001), coloured by when in the cycle they peak.",
            Brain(stored).draw([layer], interest=found),
        ),
        Picture(
            "", f"Those voxels by slice; a zigzag means that the slices' timing is not matched. {how}.", encode(figure)
        ),
    ]
