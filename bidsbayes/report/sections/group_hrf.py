"""The group report's section on response shapes."""

from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block
from bidsbayes.report.sections.group_glm import participants
from bidsbayes.report.sections.hrf import TITLE, headlines, responses

__all__ = ["TITLE", "checks", "headlines", "methods", "results"]


def results(stored: Stored) -> list[Block]:
    caption = "The mean shape over the participants in whom it is reliable, with the 95% interval of that mean."
    return responses(stored, stored.array("dseg"), caption)


def checks(stored: Stored) -> list[Block]:
    return [participants(stored, stored.facts["cohorts"][0], {}, "The participants whose responses were read.")]


def methods(stored: Stored) -> list[str]:
    return [
        "Regional response shapes (Makni et al., 2004) were averaged over the participants in whom they were reliable."
    ]
