"""``--analysis nulls``: the GLM and its prior on conditions that never took place, or on shuffled participants."""

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.nulls import group, participant, run
from bidsbayes.outputs.names import Output

_OUTPUTS = {"summary": Output("How often null maps pass each cut, beside the nominal rate and the limit of chance")}

ANALYSIS = Analysis(
    "nulls",
    run.analyse,
    _OUTPUTS,
    restate=run.restate,
    combine=participant.combine_runs,
    group=group.GROUP,
    needs_events=False,
)
