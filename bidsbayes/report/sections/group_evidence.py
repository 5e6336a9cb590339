"""The group report's section on Bayes factors."""

import numpy as np

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Picture, plural
from bidsbayes.report.brain import DIVERGING, Brain, Layer
from bidsbayes.report.sections.evidence import STRONG, TITLE, factor_picture
from bidsbayes.report.sections.group_glm import participants

__all__ = ["TITLE", "checks", "headlines", "methods", "results"]
_ASSUMPTION = (
    "The sum assumes that either every participant has an effect, each of their own, or none has. It therefore speaks "
    "against an effect that is weak in everyone or present in only some, and one participant can dominate it."
)


def headlines(stored: Stored) -> list[tuple[str, str]]:
    share, total = stored.map(Key("share")), stored.map(Key("logbf"))
    most, few = plural(int(np.sum(share > 2 / 3)), "voxel"), int(np.sum(share < 1 / 3))
    favour, against = plural(int(np.sum(total > STRONG)), "voxel"), int(np.sum(total < -STRONG))
    return [
        ("Share of participants", f"Over two thirds have an effect in {most}, and under a third in {few:,}."),
        (
            "Summed over participants",
            f"Strong evidence that all have one in {favour}, and that none has in {against:,}.",
        ),
    ]


def results(stored: Stored) -> list[Block]:
    brain, share = Brain(stored), stored.map(Key("share"))
    layer = Layer(share, DIVERGING, (0, 1), "Share", np.clip(6 * np.abs(share - 0.5), 0, 1))
    caption = (
        "The estimated share of participants whose own data favour a task effect; 0.5 is undecided. For an effect "
        "that is too weak to show in one participant, read the group's PPM."
    )
    return [
        Picture("Share of participants", caption, brain.draw([layer], interest=share > 0.5)),
        factor_picture(brain, "Summed over participants", stored.map(Key("logbf")), _ASSUMPTION),
    ]


def checks(stored: Stored) -> list[Block]:
    return [participants(stored, stored.facts["cohorts"][0], {}, "The participants whose Bayes factors were summed.")]


def methods(stored: Stored) -> list[str]:
    return [
        "The share of participants with a task effect came from random-effects model selection (Stephan et al., 2009) "
        "on their log Bayes factors (Madsen, 2009). These were also summed, which assumes that all participants or "
        "none have an effect."
    ]
