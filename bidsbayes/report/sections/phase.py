"""The report's section on phase mapping."""

import numpy as np
import scipy

from bidsbayes.analyses.phase import PhaseFacts, file_name
from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report import design
from bidsbayes.report.blocks import Block, Picture
from bidsbayes.report.brain import Brain, Layer
from bidsbayes.report.contrasts import places
from bidsbayes.report.section import Headline, Section


def _strengths(stored: Stored) -> dict[str, FloatArray]:
    """Each condition's F over the value that has p = 0.001."""
    facts = stored.facts(PhaseFacts)
    critical = scipy.special.fdtri(2 * stored.settings.design.harmonics, facts.dof, 0.999)
    return {name: stored.map(Key("F", file_name(name, stored.settings))) / critical for name in facts.periodic}


def _on_lags(lags: FloatArray) -> str:
    if not len(lags):
        return "No voxel responds to both."
    return f"The median haemodynamic lag is {np.median(lags):.1f} s."


def headlines(stored: Stored) -> list[Headline]:
    responding = {name: strength > 1 for name, strength in _strengths(stored).items()}
    rows = [
        Headline(name, f"{places(stored, int(voxels.sum()))} respond at p < 0.001.")
        for name, voxels in responding.items()
    ]
    for pair, (first, second) in stored.facts(PhaseFacts).pairs.items():
        lags = stored.map(Key("lag", pair))[responding[first] & responding[second]]
        rows.append(Headline(pair, _on_lags(lags)))
    return rows


def _delay_picture(stored: Stored, brain: Brain, name: str, opacity: FloatArray) -> Picture:
    period = stored.settings.design.periods[name]
    layer = Layer(stored.map(Key("delay", file_name(name, stored.settings))), "hsv", (0, period), "Delay (s)", opacity)
    caption = "When in the cycle each voxel peaks, fading where its response is not significant."
    return Picture(name, caption, brain.draw([layer], interest=opacity))


def _pair_picture(stored: Stored, brain: Brain, pair: str, first: str, opacity: FloatArray) -> Picture:
    position = Layer(stored.map(Key("position", pair)), "hsv", (0, 2 * np.pi), "Position (rad)", opacity)
    lag = Layer(stored.map(Key("lag", pair)), "viridis", (2, 9), "Lag (s)", opacity)
    caption = (
        f"The preferred position along the sweep of {first}, which should vary smoothly, and the lag, which "
        "should be near 5 s."
    )
    return Picture(pair, caption, brain.draw([position], [lag], interest=opacity))


def results(stored: Stored) -> list[Block]:
    brain = Brain(stored)
    opacities = {name: np.clip(2 * strength - 1.5, 0, 1) for name, strength in _strengths(stored).items()}
    blocks: list[Block] = [_delay_picture(stored, brain, name, opacity) for name, opacity in opacities.items()]
    for pair, (first, second) in stored.facts(PhaseFacts).pairs.items():
        blocks.append(_pair_picture(stored, brain, pair, first, np.minimum(opacities[first], opacities[second])))
    return blocks


def methods(stored: Stored) -> list[str]:
    if not stored.is_run:
        return []
    text = "Delays were the times to the peak of each fitted cycle (Madsen, 2009)."
    return [design.task_model(stored), design.noise_model(stored), text]


SECTION = Section("Phase maps", headlines, results, methods)
