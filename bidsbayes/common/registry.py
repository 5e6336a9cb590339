"""The one list of analyses, in the order of the report.

It names their parts without importing them, so that ``--help`` is quick and no figure library loads unless it is used.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    analysis: str  # "module:NAME" of its Analysis, under bidsbayes.analyses
    section: str  # the same for its Section, under bidsbayes.report.sections


REGISTRY = {
    "glm": Entry("glm.analysis:ANALYSIS", "glm:SECTION"),
    "nulls": Entry("nulls.analysis:ANALYSIS", "nulls:SECTION"),
    "evidence": Entry("evidence.analysis:ANALYSIS", "evidence:SECTION"),
    "diagnostics": Entry("diagnostics:ANALYSIS", "diagnostics:SECTION"),
    "hrf": Entry("hrf.analysis:ANALYSIS", "hrf:SECTION"),
    "phase": Entry("phase:ANALYSIS", "phase:SECTION"),
    "sparse": Entry("components.sparse:ANALYSIS", "decomposition:SPARSE"),
    "smoothsparse": Entry("components.smoothsparse:ANALYSIS", "decomposition:SMOOTHSPARSE"),
    "shiftnmf": Entry("components.shiftnmf:ANALYSIS", "decomposition:SHIFTNMF"),
    "convsparse": Entry("components.convsparse:ANALYSIS", "decomposition:CONVSPARSE"),
    "shiftcp": Entry("components.shiftcp:ANALYSIS", "decomposition:SHIFTCP"),
}
