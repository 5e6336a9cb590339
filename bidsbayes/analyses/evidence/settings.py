"""The settings of ``evidence``."""

from dataclasses import dataclass
from typing import Literal

from bidsbayes.common.kinds import Section, number, one_of, setting
from bidsbayes.common.sections import Auto


@dataclass(frozen=True)
class EvidenceSettings(Section):
    prefix = "evidence."

    scoring: Literal["family", "joint"] = setting(
        "family",
        one_of("family", "joint"),
        "Score each family with the others projected out, or whole models as in the thesis.",
    )
    prior_odds: float | Auto = setting(
        "auto",
        one_of("auto") | number(above=0),
        "The prior odds of a task effect in a voxel; `auto` learns them from the whole map.",
    )
    runs: Literal["auto", "independent", "shared"] = setting(
        "auto",
        one_of("auto", "independent", "shared"),
        "Whether each run has effects of its own, so that log Bayes factors add, or all runs share them; `auto` "
        "averages the two Bayes factors.",
    )
