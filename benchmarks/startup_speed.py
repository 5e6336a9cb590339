"""Starting one participant (a dry run) in a dataset of 1,000, beside a dataset of one."""

import shutil

import numpy as np

from benchmarks.harness import CACHE, app, show
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.phantom import box
from bidsbayes.simulate.signals import block_events, head_motion

if __name__ == "__main__":
    rng, costs = np.random.default_rng(0), []
    for count in (1, 1000):
        shutil.rmtree(CACHE / "startup", ignore_errors=True)
        study, confounds = Study.create(CACHE / "startup"), motion_table(head_motion(np.ones(100), rng))
        for index in range(count):
            study.add_run(
                f"sub-{index}_task-t",
                rng.random((100, 8)),
                box((2, 2, 2)),
                2,
                block_events("a", 200),
                confounds=confounds,
            )
        costs.append(app(study.root, "--participant-label=0", "--dry-run", "--contrast=a=a"))
        show(f"1 of {count}", costs[-1], costs[0])
