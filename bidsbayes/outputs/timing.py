"""The outcome of the check for mistimed events, which belongs to a participant's task and not to one result."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from bidsbayes.outputs.atomic import Batch
from bidsbayes.outputs.formats import json_bytes
from bidsbayes.outputs.names import Stem, home_of, report_of


@dataclass(frozen=True)
class TimingCheck:
    stem: str  # of the task, without its sessions and runs
    analysis: str
    runs: list[str]
    delays: list[float]  # the values of design.delay that were tried
    scores: list[float]
    used: float
    suggested: float

    @property
    def mistimed(self) -> bool:
        return self.suggested != self.used

    @property
    def warning(self) -> str:
        error = self.suggested - self.used
        amount = "at least" if self.suggested in (self.delays[0], self.delays[-1]) else "about"
        return (
            f"The events seem mistimed: the responses come {amount} {abs(error):g} s "
            f"{'earlier' if error < 0 else 'later'} than the onsets imply, which weakens every map. Check the onsets, "
            "as for volumes that were dropped from the start. To shift them all, use "
            f"--set design.delay={self.suggested:g}"
        )


def _path(root: Path, stem: Stem, analysis: str) -> Path:
    return root / stem.home / "log" / f"{stem.prefix(analysis)}_timing.json"


def store_timing(root: Path, stem: Stem, analysis: str, checks: list[TimingCheck]) -> None:
    """Replace a task's checks, one for each delay that its runs were given. A change takes the report with it."""
    path = _path(root, stem, analysis)
    if _load(path) == checks:
        return
    with Batch() as batch:
        if checks:
            batch.add(path, json_bytes([asdict(check) for check in checks]))
        batch.publish(remove=[root / report_of(stem.get("sub")), path])


def _load(path: Path) -> list[TimingCheck]:
    with suppress(OSError, ValueError, TypeError):
        return [TimingCheck(**fields) for fields in json.loads(path.read_bytes())]
    return []


def stored_timings(root: Path, subject: str) -> list[TimingCheck]:
    paths = sorted((root / home_of(subject) / "log").glob("*_timing.json"))
    return [check for path in paths for check in _load(path)]
