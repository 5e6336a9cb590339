"""The command that runs bidsbayes in an Apptainer or Singularity image, with the folders that it needs bound."""

import argparse
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

from bidsbayes.common.errors import MissingInputError, UsageError


def _installed_runtime() -> str:
    if shutil.which("singularity") and not shutil.which("apptainer"):
        return "singularity"
    return "apptainer"


def _folders_of_files(passed: argparse.Namespace) -> list[Path]:
    """The folders that hold the files which options name. An atlas may be a name, and no file."""
    files = [passed.config, passed.mask, passed.model, passed.bids_filter_file, passed.atlas]
    return [Path(file).parent for file in files if file and Path(file).is_file()]


def _binds(read: Sequence[Path], written: Sequence[Path]) -> dict[str, str]:
    """The mode of each folder, both by the path given and by the one that its links lead to."""
    modes = {Path.cwd(): "ro"}
    for mode, paths in (("ro", read), ("rw", written)):
        for path in paths:
            modes[path.absolute()] = mode
            modes[path.resolve()] = mode
    # Binding the root would hide the image's own files.
    binds = {os.path.normpath(path): mode for path, mode in modes.items() if len(path.parts) > 1}
    for folder in binds:
        if re.search("[:,]", folder):
            raise UsageError(
                f"{folder} has a colon or a comma, which a container cannot bind. "
                "Rename it, or run without --container."
            )
    return binds


def container_command(
    image: Path, runtime: str | None, passed: argparse.Namespace, derivatives: Sequence[Path]
) -> list[str]:
    """The words that start bidsbayes for the options `passed`. Each folder keeps the path that it has outside."""
    if not image.exists():
        raise MissingInputError(f"{image} does not exist. Give --container an Apptainer or Singularity image.")
    templates = os.environ.get("TEMPLATEFLOW_HOME")
    read = [passed.bids_dir, *filter(Path.is_dir, passed.derivatives), *derivatives, *_folders_of_files(passed)]
    if templates:
        read.append(Path(templates))
    written = [path for path in (passed.output_dir, passed.work_dir, passed.bids_database_dir) if path]

    # `run` would hand the arguments to a shell once more, which runs a contrast's backticks as commands.
    words = [runtime or _installed_runtime(), "exec", "--cleanenv", "--pwd", str(Path.cwd())]
    for folder, mode in sorted(_binds(read, written).items()):
        words += ["--bind", f"{folder}:{folder}:{mode}"]
    if templates:
        words += ["--env", f"TEMPLATEFLOW_HOME={templates}"]
    return [*words, str(image.absolute()), "/entrypoint.sh"]
