"""Compiles every kernel into the cache by running every analysis on a tiny study: ``python -m bidsbayes.warmup``."""

import sys
import tempfile
from pathlib import Path

from bidsbayes.commands import cli, demo
from bidsbayes.simulate.study import simulate_study


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        study = simulate_study(Path(folder, "bids"), participants=2, runs=1, voxel_size=11).root
        published = ["--set=glm.prior=ard", "--set=noise.autocorrelation=false", "--set=sparse.posterior=coupled"]
        published.append("--set=hrf.model=published")
        others = ["participant", "--task=objects", *published, "--analysis", "glm", "sparse", "hrf"]
        for step in [*demo.steps(study), others]:
            if code := cli.main([str(study), str(Path(folder, "out")), *step, "--no-report"]):
                return code
    return 0


if __name__ == "__main__":
    sys.exit(main())
