"""Writes a run's result while the next run is fitted."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from typing import NamedTuple

from bidsbayes.common.notes import held_back, log
from bidsbayes.outputs.names import Stem
from bidsbayes.parallel import background
from bidsbayes.workflow.job import Job


class _Started(NamedTuple):
    stem: Stem
    analysis: str
    said: "Future[list[logging.LogRecord]]"


def _quietly(write: Callable[[], None]) -> list[logging.LogRecord]:
    with held_back() as records:
        write()
    return records


class WriteBehind:
    """Holds at most one result. Its block ends only when that is written, even if the job is stopped."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._started: _Started | None = None

    def __enter__(self) -> "WriteBehind":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self.finish()
        finally:
            if self._started:
                wait([self._started.said])

    def start(self, stem: Stem, analysis: str, write: Callable[[], None]) -> None:
        self.finish()
        self._started = _Started(stem, analysis, background(partial(_quietly, write)))

    def finish(self) -> None:
        """Wait for the result in hand. A failure to write it counts as its own run's."""
        started = self._started
        if started is None:
            return
        wait([started.said])
        self._started = None
        with self._job.attempt(started.stem, started.analysis):
            for record in started.said.result():
                log.handle(record)
