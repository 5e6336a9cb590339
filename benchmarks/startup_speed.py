"""Starting one participant (a dry run) in a dataset of 1,000, beside a dataset of one."""

import shutil

import numpy as np

from benchmarks.harness import CACHE, Command, app, compare
from bidsbayes.simulate.files import Study, motion_table
from bidsbayes.simulate.phantom import box
from bidsbayes.simulate.signals import block_events, head_motion


def dry_run(participants: int) -> Command:
    root = CACHE / f"startup-{participants}"
    shutil.rmtree(root, ignore_errors=True)
    rng = np.random.default_rng(0)
    study = Study.create(root)
    confounds = motion_table(head_motion(np.ones(100), rng))
    events = block_events("a", 200)
    for index in range(participants):
        study.add_run(f"sub-{index}_task-t", rng.random((100, 8)), box((2, 2, 2)), 2, events, confounds=confounds)
    return app(root, "--participant-label=0", "--dry-run", "--contrast=a=a")


if __name__ == "__main__":
    compare({"1 of 1": dry_run(1), "1 of 1,000": dry_run(1000)})
