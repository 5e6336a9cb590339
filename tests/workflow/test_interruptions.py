"""Calls that are stopped, lose their reader, or meet results of older data."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ACTIVE, add_run, contents, small_study, values

OPTIONS = ("--contrast=a=a", "--set=outputs.runs=estimates")


class Killed(BaseException):
    pass


def stop_at(step, patch):
    """From that rename or removal on, nothing on the disk changes, as after a kill."""
    steps = itertools.count()

    def mortal(function):
        def call(*arguments, **named):
            if next(steps) >= step:
                raise Killed
            return function(*arguments, **named)

        return call

    for name in ("replace", "unlink"):
        patch.setattr(Path, name, mortal(getattr(Path, name)))


def test_after_a_stop_at_any_rename_or_removal_the_next_call_gives_a_fresh_folder(app, out, tmp_path):
    study = small_study(tmp_path / "bids", [f"sub-01_task-t_run-{run}" for run in "123"], volumes=40)
    app(study, *OPTIONS, to=tmp_path / "earlier")
    for path in list(study.root.rglob("*run-3*")):
        path.unlink()
    app(study, *OPTIONS)
    fresh = contents(out / "sub-01" / "func")
    for step in itertools.count():
        shutil.rmtree(out)
        shutil.copytree(tmp_path / "earlier", out)
        try:
            with pytest.MonkeyPatch.context() as patch:
                stop_at(step, patch)
                app(study, *OPTIONS)
        except Killed:
            app(study, *OPTIONS)
            assert contents(out / "sub-01" / "func") == fresh, step
        else:
            break
    assert step > 60


def test_the_work_is_finished_although_the_logs_reader_has_gone(out, study):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "bidsbayes", study.root, out, "participant", "--no-report"]
    assert subprocess.run(command, stderr=writing).returncode == 0
    os.close(writing)
    assert values(out, "*t_space*contrast-a_stat-effect")[ACTIVE].mean() == pytest.approx(3, abs=0.2)


def test_another_analysis_does_not_outlive_its_data(app, out, study):
    app(study, "--analysis", "glm", "evidence")
    add_run(study, "sub-01_task-t_run-1", seed=9)
    assert "came from other inputs" in app(study).err
    assert {"run-2" in path.name for path in out.rglob("*desc-evidence*statmap*")} == {True}


def test_the_group_level_needs_no_pread(app, out, tmp_path, monkeypatch):
    study = small_study(tmp_path / "bids", [f"sub-{who}_task-t" for who in "123"], volumes=60)
    app(study, "--contrast=a=a")
    monkeypatch.delattr(os, "pread")
    app(study, level="group")
    assert values(out / "group", "*stat-effect")[ACTIVE].mean() == pytest.approx(3, abs=0.3)


def test_the_command_describes_itself_for_boutiques():
    done = subprocess.run([sys.executable, "-m", "bidsbayes", "--bids-exec-spec"], capture_output=True, check=True)
    described = json.loads(done.stdout)
    inputs = {entry["id"]: entry for entry in described["inputs"]}
    assert described["command-line"].split()[1:] == [entry["value-key"] for entry in inputs.values()]
    assert inputs["contrast"]["list-separator"] == " --contrast "
    assert inputs["level"]["value-choices"] == ["participant", "group"]
