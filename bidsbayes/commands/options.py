"""The command line's grammar. It imports nothing heavy, so that ``--help`` is quick."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from bidsbayes import __version__
from bidsbayes.commands.descriptor import descriptor
from bidsbayes.common.errors import UsageError
from bidsbayes.common.registry import REGISTRY

LEVELS = ("participant", "group")
_EXIT_CODES = {
    16: "not a BIDS dataset",
    17: "unknown level",
    18: "nothing selected",
    64: "usage",
    65: "bad data",
    66: "missing input",
    73: "cannot write",
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See {self.prog} --help.")


class _Describe(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(descriptor(parser, LEVELS, _EXIT_CODES))
        parser.exit()


def at_least(least: int, kind: Callable[[str], float] = int) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if least <= kind(text) < math.inf:
                return kind(text)
        except ValueError:
            pass
        noun = "whole number" if kind is int else "number"
        raise argparse.ArgumentTypeError(f"'{text}' is not a {noun} of at least {least}")

    return convert


def _shard(text: str) -> tuple[int, int]:
    index, _, total = text.partition("/")
    if not (index.isdecimal() and total.isdecimal() and int(index) < int(total)):
        raise argparse.ArgumentTypeError(f"'{text}' is not K/N with K from 0 to N-1")
    return int(index), int(total)


def _adder(parser: argparse.ArgumentParser, title: str) -> Callable[..., None]:
    """Adds options to a group of the help. Each is also accepted with underscores, as in other BIDS Apps."""
    group = parser.add_argument_group(title)

    def add(*names: str, **details: Any) -> None:
        if details.get("nargs") == "+":
            details["action"] = "extend"
        if details.get("action") in ("extend", "append"):
            details["default"] = []
        shown = group.add_argument(*names, **details)
        if aliases := ["--" + name[2:].replace("-", "_") for name in names if "-" in name[2:]]:
            details.update(dest=shown.dest, help=argparse.SUPPRESS)
            group.add_argument(*aliases, **details)

    return add


def build_parser() -> Parser:
    parser = Parser(
        prog="bidsbayes",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {" + ",".join(LEVELS) + "} [options]",
        description="Bayesian analysis of fMRI: posterior probability maps and a report from a BIDS dataset.",
        epilog=f"Exit codes: 0 done, {', '.join(f'{code} {meaning}' for code, meaning in _EXIT_CODES.items())}.",
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset's top folder")
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="where maps and reports are written")
    parser.add_argument("level", metavar="LEVEL", help=" or ".join(LEVELS))
    parser.add_argument("--version", action="version", version=f"bidsbayes {__version__}")
    parser.add_argument("--bids-exec-spec", action=_Describe, nargs=0, help="print a Boutiques descriptor and exit")

    add = _adder(parser, "which data")
    add("--participant-label", nargs="+", metavar="LABEL", help="with or without sub- (default: all)")
    add("--session-label", nargs="+", metavar="LABEL", help="with or without ses- (default: all)")
    add("--task", "--task-id", "-t", nargs="+", metavar="TASK", help="default: all")
    add("--bids-filter-file", type=Path, metavar="FILE", help='JSON with a "bold" query, as for fMRIPrep')
    add(
        "--derivatives",
        "-d",
        nargs="+",
        type=Path,
        metavar="PATH",
        help=(
            "preprocessed data (default: the one such dataset under BIDS_DIR/derivatives, else the raw images, "
            "which none asks for); "
            "for the group, another tool's first-level maps"
        ),
    )
    add(
        "--space",
        metavar="NAME",
        help="such as T1w, MNI152NLin6Asym:res-2, fsLR or fsaverage5 (default: MNI152NLin2009cAsym, else the only one)",
    )
    add("--shard", type=_shard, default=(0, 1), metavar="K/N", help="every N-th participant from the K-th, from 0")

    add = _adder(parser, "which model")
    add(
        "--analysis",
        nargs="+",
        choices=list(REGISTRY),
        metavar="NAME",
        help=f"{', '.join(REGISTRY)} (default: glm; for the group, all that the participants have but nulls)",
    )
    add(
        "--contrast",
        action="append",
        metavar="'NAME=EXPR'",
        help="such as 'faceGtHouse=face - house'; repeatable; backticks quote odd names, and ; joins rows into a "
        "joint test (default: each condition against baseline)",
    )
    add(
        "--nuisance",
        nargs="+",
        metavar="TERM",
        help=(
            "auto (default), none, motion6, motion24, retroicor, interaction, rvt, hrv, unvr, acompcor, outliers, "
            "or confound columns by name or glob"
        ),
    )
    add(
        "--model",
        "-m",
        type=Path,
        metavar="FILE",
        help="a BIDS Stats Model, in place of --contrast, --nuisance and --group-formula",
    )
    add("--mask", type=Path, metavar="FILE", help="default: the derivatives' brain mask, else a computed one")
    add(
        "--smoothing",
        type=at_least(0, float),
        metavar="FWHM",
        help="in mm, inside the mask (default: none)",
    )
    add(
        "--atlas",
        metavar="NAME_OR_FILE",
        help="regions for hrf, and for the tables of glm: a label image, or a TemplateFlow atlas "
        "such as Schaefer2018:400Parcels7Networks",
    )
    add(
        "--group-formula",
        metavar="'EXPR'",
        help="over participants.tsv, such as 'age + group' (default: the mean alone)",
    )
    add(
        "--group-contrast",
        action="append",
        metavar="'NAME=EXPR'",
        help="over the group design's terms and the levels of its categories; repeatable",
    )
    add("--config", type=Path, metavar="FILE.toml", help="method settings")
    add(
        "--set",
        action="append",
        metavar="KEY=VALUE",
        help="one setting, such as glm.prior=flat; repeatable; wins over --config",
    )

    add = _adder(parser, "how to run")
    add(
        "--nprocs",
        "--n-cpus",
        type=at_least(1),
        metavar="N",
        help="threads (default: the CPUs that this process may use)",
    )
    add("--mem-mb", type=at_least(1), metavar="MB", help="memory to stay within")
    add("--random-seed", type=at_least(0), default=0, metavar="N", help="default: 0")
    add(
        "--work-dir",
        "-w",
        type=Path,
        metavar="DIR",
        help="for scratch files, and for compiled kernels when no other folder is writable",
    )
    add("--bids-database-dir", type=Path, metavar="DIR", help="a pybids index of BIDS_DIR; made if absent")
    add("--dry-run", action="store_true", help="list each run with its files and design, and write nothing")
    add("--overwrite", action="store_true", help="redo finished work; changed work is redone without it")
    add("--no-report", action="store_true", help="write no HTML report")
    add(
        "--skip-bids-validation",
        "--skip-bids-validator",
        action="store_true",
        help="go on without dataset_description.json",
    )
    add("--verbose", "-v", action="count", default=0, help="also log the settings and each run's files")
    return parser
