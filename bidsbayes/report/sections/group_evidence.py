"""The group report's section on Bayes factors."""

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block, Picture
from bidsbayes.report.brain import DIVERGING, Brain, Layer
from bidsbayes.report.sections import evidence
from bidsbayes.report.sections.evidence import TITLE, headlines
from bidsbayes.report.sections.group_glm import participants

__all__ = ["TITLE", "checks", "headlines", "methods", "results"]


def results(stored: Stored) -> list[Block]:
    share = stored.map(Key("share"))
    picture = Brain(stored).draw([Layer(share, DIVERGING, (0, 1), "Share")], interest=share > 0.5)
    caption = (
        "The share of participants in whom the task model holds; unlike the sum above, one participant "
        "cannot dominate it."
    )
    return [*evidence.results(stored), Picture("Share of participants", caption, picture)]


def checks(stored: Stored) -> list[Block]:
    return [participants(stored, stored.facts["cohorts"][0], {}, "The participants whose Bayes factors were summed.")]


def methods(stored: Stored) -> list[str]:
    return [
        "Log Bayes factors for the task (Madsen, 2009) were summed over participants, and the share of participants "
        "with an effect came from random-effects model selection (Stephan et al., 2009)."
    ]
