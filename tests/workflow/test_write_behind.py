"""Writing a run's result while the next is fitted. Its bytes are compared in test_read_ahead.py."""

import threading
import time

import numpy as np
import pytest

from bidsbayes.common.errors import WriteError
from bidsbayes.outputs.memory import claim_pages
from bidsbayes.outputs.stored import stored_results
from bidsbayes.workflow import runs
from tests.support import small_study


@pytest.fixture
def three(tmp_path):
    return small_study(tmp_path / "bids", [f"sub-01_task-t_run-{run}" for run in "123"])


def before_writing(monkeypatch, run, action):
    replace_result = runs.replace_result

    def write(output, stem, *rest):
        if stem.get("run") == run:
            assert threading.current_thread() is not threading.main_thread()
            action()
        replace_result(output, stem, *rest)

    monkeypatch.setattr(runs, "replace_result", write)


def raising(error):
    def action():
        raise error

    return action


def finished(out):
    return {stored.stem.get("run") for stored in stored_results(out, "01")}


def test_a_failure_to_write_is_its_own_runs(app, out, three, monkeypatch):
    before_writing(monkeypatch, "1", raising(MemoryError()))
    message = app(three, "--nprocs=2", code=65).err.splitlines()[-1]
    assert "run-1" in message and "run-2" not in message
    assert finished(out) == {"2", "3", None}


def test_a_full_disk_stops_the_job(app, out, three, monkeypatch):
    before_writing(monkeypatch, "2", raising(WriteError("The disk is full.")))
    assert app(three, "--nprocs=2", code=73).err.count("The disk is full.") == 1
    assert finished(out) == {"1"}


def test_a_stopped_job_first_finishes_what_it_is_writing(app, out, three, monkeypatch):
    before_writing(monkeypatch, "1", lambda: time.sleep(0.5))
    analyse = runs._analyse

    def stop_at_the_second(job, work, *rest):
        if work.stem.get("run") == "2":
            raise KeyboardInterrupt
        return analyse(job, work, *rest)

    monkeypatch.setattr(runs, "_analyse", stop_at_the_second)
    app(three, "--nprocs=2", code=130)
    assert finished(out) == {"1"}


def test_claiming_an_arrays_pages_changes_no_value():
    values = np.empty(3_000_000, np.float32)
    values[:5000] = 7
    values[-1] = 3
    claim_pages(values)
    assert np.all(values[:5000] == 7) and values[-1] == 3
