"""The ``bidsbayes`` command: it runs a job, and turns its outcome into an exit code."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from bidsbayes.commands.options import build_parser
from bidsbayes.common.errors import BidsBayesError, listing
from bidsbayes.common.notes import Console, discard, log, logging_to

_BROKEN_PIPE = 141  # as a shell reports it


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    log.setLevel(logging.DEBUG if arguments.verbose else logging.INFO)

    # Imported only now, so that --help and a mistyped option are answered at once.
    from bidsbayes.commands.arguments import make_job
    from bidsbayes.common.jit import offer_cache
    from bidsbayes.outputs.memory import reuse_freed_memory
    from bidsbayes.parallel import threads
    from bidsbayes.workflow.group import run_group
    from bidsbayes.workflow.participant import run_participants

    job = replace(make_job(arguments), owns_process=argv is None)
    if job.owns_process and job.mem_mb is None:
        reuse_freed_memory()
    offer_cache(arguments.work_dir / "kernels" if arguments.work_dir else None)
    with threads(arguments.nprocs):
        if arguments.level == "group":
            run_group(job)
        else:
            run_participants(job)
    if job.failures:
        log.info("Not finished, for the reasons above: %s", listing((failure.about for failure in job.failures), 50))
    return job.failures[0].error.exit_code if job.failures else 0


def _terminate(number: int, _: Any) -> None:
    raise KeyboardInterrupt(number)


def guarded(command: Callable[[], int]) -> int:
    """Run a command with the log on standard error, and turn errors and signals into a message and an exit code."""
    # pybids and matplotlib look for settings at home, and raise for a user who has none or may not enter it.
    if not os.access(os.path.expanduser("~"), os.X_OK):  # noqa: PTH111  (pathlib's version is what raises)
        os.environ["HOME"] = "/nonexistent"
    main_thread = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGTERM, _terminate) if main_thread else None
    with logging_to(Console()):
        try:
            return command()
        except BidsBayesError as error:
            log.error("%s", error)
            return error.exit_code
        except KeyboardInterrupt as stop:
            log.error("Stopped. Run the same command again to go on: finished work is kept.")
            return 128 + (stop.args[0] if stop.args else signal.SIGINT)
        except BrokenPipeError:  # as when the reader of --dry-run has seen enough, which leaves runs unchecked
            discard(sys.stdout)
            return _BROKEN_PIPE
        finally:
            if earlier is not None:
                signal.signal(signal.SIGTERM, earlier)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is ours: collecting the imported libraries' objects would take half a second
        if isinstance(sys.stdout, io.TextIOWrapper):  # it is None if it was closed
            sys.stdout.reconfigure(errors="backslashreplace")
        sys.setswitchinterval(2e-4)  # so that a thread which inflates a file does not wait for one that imports
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    return guarded(lambda: _run(argv))
