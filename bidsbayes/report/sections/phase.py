"""The report's section on phase mapping."""

import numpy as np
from scipy.special import fdtri

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import design
from bidsbayes.report.blocks import Block, Picture, plural
from bidsbayes.report.brain import Brain, Layer

TITLE = "Phase maps"


def _strength(stored: Stored, name: str) -> FloatArray:
    """F over the value that has p = 0.001."""
    return stored.map(Key("F", name)) / fdtri(2 * stored.settings.design.harmonics, stored.facts["dof"], 0.999)


def headlines(stored: Stored) -> list[tuple[str, str]]:
    found = [
        (name, f"{plural(int(np.sum(_strength(stored, name) > 1)), 'voxel')} respond at p < 0.001.")
        for name in stored.facts["periodic"]
    ]
    for pair, names in stored.facts["pairs"].items():
        lags = stored.map(Key("lag", pair))[np.minimum(*(_strength(stored, name) for name in names)) > 1]
        found.append(
            (
                pair,
                f"The median haemodynamic lag is {np.median(lags):.1f} s."
                if len(lags)
                else "No voxel responds to both.",
            )
        )
    return found


def results(stored: Stored) -> list[Block]:
    brain, found = Brain(stored), list[Block]()
    opacity = {name: np.clip(2 * _strength(stored, name) - 1.5, 0, 1) for name in stored.facts["periodic"]}
    for name, shown in opacity.items():
        layer = Layer(
            stored.map(Key("delay", name)), "hsv", (0, stored.settings.design.periods[name]), "Delay (s)", shown
        )
        found.append(
            Picture(
                name,
                "When in the cycle each voxel peaks, fading where its response is not significant.",
                brain.draw([layer], interest=shown),
            )
        )
    for pair, (first, second) in stored.facts["pairs"].items():
        shown = np.minimum(opacity[first], opacity[second])
        position = Layer(stored.map(Key("position", pair)), "hsv", (0, 2 * np.pi), "Position (rad)", shown)
        lag = Layer(stored.map(Key("lag", pair)), "viridis", (2, 9), "Lag (s)", shown)
        caption = (
            f"The preferred position along the sweep of {first}, which should vary smoothly, and the lag, which "
            "should be near 5 s."
        )
        found.append(Picture(pair, caption, brain.draw([position], [lag], interest=shown)))
    return found


def checks(stored: Stored) -> list[Block]:
    return []


def methods(stored: Stored) -> list[str]:
    if not stored.is_run:
        return []
    text = "Delays were the times to the peak of each fitted cycle (Madsen, 2009)."
    return [design.task_model(stored), design.noise_model(stored), text]
