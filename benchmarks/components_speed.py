"""The decompositions of 70,000 voxels and 300 volumes beside nilearn's CanICA: ``[ANALYSIS:COMPONENTS ...]``."""

import shutil
import sys
from pathlib import Path

from benchmarks.harness import Command, app, compare, large_run, nilearn, show


def with_cycles(root: Path) -> Path:
    """The same run, with one periodic condition in place of its events."""
    copy = root.with_name(f"{root.name}-cycles")
    if not copy.exists():
        shutil.copytree(root, copy, ignore=shutil.ignore_patterns("out"))
        next(copy.rglob("*_events.tsv")).write_text("onset\tduration\ttrial_type\n0\t600\ta\n")
    return copy


def decomposition(case: str, voxels: int) -> Command:
    name, count = case.split(":")
    options = (f"--analysis={name}", f"--set={name}.components={count}")
    if name == "shiftcp":
        return app(with_cycles(large_run(voxels)), *options, "--set=design.periods.a=30")
    return app(large_run(voxels), *options)


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["sparse:30", "smoothsparse:30", "shiftnmf:3", "convsparse:3", "shiftcp:3"]
    whole = {case: decomposition(case, 70_000) for case in chosen}
    halves = {f"{case}, half the voxels": decomposition(case, 35_000) for case in chosen}
    costs = compare({"CanICA": nilearn("canica", large_run(70_000)), **whole, **halves})
    for case, half in zip(whole, halves, strict=True):
        show(f"{case}, over half the voxels", costs[case], costs[half])
