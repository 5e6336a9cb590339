"""All analyses, and all their settings."""

from typing import Any

from bidsbayes.analyses import diagnostics, phase
from bidsbayes.analyses.base import Analysis, digest
from bidsbayes.analyses.components import convsparse, shiftcp, shiftnmf, smoothsparse, sparse
from bidsbayes.analyses.evidence import group as group_evidence
from bidsbayes.analyses.evidence import run as evidence
from bidsbayes.analyses.glm import group as group_glm
from bidsbayes.analyses.glm import run as glm
from bidsbayes.analyses.hrf import group as group_hrf
from bidsbayes.analyses.hrf import pooling as hrf
from bidsbayes.analyses.nulls import group as group_nulls
from bidsbayes.analyses.nulls import run as nulls
from bidsbayes.planning import physiology, unvr
from bidsbayes.planning.request import SHARED_SETTINGS, Request

ANALYSES = {
    module.ANALYSIS.name: module.ANALYSIS
    for module in (glm, evidence, diagnostics, hrf, sparse, smoothsparse, shiftnmf, convsparse, shiftcp, phase, nulls)
}
GROUP_ANALYSES = {
    "glm": group_glm.GROUP,
    "evidence": group_evidence.GROUP,
    "hrf": group_hrf.GROUP,
    "nulls": group_nulls.GROUP,
}
SETTINGS = (
    *SHARED_SETTINGS,
    *physiology.SETTINGS,
    *unvr.SETTINGS,
    *(setting for analysis in ANALYSES.values() for setting in analysis.settings),
)
DEFAULTS: dict[str, Any] = {setting.key: setting.default for setting in SETTINGS}


def recipe(analysis: Analysis, request: Request) -> str:
    """A digest of how an analysis is done. Defaults are left out, so a release with new settings redoes nothing."""
    used = analysis.settings_used(request)
    changed = {key: value for key, value in used.items() if value != DEFAULTS.get(key)}
    revisions = [analysis.revision, unvr.REVISION] if "unvr" in request.nuisance else [analysis.revision]
    return digest([*revisions, changed])
