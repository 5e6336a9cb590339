"""What release 0.1.0 offered still works. Its list in the fixtures was made from that release: never change it.

The exact names of its files and its stored outputs are tested in outputs/test_folder.py.
"""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import pytest

from bidsbayes.analyses.catalogue import ANALYSES, DEFAULTS, SETTINGS
from bidsbayes.commands import slurm
from bidsbayes.commands.options import build_parser
from bidsbayes.common.assignments import parse_assignment, resolve

RELEASE = json.loads((Path(__file__).parent / "fixtures/release-0.1.0.json").read_text())
CORRECTED_DEFAULTS = {"evidence.runs": "auto"}


def options_of(parser):
    return {option for action in parser._actions for option in action.option_strings}


def test_options_and_analyses():
    assert options_of(build_parser()) >= set(RELEASE["options"])
    assert options_of(slurm._parser()) >= set(RELEASE["slurm_options"])
    assert set(ANALYSES) >= set(RELEASE["analyses"])


def test_settings_keep_their_defaults_and_choices():
    assert {key: DEFAULTS.values[key] for key in RELEASE["settings"]} == RELEASE["settings"] | CORRECTED_DEFAULTS
    for key, choices in RELEASE["choices"].items():
        for choice in choices:
            assert key in resolve(SETTINGS, [parse_assignment(f"{key}={choice}")])


def test_outputs_keep_their_names_and_units():
    seen = set()
    for name in RELEASE["analyses"]:
        for kind, output in ANALYSES[name].all_outputs.items():
            key = f"{name}/{kind}" if f"{name}/{kind}" in RELEASE["units"] else kind
            assert output.units == RELEASE["units"].get(key, output.units), (name, kind)
            seen.add(key)
    assert seen >= set(RELEASE["units"])


def described(parameter):
    text = parameter.name + (" (keyword)" if parameter.kind is parameter.KEYWORD_ONLY else "")
    if parameter.default is parameter.empty:
        return text
    return f"{text} = {'function' if callable(parameter.default) else repr(parameter.default)}"


@pytest.mark.parametrize("name", RELEASE["functions"])
def test_public_functions_take_their_arguments(name):
    before = RELEASE["functions"][name]
    now = [described(parameter) for parameter in inspect.signature(resolve_name(name)).parameters.values()]
    positional = [text for text in before if "(keyword)" not in text]
    assert now[: len(positional)] == positional
    assert set(now) >= set(before)
    assert all(" = " in text for text in set(now) - set(before))


@pytest.mark.parametrize("name", RELEASE["types"])
def test_their_types_keep_their_paths_and_fields(name):
    kind = resolve_name(name)
    assert {*dir(kind), *kind.__dataclass_fields__} >= set(RELEASE["types"][name])
