"""``bidsbayes-slurm``: a study as a job array over participants, and a group job that depends on it."""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from bidsbayes.commands import cli
from bidsbayes.commands.container import container_command
from bidsbayes.commands.options import Parser, at_least, build_parser
from bidsbayes.common.errors import MissingInputError, UsageError
from bidsbayes.common.notes import log

_USUAL_ARRAY_SIZE = 1001  # Slurm's own default
_MEGABYTES = {"": 1, "M": 1, "G": 1024, "T": 1024**2}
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
    return int(size[1]) * _MEGABYTES[size[2]]


def _parser() -> Parser:
    parser = Parser(
        prog="bidsbayes-slurm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR [options] [options of bidsbayes]",
        description="Write a Slurm job array over participants and a group job that waits for it, into "
        "OUTPUT_DIR/log/slurm. Any other option is passed on to bidsbayes at both levels.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    name = _word(r"[\w.,@+-]+", "a Slurm name")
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
        # The second is among the SchedulerParameters.
        if limits := re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", shown):
            return max(1, min(map(int, limits)))
    return _USUAL_ARRAY_SIZE


def _passed_options(words: Sequence[str]) -> argparse.Namespace:
    passed = build_parser().parse_args(words)
    if passed.shard != (0, 1) or passed.dry_run:
        raise UsageError(
            "--shard and --dry-run do not go with bidsbayes-slurm. Without --submit, it only writes scripts."
        )
    return passed


@dataclass(frozen=True)
class _Scripts:
    """The batch scripts of one study."""

    own: argparse.Namespace  # the options of bidsbayes-slurm
    start: Sequence[str]  # the words before the level
    options: Sequence[str]  # those after it

    def participant(self, tasks: int) -> str:
        array = f"array=0-{tasks - 1}"
        if self.own.max_concurrent:
            array += f"%{self.own.max_concurrent}"
        command = self._command("participant") + f' --shard="$SLURM_ARRAY_TASK_ID/{tasks}"'
        return self._script("participant", [array, "output=participant-%A_%a.log"], command)

    def group(self) -> str:
        # Without the last directive, a failed task would leave the group job pending for ever.
        return self._script("group", ["output=group-%j.log", "kill-on-invalid-dep=yes"], self._command("group"))

    def _command(self, level: str) -> str:
        resources = [f"--nprocs={self.own.cpus}", f"--mem-mb={self.own.mem}"]
        return shlex.join([*self.start, level, *self.options, *resources])

    def _script(self, level: str, directives: Sequence[str], command: str) -> str:
        shared = {
            "job-name": f"bidsbayes-{level}",
            "time": self.own.time,
            "mem": f"{self.own.mem}M",
            "cpus-per-task": self.own.cpus,
            "partition": self.own.partition,
            "account": self.own.account,
        }
        given = [f"{key}={value}" for key, value in shared.items() if value]
        header = "".join(f"#SBATCH --{line}\n" for line in [*given, *directives])
        return f"#!/bin/sh\n{header}set -eu\ncd {shlex.quote(str(Path.cwd()))}\nexec {command}\n"


def _write(files: Mapping[str, str], folder: Path, passed: argparse.Namespace) -> None:
    """Write the scripts, and make the folders that the jobs write to, since a container binds only what exists."""
    from bidsbayes.outputs.atomic import write_file, writing

    for needed in filter(None, [passed.work_dir, passed.bids_database_dir]):
        with writing(needed):
            needed.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        write_file(folder / name, os.fsencode(text))


def _submit(script: Path) -> None:
    if shutil.which("sbatch") is None:
        raise MissingInputError(f"sbatch is not installed here. Run {script} on the cluster's login node.")
    if subprocess.run(["sh", script]).returncode:
        raise UsageError(f"Slurm refused a job in {script.parent}, for the reason above. Change that option.")


def _run(argv: Sequence[str] | None) -> int:
    from bidsbayes.analyses.catalogue import GROUP_ANALYSES
    from bidsbayes.commands.arguments import make_job

    own, rest = _parser().parse_known_args(argv)
    options = [word for word in rest if word != "--"]
    folders = [str(own.bids_dir.absolute()), str(own.output_dir.absolute())]
    passed = _passed_options([*folders, "participant", *options])
    job = make_job(passed)  # a mistake in the options is caught here, and not in every task
    people = job.selection.choose_participants(job.dataset.participants(), job.dataset.root)
    tasks = min(len(people), own.max_array_size or _largest_array())

    program = [sys.executable, "-m", "bidsbayes"]
    if own.container is not None:
        program = container_command(own.container, own.runtime, passed, job.dataset.derivatives)
    scripts = _Scripts(own, start=[*program, *folders], options=options)
    files = {"participant.sbatch": scripts.participant(tasks), "submit.sh": _SUBMIT_ARRAY}
    model = job.request.model
    if (
        not own.no_group
        and len(people) > 1
        and any(a.name in GROUP_ANALYSES for a in job.analyses)
        and (not model or model.datasets)
    ):
        files["group.sbatch"] = scripts.group()
        files["submit.sh"] += _SUBMIT_GROUP

    job.output.describe()
    folder = job.output.root / "log" / "slurm"
    _write(files, folder, passed)
    if own.submit:
        _submit(folder / "submit.sh")
    else:
        log.info("%d participants in %d tasks. To submit them, run:", len(people), tasks)
        print(shlex.join(["sh", str(folder / "submit.sh")]))
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return cli.guarded(lambda: _run(argv))
