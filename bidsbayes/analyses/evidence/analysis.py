"""``--analysis evidence``: Bayes factors for the task and each contrast, and the model that the data support."""

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.evidence import combine, group, run
from bidsbayes.analyses.evidence.settings import EvidenceSettings
from bidsbayes.outputs.names import Output

_OUTPUTS = {
    "logbf": Output("The natural log Bayes factor for the task, or the contrast, against its absence", "1"),
    "ppm": Output("Posterior probability of the model with the task", "probability"),
    "snr": Output("The task's share of the winning model's posterior signal-to-noise ratio", "1"),
    "order": Output("The family's winning order: columns of drift or motion, otherwise harmonics", "1"),
    "share": Output("The posterior mean share of participants in whom the task model holds", "1"),
}

ANALYSIS = Analysis(
    "evidence",
    run.analyse,
    _OUTPUTS,
    EvidenceSettings,
    revision=3,
    combine=combine.combine_runs,
    group=group.GROUP,
    uses_contrasts=True,
    checks_timing=True,
)
