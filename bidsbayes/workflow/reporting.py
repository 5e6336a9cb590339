"""Writes a report, unless the one that is there is current."""

import importlib
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from bidsbayes import __version__
from bidsbayes.common.jit import BAKED_KERNELS
from bidsbayes.common.notes import log
from bidsbayes.outputs.atomic import Batch, writing
from bidsbayes.outputs.names import figures_of, home_of, report_of
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.workers import forking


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


def prepare_report(scratch: Path) -> None:
    """Import what draws it."""
    _import_matplotlib(scratch)
    importlib.import_module("bidsbayes.report.page")


def write_report(
    results: Sequence[Stored], failures: Sequence[str], scratch: Path, dataset: str, *, may_fork: bool
) -> None:
    """Writing a result removes the report, so one that is still there is current unless it told of failures.

    A marker in the log folder says that it told of none, and which release drew it.
    """
    root = results[0].root
    subject = results[0].stem.get("sub")
    path = root / report_of(subject)
    marker = root / home_of(subject) / "log" / "report_complete.txt"
    with writing(path):
        is_current = path.exists() and marker.exists() and marker.read_bytes() == __version__.encode()
    if failures or not is_current:
        _import_matplotlib(scratch)
        from bidsbayes.report.page import render

        with Batch() as batch:
            with forking(may_fork):
                page = render(results, failures, dataset)
            for figure in page.figures:
                batch.add(root / figures_of(subject) / figure.name, figure.content)
            batch.add(path, page.html.encode(errors="backslashreplace"))
            if not failures:
                batch.add(marker, __version__.encode())
            batch.publish(remove=[marker])
    log.info("Report: %s", path)
