import gc
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from bidsbayes.commands.cli import main
from bidsbayes.parallel import threads
from bidsbayes.simulate.files import Study
from tests.support import small_study

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


def pytest_collection_finish():
    """As the command does: collecting the imported libraries' objects again and again takes much of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def one_thread():
    """The tests already run side by side. Those about threads ask for more."""
    with threads(1):
        yield


@pytest.fixture(autouse=True)
def no_downloads(monkeypatch):
    """A test with a stand-in for TemplateFlow's server takes this back."""
    monkeypatch.setenv("BIDSBAYES_OFFLINE", "1")


@pytest.fixture(scope="session")
def real_data():
    if "BIDSBAYES_TEST_DATA" not in os.environ:
        pytest.skip("BIDSBAYES_TEST_DATA is not set")
    return Path(os.environ["BIDSBAYES_TEST_DATA"])


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def app(capsys, out):
    """Calls the command line, on one thread and without a report unless asked, and checks its exit code."""

    def call(root, *options, level="participant", code=0, report=False, to=out):
        capsys.readouterr()
        got = main(
            [str(root.root if isinstance(root, Study) else root), str(to), level, "--nprocs=1", *map(str, options)]
            + ["--no-report"] * (not report)
        )
        outcome = Outcome(got, *capsys.readouterr())
        assert got == code, outcome.err
        assert not list(Path(to).rglob("*.part"))
        return outcome

    return call


@pytest.fixture
def study(tmp_path):
    """One participant with two runs of conditions a and b."""
    return small_study(tmp_path / "bids")
