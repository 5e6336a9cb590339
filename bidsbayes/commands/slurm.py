"""``bidsbayes-slurm``: a study as a job array over participants, and a group job that depends on it."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from bidsbayes.commands import cli
from bidsbayes.commands.options import Parser, at_least, build_parser
from bidsbayes.common.errors import MissingInputError, UsageError
from bidsbayes.common.notes import log

_USUAL_ARRAY_SIZE = 1001  # Slurm's own default
_SUBMIT_ARRAY = """#!/bin/sh
set -eu
cd "$(dirname "$0")"
array=$(sbatch --parsable participant.sbatch)
echo "participants: job $array"
"""
_SUBMIT_GROUP = """group=$(sbatch --parsable --dependency="afterok:${array%%;*}" group.sbatch)
echo "group: job $group"
"""


def _word(pattern: str, example: str) -> Callable[[str], str]:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise argparse.ArgumentTypeError(f"'{text}' is not like {example}")
        return text

    return check


def _megabytes(text: str) -> int:
    size = re.fullmatch(r"([1-9]\d*)([MGT]?)B?", text.upper())
    if size is None:
        raise argparse.ArgumentTypeError(f"'{text}' is not like 4000 or 8G")
    return int(size[1]) * 1024 ** "MGT".index(size[2] or "M")


def _parser() -> Parser:
    parser = Parser(
        prog="bidsbayes-slurm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR [options] [options of bidsbayes]",
        description="Write a Slurm job array over participants and a group job that waits for it, into "
        "OUTPUT_DIR/log/slurm. Any other option is passed on to bidsbayes at both levels.",
        allow_abbrev=False,
    )
    add, name = parser.add_argument, _word(r"[\w.,@+-]+", "a Slurm name")
    add("bids_dir", type=Path, metavar="BIDS_DIR")
    add("output_dir", type=Path, metavar="OUTPUT_DIR")
    add("--submit", action="store_true", help="submit the jobs too")
    add(
        "--time",
        type=_word(r"(\d+-)?\d+(:\d+){0,2}", "01:30:00"),
        default="01:00:00",
        help="for each job (default: 01:00:00)",
    )
    add(
        "--mem",
        "--mem-mb",
        "--memory",
        type=_megabytes,
        default=4096,
        help="for each job, in MB or as 8G (default: 4G)",
    )
    add(
        "--cpus",
        "--nprocs",
        "--cpus-per-task",
        type=at_least(1),
        default=2,
        metavar="N",
        help="for each job (default: 2)",
    )
    add("--partition", type=name)
    add("--account", type=name)
    add("--max-concurrent", type=at_least(1), metavar="N", help="the most array tasks to run at once")
    add(
        "--max-array-size",
        type=at_least(1),
        metavar="N",
        help="default: the cluster's; tasks then take several participants",
    )
    add("--container", "--image", type=Path, metavar="IMAGE", help="run through this image, not this installation")
    add("--runtime", choices=["apptainer", "singularity"], help="default: whichever is installed")
    add("--no-group", action="store_true", help="write no group job")
    return parser


def _largest_array() -> int:
    with suppress(OSError, subprocess.TimeoutExpired):
        shown = subprocess.run(["scontrol", "show", "config"], capture_output=True, text=True, timeout=30).stdout
        if size := re.search(r"^MaxArraySize\s*=\s*(\d+)", shown, re.MULTILINE):
            return max(1, int(size[1]))
    return _USUAL_ARRAY_SIZE


def _program(own: argparse.Namespace, passed: argparse.Namespace, inputs: Sequence[Path]) -> list[str]:
    """The words that start bidsbayes. A container sees each folder under the path that it has outside."""
    if own.container is None:
        return [sys.executable, "-m", "bidsbayes"]
    if not own.container.exists():
        raise MissingInputError(f"{own.container} does not exist. Give --container an Apptainer or Singularity image.")
    files = [passed.config, passed.mask, passed.model, passed.bids_filter_file, passed.atlas]
    templates = os.environ.get("TEMPLATEFLOW_HOME")
    read = [
        *inputs,
        *(Path(file).parent for file in files if file and Path(file).is_file()),
        *([Path(templates)] if templates else []),
    ]
    written = list(filter(None, [passed.output_dir, passed.work_dir, passed.bids_database_dir]))
    modes = {view: "ro" for path in read for view in (path.absolute(), path.resolve())}
    modes = {Path.cwd(): "ro"} | modes | {view: "rw" for path in written for view in (path.absolute(), path.resolve())}
    binds = {os.path.normpath(path): mode for path, mode in modes.items() if len(path.parts) > 1}
    if odd := [path for path in binds if re.search("[:,]", path)]:
        raise UsageError(
            f"{odd[0]} has a colon or a comma, which a container cannot bind. Rename it, or run without --container."
        )
    runtime = own.runtime or (
        "singularity" if shutil.which("singularity") and not shutil.which("apptainer") else "apptainer"
    )
    words = [runtime, "run", "--cleanenv", "--pwd", str(Path.cwd())]
    words += [word for path, mode in sorted(binds.items()) for word in ("--bind", f"{path}:{path}:{mode}")]
    return [*words, *(["--env", f"TEMPLATEFLOW_HOME={templates}"] if templates else []), str(own.container.absolute())]


def _script(own: argparse.Namespace, level: str, directives: Sequence[str], command: str) -> str:
    named = {
        "time": own.time,
        "mem": f"{own.mem}M",
        "cpus-per-task": own.cpus,
        "partition": own.partition,
        "account": own.account,
    }
    lines = [f"job-name=bidsbayes-{level}", *(f"{key}={value}" for key, value in named.items() if value), *directives]
    header = "".join(f"#SBATCH --{line}\n" for line in lines)
    return f"#!/bin/sh\n{header}set -eu\ncd {shlex.quote(str(Path.cwd()))}\nexec {command}\n"


def _run(argv: Sequence[str] | None) -> int:
    from bidsbayes.analyses.catalogue import GROUP_ANALYSES
    from bidsbayes.commands.arguments import make_job
    from bidsbayes.outputs.atomic import write_file, writing

    own, rest = _parser().parse_known_args(argv)
    rest, folders = (
        [word for word in rest if word != "--"],
        [str(own.bids_dir.absolute()), str(own.output_dir.absolute())],
    )
    passed = build_parser().parse_args([*folders, "participant", *rest])
    if passed.shard != (0, 1) or passed.dry_run:
        raise UsageError(
            "--shard and --dry-run do not go with bidsbayes-slurm. Without --submit, it only writes scripts."
        )
    job = make_job(passed)  # a mistake in the options is caught here, and not in every task
    people = job.selection.choose_participants(job.dataset.participants(), job.dataset.root)
    tasks = min(len(people), own.max_array_size or _largest_array())
    program = _program(own, passed, [passed.bids_dir, *passed.derivatives, *job.dataset.derivatives])

    def command(level: str) -> str:
        return shlex.join([*program, *folders, level, *rest, f"--nprocs={own.cpus}", f"--mem-mb={own.mem}"])

    array = f"array=0-{tasks - 1}" + (f"%{own.max_concurrent}" if own.max_concurrent else "")
    shard = f' --shard="$SLURM_ARRAY_TASK_ID/{tasks}"'
    scripts = {
        "participant.sbatch": _script(
            own, "participant", [array, "output=participant-%A_%a.log"], command("participant") + shard
        )
    }
    submit = _SUBMIT_ARRAY
    model = job.request.model
    if (
        not own.no_group
        and len(people) > 1
        and any(a.name in GROUP_ANALYSES for a in job.analyses)
        and (not model or model.datasets)
    ):
        # Without the last directive, a failed task would leave the group job pending for ever.
        scripts["group.sbatch"] = _script(
            own, "group", ["output=group-%j.log", "kill-on-invalid-dep=yes"], command("group")
        )
        submit += _SUBMIT_GROUP
    job.output.describe()
    for needed in filter(None, [passed.work_dir, passed.bids_database_dir]):
        with writing(needed):
            needed.mkdir(parents=True, exist_ok=True)
    folder = job.output.root / "log" / "slurm"
    for name, text in (scripts | {"submit.sh": submit}).items():
        write_file(folder / name, os.fsencode(text))
    if not own.submit:
        log.info("%d participants in %d tasks. To submit them, run:", len(people), tasks)
        print(shlex.join(["sh", str(folder / "submit.sh")]))
    elif shutil.which("sbatch") is None:
        raise MissingInputError(
            f"sbatch is not installed here. Run {folder / 'submit.sh'} on the cluster's login node."
        )
    elif subprocess.run(["sh", folder / "submit.sh"]).returncode:
        raise UsageError(f"Slurm refused a job in {folder}, for the reason above. Change that option.")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return cli.guarded(lambda: _run(argv))
