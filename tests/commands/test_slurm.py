"""The scripts, run by stand-ins for sbatch, scontrol and apptainer."""

import os
import sys

import pytest

from bidsbayes.commands import slurm
from tests.support import contents, small_study

TOOLS = {
    "scontrol": 'echo "MaxArraySize            = 1001"; echo "SchedulerParameters     = defer,max_array_tasks=2"',
    "sbatch": """
        echo "$@" >> "$(dirname "$0")/calls"
        for script; do :; done
        last=$(sed -n 's/^#SBATCH --array=0-\\([0-9]*\\).*/\\1/p' "$script")
        for task in $(seq 0 "${last:-0}"); do SLURM_ARRAY_TASK_ID=$task sh "$script" >&2; done
        echo "7;cluster"
    """,
    "apptainer": f"""
        printf '%s\\n' "$@" >> "$(dirname "$0")/container"
        mode=$1
        while [ "${{1%.sif}}" = "$1" ]; do shift; done
        shift
        if [ "$mode" = run ]; then  # as the script of an image from Docker does
            for word; do words="$words \\"$word\\""; done
            eval "set -- $words"
        else
            [ "$1" = /entrypoint.sh ] || exit 127
            shift
        fi
        exec "{sys.executable}" -m bidsbayes "$@"
    """,
}


@pytest.fixture
def tools(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    for name, text in TOOLS.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return folder


def test_jobs_give_one_process_s_maps_whatever_the_paths(app, out, tmp_path, tools):
    odd = tmp_path / 'it\'s a "$HOME" `x`'
    study = small_study(odd / "bids", [f"sub-{s}_task-t" for s in "123"])
    (odd / "app.sif").touch()
    options = ["--contrast", "d=`a` - b", "--no-report"]
    resources = ["--time=2:00:00", "--mem=2G", "--account=lab", "--max-concurrent=1", f"--container={odd / 'app.sif'}"]
    assert slurm.main([str(study.root), str(odd / "out"), "--submit", *resources, *options]) == 0
    for level in ("participant", "group"):
        app(study, *options, level=level)
    assert contents(odd / "out") == contents(out)
    array, group = ((odd / f"out/log/slurm/{level}.sbatch").read_text() for level in ("participant", "group"))
    assert all(f"#SBATCH --{line}\n" in array for line in ("array=0-1%1", "mem=2048M", "time=2:00:00", "account=lab"))
    assert "--kill-on-invalid-dep=yes" in group and "--dependency=afterok:7 " in (tools / "calls").read_text()
    assert {f"{study.root}:{study.root}:ro", f"{odd}/out:{odd}/out:rw", "--cleanenv"} <= set(
        (tools / "container").read_text().split("\n")
    )


@pytest.mark.parametrize(
    ("option", "code"), [("--partition=a\nb", 64), ("--set=glm.prio=flat", 64), ("--container=absent.sif", 66)]
)
def test_mistakes_are_caught_before_anything_is_written(out, study, tools, option, code):
    assert slurm.main([str(study.root), str(out), option, "--submit"]) == code
    assert not out.exists()
