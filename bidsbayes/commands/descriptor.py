"""``--bids-exec-spec``: the command described as a Boutiques descriptor, for platforms that run BIDS Apps."""

import argparse
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bidsbayes import __version__

_OF_THE_PROGRAM = ("help", "version", "bids_exec_spec")
_NUMBERS = {"nprocs": True, "mem_mb": True, "random_seed": True, "smoothing": False}  # whether each is whole
_MADE_IF_ABSENT = ("output_dir", "work_dir", "bids_database_dir")


def _key(action: argparse.Action) -> str:
    return f"[{action.dest.upper()}]"


def _kind(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.dest in _NUMBERS:
        return {"type": "Number", "integer": _NUMBERS[action.dest]}
    return {"type": "File" if action.type is Path and action.dest not in _MADE_IF_ABSENT else "String"}


def _input(action: argparse.Action, choices: Sequence[str] | None) -> dict[str, Any]:
    described: dict[str, Any] = {"id": action.dest, "name": action.dest.replace("_", " "), "description": action.help}
    described |= {"value-key": _key(action), **_kind(action)}
    if choices:
        described |= {"value-choices": list(choices)}
    if not action.option_strings:
        return described
    flag = action.option_strings[0]
    described |= {"command-line-flag": flag, "optional": True}
    if isinstance(action.default, list):
        described |= {"list": True, "list-separator": " " if action.nargs == "+" else f" {flag} "}
    return described


def descriptor(parser: argparse.ArgumentParser, levels: Sequence[str], exit_codes: Mapping[int, str]) -> str:
    actions = [one for one in parser._actions if one.help != argparse.SUPPRESS and one.dest not in _OF_THE_PROGRAM]
    choices = {action.dest: list(action.choices or ()) for action in actions} | {"level": list(levels)}
    content = {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *map(_key, actions)]),
        "inputs": [_input(action, choices[action.dest]) for action in actions],
        "output-files": [{"id": "derivatives", "name": "derivatives", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [{"code": code, "description": meaning} for code, meaning in exit_codes.items()],
        "custom": {"BIDSAppSpecVersion": "0.1.0"},
    }
    return json.dumps(content, indent=2)
