"""The decompositions of 70,000 voxels and 300 volumes beside nilearn's CanICA: ``[ANALYSIS:COMPONENTS ...]``."""

import sys

from benchmarks.harness import app, large_run, show, timed

if __name__ == "__main__":
    root, half = large_run(70_000), large_run(35_000)
    peer = timed("-m", "benchmarks.peers", "canica", root)
    show("CanICA", peer, peer)
    for case in sys.argv[1:] or ["sparse:30", "smoothsparse:30"]:
        name, count = case.split(":")
        options = (
            f"--analysis={name}",
            f"--set={name}.components={count}",
            *["--set=design.periods.a=30"] * (name == "shiftcp"),
        )
        smaller = app(half, *options)
        ours = app(root, *options, repeats=1)
        show(case, ours, peer)
        show("  over half the voxels", ours, smaller)
