"""Compiles every kernel into the cache by running every analysis on a tiny study: ``python -m bidsbayes.warmup``."""

import os
import sys
import tempfile
from pathlib import Path

from bidsbayes.commands import cli, demo
from bidsbayes.inputs.templateflow import OFFLINE
from bidsbayes.simulate.study import simulate_study

# The kernels that the demo's defaults leave out.
_AS_PUBLISHED = [
    "participant",
    "--task=objects",
    "--set=glm.prior=ard",
    "--set=noise.autocorrelation=false",
    "--set=sparse.posterior=coupled",
    "--set=hrf.model=published",
    *("--analysis", "glm", "sparse", "hrf"),
]
# The volumes are too small for this prior.
_SPATIAL = ["participant", "--participant-label=01", "--space=fsaverage5", "--set=glm.prior=spatial"]


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update({OFFLINE: "1", "TEMPLATEFLOW_HOME": str(Path(folder, "templateflow"))})
        study = simulate_study(Path(folder, "bids"), participants=2, runs=1, voxel_size=11, surfaces=True).root
        for step in [*demo.steps(study), _AS_PUBLISHED, _SPATIAL]:
            if code := cli.main([str(study), str(Path(folder, "out")), *step, "--no-report"]):
                return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
