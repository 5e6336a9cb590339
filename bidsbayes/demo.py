"""``bidsbayes-demo``: simulate a small study, analyse it, and print the report's path."""

from collections.abc import Sequence
from pathlib import Path

from bidsbayes import cli
from bidsbayes.errors import UsageError
from bidsbayes.notes import log
from bidsbayes.options import ANALYSIS_NAMES, Parser, at_least

CONTRASTS = ("faceGtHouse=face - house", "objects=(face + house)/2")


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
    options = [word for contrast in CONTRASTS for word in ("--contrast", contrast)]
    options += ["--set=sparse.components=8", "--set=smoothsparse.components=4"]
    options += ["--atlas", str(folders[0] / "sourcedata" / "regions_dseg.nii.gz")]
    if code := cli.main([*map(str, folders), "participant", *options, "--analysis", *ANALYSIS_NAMES]):
        return code
    if code := cli.main([*map(str, folders), "group"]):
        return code
    print(folders[1] / "group.html")
    return 0
