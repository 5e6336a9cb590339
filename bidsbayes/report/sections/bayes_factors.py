"""How a map of log Bayes factors is counted and drawn, for a participant or the group."""

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.report.blocks import Picture
from bidsbayes.report.brain import DIVERGING, Brain, Layer

TITLE = "Bayes factors"
_STRONG = 3.0  # a Bayes factor of 20


def strongly_for(values: FloatArray) -> int:
    """How many voxels have strong evidence for an effect."""
    return int(np.sum(values > _STRONG))


def strongly_against(values: FloatArray) -> int:
    return int(np.sum(values < -_STRONG))


def factor_picture(brain: Brain, title: str, values: FloatArray, remark: str = "") -> Picture:
    caption = (
        "Warm voxels favour an effect and cool ones its absence; in grey ones the data do not decide. "
        f"A log Bayes factor of ±3 is odds of 20 to 1. {remark}"
    )
    ticks = [(-10, "-10"), (-3, "-3"), (3, "3"), (10, "10")]
    opacity = np.clip(np.abs(values) / 2, 0, 1)
    layer = Layer(values, DIVERGING, (-10, 10), "Log Bayes factor", opacity, ticks)
    return Picture(title, caption.strip(), brain.draw([layer], interest=values > _STRONG))
