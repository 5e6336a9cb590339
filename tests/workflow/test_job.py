"""Faults and company: kills, full disks, other jobs, little memory and no home."""

import gzip
import json
import logging
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from bidsbayes.commands.cli import main
from bidsbayes.common.notes import log
from bidsbayes.parallel import usable_cpus
from bidsbayes.simulate.phantom import box
from tests.support import contents, small_study


def start(study, out, *options, **details):
    command = [sys.executable, "-m", "bidsbayes", study.root, out, "participant", *options]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **details)


@pytest.fixture
def three(tmp_path):
    return small_study(tmp_path / "bids", [f"sub-{s}_task-t_run-{r}" for s in "123" for r in "12"])


def test_three_shards_at_once_give_one_process_s_maps(app, out, three, tmp_path):
    shards = [start(three, tmp_path / "shared", "--no-report", f"--shard={index}/3") for index in range(3)]
    app(three)
    for shard in shards:
        shard.communicate()
    assert [shard.returncode for shard in shards] == [0, 0, 0] and contents(tmp_path / "shared") == contents(out)


def run_and_tell(pipe, arguments):
    """The body of a process that is to be killed. It tells when it starts to read an image."""

    class Listener(logging.Handler):
        def emit(self, record):
            if "reading" in record.getMessage():
                pipe.send(True)

    log.addHandler(Listener())
    main(arguments)


def test_after_each_of_twenty_kills_all_is_whole_and_the_next_call_finishes(app, out, study, tmp_path):
    context = multiprocessing.get_context("forkserver")  # which imports the libraries once for all twenty
    context.set_forkserver_preload([__name__, "bids", "numba", "bidsbayes.workflow.participant"])
    app(study, to=tmp_path / "clean")
    rng, leftovers = np.random.default_rng(0), 0
    for attempt in range(20):
        options = ["--no-report", "--overwrite", f"--smoothing={4 * (attempt % 2)}"]
        ours, theirs = context.Pipe()
        process = context.Process(
            target=run_and_tell, args=(theirs, [str(study.root), str(out), "participant", *options])
        )
        process.start()
        theirs.close()
        ours.recv()
        # Half of the kills wait for a write to begin, since writing is a small part of the time.
        while attempt % 4 < 2 and process.is_alive() and not any(out.rglob("sub-*.part")):
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.03 if attempt % 4 < 2 else 1))
        process.kill()
        process.join()
        leftovers += any(out.rglob("*.part"))
        for path in out.rglob("*.*"):
            {".gz": gzip.decompress, ".json": json.loads}.get(path.suffix, len)(
                path.read_bytes() if path.is_file() else b""
            )
        app(study)
        assert contents(out) == contents(tmp_path / "clean")
    assert leftovers


def test_a_termination_signal_leaves_nothing_half_written(out, three):
    with start(three, out) as process:
        next(line for line in process.stderr if "took" in line)
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 143 and not list(out.rglob("*.part"))


def test_a_full_disk_spoils_nothing(app, out, study):
    app(study)
    before = contents(out)
    process = start(
        study, out, "--smoothing=4", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
    )
    message = process.communicate()[1]
    assert process.returncode == 73 and "cannot be written" in message and "Traceback" not in message
    assert contents(out) == before and app(study).err.count("finished already") == 2


def test_a_home_that_cannot_be_written(out, study, tmp_path):
    (tmp_path / "file").touch()
    blocked = {name: str(tmp_path / "file" / "x") for name in ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")}
    process = start(study, out, env=os.environ | blocked)
    message = process.communicate()[1]
    assert process.returncode == 0 and "atplotlib" not in message and (out / "sub-01.html").exists()
    assert not list(out.rglob("*.part"))


def test_data_past_the_memory_limit_go_to_a_scratch_file(app, out, tmp_path):
    study = small_study(tmp_path / "bids", ["sub-01_task-t"], voxels=box((50, 50, 46)))
    app(study, "--contrast=a=a", to=tmp_path / "free")
    assert "scratch file" in app(study, "--contrast=a=a", "--mem-mb=350").err
    assert contents(out) == contents(tmp_path / "free")
    assert "--mem-mb" in app(study, "--analysis=sparse", "--mem-mb=350", code=65).err


@pytest.mark.parametrize(
    "files",
    [{"job/cpu.max": "50000 100000"}, {"cpu/job/cpu.cfs_quota_us": "100000", "cpu/job/cpu.cfs_period_us": "100000"}],
)
def test_cpus_are_counted_from_the_control_group(tmp_path, files):
    for name, text in (files | {"cpu.max": "max 100000", "self": "0::/job/step\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cpus(tmp_path, tmp_path / "self") == 1


def test_a_user_without_a_name_or_a_home(out, study):
    script = "import os, sys; os.getuid = lambda: 54321; from bidsbayes.commands.cli import main; sys.exit(main())"
    environment = {name: value for name, value in os.environ.items() if name not in ("HOME", "USER", "LOGNAME")}
    done = subprocess.run(
        [sys.executable, "-c", script, study.root, out, "participant"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
