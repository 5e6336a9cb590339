"""``bidsbayes-demo``: simulate a small study, analyse it, and print the report's path."""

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
    first, atlas = "--participant-label=01", f"--atlas={study / 'sourcedata' / 'regions_dseg.nii.gz'}"
    sizes = [
        f"--set={name}.components={count}"
        for name, count in (("sparse", 8), ("smoothsparse", 4), ("shiftnmf", 1), ("convsparse", 1))
    ]
    wedge = [
        "participant",
        "--task=wedge",
        "--set=design.periods={ccw = 30, cw = 30}",
        '--set=phase.pairs.polar=["ccw", "cw"]',
    ]
    return [
        [*objects, first, *sizes, "--no-report", "--analysis", "diagnostics", "sparse", "smoothsparse"],
        [*wedge, first, *sizes, "--no-report", "--analysis", "phase", "shiftcp", "shiftnmf", "convsparse"],
        [*objects, atlas, "--analysis", "glm", "evidence", "hrf"],
        ["group"],
    ]


def _simulate(folder: Path, participants: int) -> int:
    from bidsbayes.simulate.study import simulate_study

    if folder.is_dir() and any(folder.iterdir()) and not (folder / "sourcedata" / "effect-face.nii.gz").exists():
        raise UsageError(f"{folder} holds something other than the demo's study. Give the demo another folder.")
    log.info("Simulating a study in %s", folder)
    simulate_study(folder, participants=participants)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="bidsbayes-demo", description="Simulate a small study, analyse it, and print the report's path."
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="gets the study in bids/ and the results in out/")
    parser.add_argument("--participants", type=at_least(2), default=5, metavar="N", help="default: 5")
    folders: list[Path] = []

    def prepare() -> int:
        arguments = parser.parse_args(argv)
        folders.extend(arguments.folder.absolute() / name for name in ("bids", "out"))
        return _simulate(folders[0], arguments.participants)

    if code := cli.guarded(prepare):
        return code
    for step in steps(folders[0]):
        if code := cli.main([*map(str, folders), *step]):
            return code
    print(folders[1] / "group.html")
    return 0
