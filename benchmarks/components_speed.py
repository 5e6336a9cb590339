"""The decompositions of 70,000 voxels and 300 volumes beside nilearn's CanICA: ``[ANALYSIS:COMPONENTS ...]``."""

import shutil
import sys
from pathlib import Path

from benchmarks.harness import app, large_run, nilearn, show


def with_cycles(root: Path) -> Path:
    """The same run, with one periodic condition in place of its events."""
    copy = root.with_name(f"{root.name}-cycles")
    if not copy.exists():
        shutil.copytree(root, copy, ignore=shutil.ignore_patterns("out"))
        next(copy.rglob("*_events.tsv")).write_text("onset\tduration\ttrial_type\n0\t600\ta\n")
    return copy


if __name__ == "__main__":
    root, half = large_run(70_000), large_run(35_000)
    peer = nilearn("canica", root)
    for case in sys.argv[1:] or ["sparse:30", "smoothsparse:30", "shiftnmf:3", "convsparse:3", "shiftcp:3"]:
        name, count = case.split(":")
        options = (
            f"--analysis={name}",
            f"--set={name}.components={count}",
            *["--set=design.periods.a=30"] * (name == "shiftcp"),
        )
        smaller, ours = (app(with_cycles(path) if name == "shiftcp" else path, *options) for path in (half, root))
        show(case, ours, peer)
        show("  over half the voxels", ours, smaller)
