"""``--analysis hrf``: each region's response shape, and each voxel's level under it."""

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.hrf import group, pooling, published_run, series_run
from bidsbayes.analyses.hrf.settings import HrfSettings
from bidsbayes.analyses.posterior import CONTRAST_OUTPUTS
from bidsbayes.common.settings import Settings
from bidsbayes.outputs.names import EFFECT_UNITS, Output
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored

_ANALYSE = {"series": series_run.analyse, "published": published_run.analyse}
_OUTPUTS = {
    "postmean": Output(
        "The posterior mean level, at the peak of the response to one second's stimulation", EFFECT_UNITS
    ),
    "postsd": CONTRAST_OUTPUTS["postsd"],
    "ppm": CONTRAST_OUTPUTS["ppm"],
    "dseg": Output("The regions that were used"),
    "regions": Output("Each region's time to peak and width in seconds, and whether its shape is reliable"),
    "response": Output("Each region's response shape, scaled to a peak of 1, with its 95% interval"),
}


def _analyse(data: RunData) -> Result:
    return _ANALYSE[data.settings.of(HrfSettings).model](data)


def _restate(run: Stored, _settings: Settings, _is_final: bool) -> Result:
    """A run's statistics hold under any threshold and prior. Only pooling applies those."""
    return run.reopened()


ANALYSIS = Analysis(
    "hrf",
    _analyse,
    _OUTPUTS,
    settings=HrfSettings,
    revision=2,
    restate=_restate,
    finish=pooling.finish,
    combine=pooling.combine_runs,
    group=group.GROUP,
    needs_regions=True,
    uses_contrasts=True,
    checks_timing=True,
    copies=2,
)
