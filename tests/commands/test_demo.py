import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np

from bidsbayes.commands import demo
from bidsbayes.common.registry import REGISTRY
from tests.support import values


def test_a_built_wheel_holds_every_file_and_writes_a_report(study, tmp_path):
    root = Path(__file__).parents[2]
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=root, check=True, capture_output=True)
    wheel = zipfile.ZipFile(next(tmp_path.glob("*.whl")))
    sources = [path for path in (root / "bidsbayes").rglob("*.*") if "__pycache__" not in path.parts]
    assert {path.relative_to(root).as_posix() for path in sources} <= set(wheel.namelist())
    wheel.extractall(tmp_path / "site")
    script = "import sys, bidsbayes.commands.cli as cli; assert 'site' in cli.__file__; sys.exit(cli.main())"
    command = [sys.executable, "-c", script, study.root, "out", "participant"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/sub-01.html").exists()


def test_the_demo(tmp_path, capsys):
    assert demo.main([str(tmp_path / "demo"), "--participants=2"]) == 0
    assert Path(capsys.readouterr().out.strip()).samefile(tmp_path / "demo/out/group.html")
    assert [name for name in REGISTRY if not any((tmp_path / "demo/out/sub-01").rglob(f"*_desc-{name}_*"))] == []
    truth = values(tmp_path / "demo/bids", "effect-face") - values(tmp_path / "demo/bids", "effect-house")
    found = values(tmp_path / "demo/out", "sub-01_task-objects_space*glm_contrast-faceGtHouse_stat-ppm_") > 0.95
    assert np.mean(found[truth > 1]) > 0.7 and np.mean(truth[found] > 0.1) > 0.9
    z = values(tmp_path / "demo/out", "sub-01_task-objects_space*glm_contrast-faceGtHouse_stat-z_")
    assert 0.95 < z[(truth == 0) & (z != 0)].std() < 1.05
