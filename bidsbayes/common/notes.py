"""Messages for the user. Any layer logs them; `collect` also keeps them for the report."""

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

NOTE = 25
logging.addLevelName(NOTE, "NOTE")
log = logging.getLogger("bidsbayes")
log.setLevel(logging.INFO)
_bars: list[Any] = []  # the terminal's one live display, while any bar is open
_held: ContextVar[list[logging.LogRecord] | None] = ContextVar("held", default=None)


@dataclass(frozen=True)
class Note:
    """A choice made for the user, or with `warning` a reason to doubt the result."""

    text: str
    warning: bool = False
    of_posterior: bool = False  # whether it lapses when another prior or threshold is applied to the same fit


def note(text: str) -> None:
    """Tell of a choice that was made for the user."""
    log.log(NOTE, "%s", text)


def warn(text: str, *, of_posterior: bool = False) -> None:
    """Tell of something that may make the result wrong."""
    log.warning("%s", text, extra={"of_posterior": of_posterior})


class _Collector(logging.Handler):
    def __init__(self, about: str) -> None:
        super().__init__()
        self.about = about
        self.notes: list[Note] = []

    def emit(self, record: logging.LogRecord) -> None:
        entry = Note(record.getMessage(), record.levelno >= logging.WARNING, getattr(record, "of_posterior", False))
        if record.levelno >= NOTE and entry not in self.notes:
            self.notes.append(entry)


@contextmanager
def collect(about: str = "") -> Iterator[list[Note]]:
    """Gather the notes and warnings of a block. Log lines meanwhile start with `about`."""
    collector = _Collector(about)
    log.addHandler(collector)
    try:
        yield collector.notes
    finally:
        log.removeHandler(collector)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        topics = [handler.about for handler in log.handlers if isinstance(handler, _Collector) and handler.about]
        about = f"{topics[-1]}: " if topics else ""
        level = f"{record.levelname.lower()}: " if record.levelno >= NOTE else ""
        # A dataset's text must not move the cursor or recolour the terminal.
        text = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in super().format(record))
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{about}{text}"


def discard(stream: TextIO) -> None:
    """Send what is still written to a broken stream nowhere, so that Python's last flush does not fail."""
    with suppress(OSError, ValueError), Path(os.devnull).open("w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class Console(logging.Handler):
    """Writes to whatever standard error is at the moment, so that a progress bar can stay below the lines."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:  # its reader has gone, or its disk is full; the work goes on, and the log folder has the lines
            discard(sys.stderr)


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """Send the log to a handler for the length of a block."""
    handler.setFormatter(_Formatter())
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def progress_bar(title: str, total: int) -> Iterator[Callable[[], None]]:
    """A bar in a terminal; elsewhere the log lines tell of progress."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich import console, markup, progress

    if not _bars:
        _bars.append(progress.Progress(console=console.Console(stderr=True), transient=True, redirect_stdout=False))
        _bars[0].start()
    bar = _bars[0]
    task = bar.add_task(markup.escape(title), total=total)
    try:
        yield lambda: bar.advance(task)
    finally:
        bar.remove_task(task)
        if not bar.tasks:
            _bars.pop().stop()


@contextmanager
def silenced() -> Iterator[None]:
    """Say nothing in this thread of files that are only being looked through."""
    with held_back():
        yield


@contextmanager
def held_back() -> Iterator[list[logging.LogRecord]]:
    """Keep what this thread logs within a block, to be given to ``log.handle`` when its turn comes."""
    records: list[logging.LogRecord] = []
    token = _held.set(records)
    try:
        yield records
    finally:
        _held.reset(token)


def _passes(record: logging.LogRecord) -> bool:
    """Divert a record if the current thread holds notes back. ``record.thread`` is no guide: such ids are reused."""
    records = _held.get()
    if records is None or record.levelno >= logging.ERROR:
        return True
    records.append(record)
    return False


log.addFilter(_passes)
