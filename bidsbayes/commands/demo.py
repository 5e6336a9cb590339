"""``bidsbayes-demo``: simulate a small study, analyse it, and print the report's path."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from bidsbayes.commands import cli
from bidsbayes.commands.options import Parser, at_least
from bidsbayes.common.errors import UsageError
from bidsbayes.common.notes import log


def steps(study: Path) -> list[list[str]]:
    """The demo's calls of bidsbayes, each without its two folders."""
    objects = [
        "participant",
        "--task=objects",
        "--contrast=faceGtHouse=face - house",
        "--contrast=objects=(face + house)/2",
    ]
    first = "--participant-label=01"
    atlas = f"--atlas={study / 'sourcedata' / 'regions_dseg.nii.gz'}"
    sizes = [
        "--set=sparse.components=8",
        "--set=smoothsparse.components=4",
        "--set=shiftnmf.components=1",
        "--set=convsparse.components=1",
    ]
    wedge = [
        "participant",
        "--task=wedge",
        "--set=design.periods={ccw = 30, cw = 30}",
        '--set=phase.pairs.polar=["ccw", "cw"]',
    ]
    return [
        [*objects, first, *sizes, "--no-report", "--analysis", "diagnostics", "nulls", "sparse", "smoothsparse"],
        [*wedge, first, *sizes, "--no-report", "--analysis", "phase", "shiftcp", "shiftnmf", "convsparse"],
        [*objects, first, "--space=fsaverage5", "--no-report"],
        [*objects, atlas, "--analysis", "glm", "evidence", "hrf"],
        ["group"],
    ]


def _simulate(folder: Path, participants: int) -> int:
    from bidsbayes.simulate.study import simulate_study

    is_in_use = folder.is_dir() and any(folder.iterdir())
    if is_in_use and not (folder / "sourcedata" / "effect-face.nii.gz").exists():
        raise UsageError(f"{folder} holds something other than the demo's study. Give the demo another folder.")
    log.info("Simulating a study in %s", folder)
    simulate_study(folder, participants=participants, surfaces=True, anatomical=True)
    return 0


def _parser() -> Parser:
    parser = Parser(
        prog="bidsbayes-demo", description="Simulate a small study, analyse it, and print the report's path."
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="gets the study in bids/ and the results in out/")
    parser.add_argument("--participants", type=at_least(2), default=5, metavar="N", help="default: 5")
    parser.add_argument("--no-analysis", action="store_true", help="only simulate the study, and print its path")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    # Each call of bidsbayes guards itself and sets up its own log, so only the preparation is guarded here.
    arguments = argparse.Namespace()

    def prepare() -> int:
        _parser().parse_args(argv, arguments)
        return _simulate(arguments.folder.absolute() / "bids", arguments.participants)

    if code := cli.guarded(prepare):
        return code
    study = arguments.folder.absolute() / "bids"
    if arguments.no_analysis:
        print(study)
        return 0
    output = arguments.folder.absolute() / "out"
    for step in steps(study):
        if code := cli.main([str(study), str(output), *step]):
            return code
    print(output / "group.html")
    return 0
