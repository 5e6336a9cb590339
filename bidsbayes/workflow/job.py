"""One call of the program: what it works on, and the bookkeeping that both levels share."""

import importlib
import io
import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bidsbayes import __version__
from bidsbayes.analyses.base import Analysis
from bidsbayes.common.errors import BidsBayesError, DataError, UsageError, WriteError
from bidsbayes.common.jit import BAKED_KERNELS
from bidsbayes.common.notes import log, logging_to
from bidsbayes.inputs.dataset import Dataset
from bidsbayes.inputs.selection import Selection
from bidsbayes.outputs.atomic import write_file, writing
from bidsbayes.outputs.folder import OutputFolder
from bidsbayes.outputs.memory import Memory
from bidsbayes.outputs.names import home_of, report_of
from bidsbayes.outputs.stored import Stored, stored_results
from bidsbayes.planning.request import Request


@dataclass(frozen=True)
class Failure:
    about: str
    error: BidsBayesError


@dataclass(frozen=True)
class Job:
    dataset: Dataset
    output: OutputFolder
    selection: Selection
    analyses: Sequence[Analysis]
    request: Request
    mask: Path | None = None
    first_level: Sequence[Path] = ()  # at the group level, folders that may hold participants' maps
    work_dir: Path | None = None
    mem_mb: int | None = None
    overwrite: bool = False
    dry_run: bool = False
    report: bool = True
    failures: list[Failure] = field(default_factory=list)

    @contextmanager
    def attempt(self, about: object) -> Iterator[None]:
        """Let one piece of work fail without stopping the others. A disk that cannot be written stops them all."""
        try:
            yield
        except (WriteError, UsageError):
            raise
        except BidsBayesError as error:
            self.fail(about, error)
        except MemoryError:
            self.fail(about, DataError(f"{about} does not fit in memory. Ask for more, or use a smaller --mask."))

    def failed(self, about: object) -> bool:
        return any(failure.about.partition(" ")[0] == str(about) for failure in self.failures)

    def fail(self, about: object, error: BidsBayesError) -> None:
        self.failures.append(Failure(str(about), error))
        log.error("%s", error)

    @contextmanager
    def working_on(self, subject: str | None) -> Iterator[None]:
        """Keep a log of a participant's work, or the group's, and end it with the report."""
        text, earlier = io.StringIO(), len(self.failures)
        with logging_to(logging.StreamHandler(text)):
            yield
            results = [] if self.dry_run else stored_results(self.output.root, subject)
            if results and self.report:
                failures = [f"{failure.about} failed: {failure.error}" for failure in self.failures[earlier:]]
                with self.attempt(report_of(subject)):
                    self._write_report(subject, results, failures)
        if results:
            name = f"{time.strftime('%Y%m%dT%H%M%S')}-{os.getpid()}.log"
            content = f"bidsbayes {__version__}\n{text.getvalue()}".encode(errors="backslashreplace")
            write_file(self.output.root / home_of(subject) / "log" / name, content)

    def memory(self, subject: str | None) -> Memory:
        return Memory(self.mem_mb, self.work_dir or self.output.root / home_of(subject) / "log")

    def _write_report(self, subject: str | None, results: Sequence[Stored], failures: Sequence[str]) -> None:
        """Writing a result removes the report, so one that is still there is current unless it tells of failures."""
        path = self.output.root / report_of(subject)
        with writing(path):
            current = path.exists() and not failures and b"<b>Not finished</b>" not in path.read_bytes()
        if not current:
            _import_matplotlib(self.memory(subject).scratch)
            from bidsbayes.report.page import render

            write_file(path, render(results, failures).encode(errors="backslashreplace"))
        log.info("Report: %s", path)


def _import_matplotlib(scratch: Path) -> None:
    """Its import writes a list of fonts. Where the home folder may not take it, the scratch folder does."""
    at_home = os.access(os.environ.get("HOME", ""), os.W_OK) and BAKED_KERNELS not in os.environ
    if at_home or os.name != "posix" or "matplotlib" in sys.modules:
        return
    with writing(scratch):
        scratch.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(suffix=".part", dir=scratch) as folder:
            os.environ["MPLCONFIGDIR"] = folder
            importlib.import_module("matplotlib.figure")
