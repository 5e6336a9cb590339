import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from bidsbayes.commands.cli import main
from bidsbayes.simulate.files import Study
from tests.support import small_study

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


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
    """Calls the command line, without a report unless asked, and checks its exit code."""

    def call(root, *options, level="participant", code=0, report=False, to=out):
        capsys.readouterr()
        got = main(
            [str(root.root if isinstance(root, Study) else root), str(to), level, *map(str, options)]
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
