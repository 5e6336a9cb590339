"""One call of the program: what it works on, and the bookkeeping that both levels share."""

import io
import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from bidsbayes import __version__
from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.request import Request
from bidsbayes.errors import BidsBayesError, DataError, UsageError, WriteError
from bidsbayes.inputs.dataset import Dataset
from bidsbayes.inputs.selection import Selection
from bidsbayes.notes import log, logging_to
from bidsbayes.outputs.atomic import write_file
from bidsbayes.outputs.folder import OutputFolder
from bidsbayes.outputs.names import home_of, report_of
from bidsbayes.outputs.stored import stored_results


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
                from bidsbayes.report.page import render  # matplotlib takes a while to import

                path = self.output.root / report_of(subject)
                failures = [f"{failure.about} failed: {failure.error}" for failure in self.failures[earlier:]]
                with self.attempt(path.name):
                    write_file(path, render(results, failures).encode(errors="backslashreplace"))
                    log.info("Report: %s", path)
        if results:
            name = f"{time.strftime('%Y%m%dT%H%M%S')}-{os.getpid()}.log"
            content = f"bidsbayes {__version__}\n{text.getvalue()}".encode(errors="backslashreplace")
            write_file(self.output.root / home_of(subject) / "log" / name, content)
