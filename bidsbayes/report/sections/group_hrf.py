"""The group report's section on response shapes."""

from bidsbayes.analyses.groups.cohort import Cohorts
from bidsbayes.analyses.hrf.facts import GroupRegions
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Block
from bidsbayes.report.section import Headline, Section
from bidsbayes.report.sections.group_glm import participants
from bidsbayes.report.sections.responses import TITLE, regions_headline, response_pictures


def _headlines(stored: Stored) -> list[Headline]:
    return [regions_headline(stored)]


def _results(stored: Stored) -> list[Block]:
    caption = "The mean shape over the participants in whom it is reliable, with the 95% interval of that mean."
    return response_pictures(stored, stored.facts(GroupRegions).labels, caption)


def _checks(stored: Stored) -> list[Block]:
    (cohort,) = stored.facts(Cohorts).cohorts
    return [participants(stored, cohort, {}, "The participants whose responses were read.")]


def _methods(stored: Stored) -> list[str]:
    return [
        "Regional response shapes (Makni et al., 2004) were averaged over the participants in whom they were reliable."
    ]


SECTION = Section(TITLE, _headlines, _results, _methods, _checks)
