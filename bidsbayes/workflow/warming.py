"""Work for the thread that is idle while the first image is inflated."""

import importlib

from bidsbayes.common.jit import start_compiler
from bidsbayes.workflow.job import Job
from bidsbayes.workflow.reporting import prepare_report
from bidsbayes.workflow.worklist import Work


def warm_up(job: Job, work: Work) -> None:
    """Load what will be needed later."""
    start_compiler()
    for name in ("scipy.special", "scipy.ndimage"):  # scipy loads each when it is first used
        importlib.import_module(name)
    if job.report and job.mem_mb is None:
        prepare_report(job.memory(work.stem.get("sub")).scratch)
