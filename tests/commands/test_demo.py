import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

from tests.support import values


def test_the_demo_runs_from_a_built_wheel(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=Path(__file__).parents[2], check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = (
        "import sys, bidsbayes.commands.demo as d; assert 'site' in d.__file__; "
        "sys.exit(d.main(['demo', '--participants=3']))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert Path(done.stdout.strip()).samefile(tmp_path / "demo/out/group.html")
    truth = values(tmp_path / "demo/bids", "effect-face") - values(tmp_path / "demo/bids", "effect-house")
    found = values(tmp_path / "demo/out", "sub-01_task-objects_space*glm_contrast-faceGtHouse_stat-ppm_") > 0.95
    assert np.mean(found[truth > 1]) > 0.7 and np.mean(truth[found] > 0.1) > 0.9
    z = values(tmp_path / "demo/out", "sub-01_task-objects_space*glm_contrast-faceGtHouse_stat-z_")
    assert 0.95 < z[(truth == 0) & (z != 0)].std() < 1.05
