"""One node of a BIDS Stats Model: its grouping, model, transformations and contrasts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from bidsbayes.common.errors import DataError, listing
from bidsbayes.statsmodel.fields import INTERCEPT, checked_list, checked_names, checked_object
from bidsbayes.statsmodel.transforms import check_instruction, response_model

LEVELS = ("run", "session", "subject", "dataset")
COMBINING_LEVELS = ("session", "subject")
_TRANSFORMER = "pybids-transforms-v1"
_WEIGHT = re.compile(r"\s*[+-]?(\d{1,9}/0*[1-9]\d{0,9}|(\d{1,9}\.?\d*|\.\d+)([eE][+-]?\d\d?)?)\s*", re.ASCII)

Rows = tuple[Mapping[str, float], ...]  # a contrast's weights by name


class _Grouping(NamedTuple):
    """What a level's GroupBy must hold, and what else it may."""

    needed: set[str]
    allowed: set[str]


_GROUPINGS = {
    "run": _Grouping(
        needed={"run", "subject"},
        allowed={"session", "task", "acquisition", "direction", "echo", "reconstruction", "space"},
    ),
    "session": _Grouping(needed={"session", "subject", "contrast"}, allowed={"task", "space"}),
    "subject": _Grouping(needed={"subject", "contrast"}, allowed={"session", "task", "space"}),
    "dataset": _Grouping(needed={"contrast"}, allowed={"session", "task", "space"}),
}


@dataclass(frozen=True)
class Node:
    name: str
    level: str
    group_by: frozenset[str]
    x: tuple[str, ...]
    instructions: tuple[Mapping[str, Any], ...]  # Model.HRF is among them, as a last Convolve
    contrasts: Mapping[str, Rows]
    dummies: tuple[str, ...]  # patterns of the columns that each get a contrast of their own
    high_pass: float | None  # in Hz


def _described(kind: str, content: Any) -> str:
    return f"the {kind} '{content.get('Name')}'" if isinstance(content, dict) else f"a {kind}"


def _row(names: tuple[str, ...], weights: list[Any], what: str) -> dict[str, float]:
    """The weights that are not 0, by name. Those of a name that is listed twice add up."""
    if len(weights) != len(names):
        raise DataError(f"{what} has {len(names)} conditions and {len(weights)} weights")
    total: dict[str, float] = {}
    for name, weight in zip(names, weights, strict=True):
        if not _WEIGHT.fullmatch(str(weight)):
            raise DataError(f"{what} has the weight '{weight}', which is not a number or a fraction")
        total[name] = total.get(name, 0.0) + float(Fraction(str(weight)))
    return {name: weight for name, weight in total.items() if weight}


def _contrast(content: Any) -> tuple[str, Rows]:
    """A contrast's name and rows."""
    what = _described("contrast", content)
    content = checked_object(content, what, required=("Name", "ConditionList", "Weights"), optional=("Test",))
    conditions = checked_names(content["ConditionList"], f"the ConditionList of {what}")
    weights = checked_list(content["Weights"], f"the Weights of {what}")
    is_matrix = bool(weights) and all(isinstance(row, list) for row in weights)
    matrix = weights if is_matrix else [weights]
    rows = tuple(_row(conditions, row, what) for row in matrix)
    name = str(content["Name"])
    test = content.get("Test", "t")
    test_fits = test == "F" or (test in ("t", "pass") and len(rows) == 1)
    if not (test_fits and name and all(rows)):
        raise DataError(
            f"{what} must be a t or pass test of one row, or an F test, with a name and weights that are not all 0"
        )
    return name, rows


def _contrasts(content: Mapping[str, Any], what: str) -> dict[str, Rows]:
    entries = checked_list(content.get("Contrasts", []), f"the Contrasts of {what}")
    contrasts = dict(map(_contrast, entries))
    if len(contrasts) < len(entries):
        raise DataError(f"{what} has two contrasts of one name")
    return contrasts


def _dummies(content: Mapping[str, Any], what: str) -> tuple[str, ...]:
    if "DummyContrasts" not in content:
        return ()
    what = f"the DummyContrasts of {what}"
    dummy = checked_object(content["DummyContrasts"], what, optional=("Contrasts", "Test"))
    if dummy.get("Test", "t") not in ("t", "pass"):
        raise DataError(f"{what} have the Test '{dummy['Test']}', and bidsbayes supports t and pass")
    return checked_names(dummy.get("Contrasts", ["*"]), what)


def _level(content: Mapping[str, Any], what: str) -> str:
    level = str(content["Level"]).lower()
    if level not in LEVELS:
        raise DataError(
            f"{what} has the Level '{content['Level']}', which is none of Run, Session, Subject and Dataset"
        )
    return level


def _check_grouping(group_by: frozenset[str], level: str, what: str) -> None:
    needed, allowed = _GROUPINGS[level]
    if not needed <= group_by <= needed | allowed:
        raise DataError(
            f"{what} has a GroupBy of {listing(sorted(group_by))}; bidsbayes needs {listing(sorted(needed))} "
            f"at this level, and allows {listing(sorted(allowed))}"
        )


def _model(content: Mapping[str, Any], level: str, what: str) -> dict[str, Any]:
    optional = ["Type", "HRF", "Options"] if level == "run" else ["Type"]
    types = ["glm"] if level == "run" else ["glm", "meta"]
    model = checked_object(content["Model"], f"the Model of {what}", required=("X",), optional=optional)
    if model.get("Type", "glm") not in types:
        raise DataError(f"{what} has the Type '{model['Type']}', which bidsbayes does not support at this level")
    return model


def _high_pass(model: Mapping[str, Any], what: str) -> float | None:
    key = "HighPassFilterCutoffHz"
    options = checked_object(model.get("Options", {}), f"the Options of {what}", optional=(key,))
    cutoff = options.get(key)
    if cutoff is not None and not (type(cutoff) in (int, float) and 0 < cutoff < 1):
        raise DataError(f"the {key} of {what} must lie between 0 and 1")
    return cutoff


def _as_convolve(content: Any, what: str) -> dict[str, Any]:
    """A Model's HRF as the transformation that does the same."""
    hrf = checked_object(content, f"the HRF of {what}", required=("Variables", "Model"), optional=("Parameters",))
    parameters = checked_object(
        hrf.get("Parameters", {}), f"the HRF's Parameters in {what}", optional=("fir_delays", "FIRDelays", "FirDelays")
    )
    delays = next(iter(parameters.values()), None)
    return {"Name": "Convolve", "Input": hrf["Variables"], "Model": hrf["Model"], "FirDelays": delays}


def _instructions(
    content: Mapping[str, Any], model: Mapping[str, Any], level: str, what: str
) -> tuple[Mapping[str, Any], ...]:
    steps = checked_object(
        content.get("Transformations", {}), f"the Transformations of {what}", optional=("Transformer", "Instructions")
    )
    if steps.get("Transformer", _TRANSFORMER) != _TRANSFORMER:
        raise DataError(f"{what} uses the Transformer '{steps['Transformer']}', and bidsbayes supports {_TRANSFORMER}")
    instructions = list(checked_list(steps.get("Instructions", []), f"the Instructions of {what}"))
    if "HRF" in model:
        instructions.append(_as_convolve(model["HRF"], what))
    for instruction in instructions:
        check_instruction(instruction, convolving=level == "run")
        if instruction["Name"] == "Convolve":
            response_model(instruction)  # refuses a response that is not supported
    return tuple(instructions)


def _check_purpose(node: Node, what: str) -> None:
    """A Session or Subject node only combines runs, and any other must estimate something."""
    if node.level in COMBINING_LEVELS:
        only_the_mean = all(rows == ({INTERCEPT: 1.0},) for rows in node.contrasts.values())
        if node.x != (INTERCEPT,) or node.instructions or not only_the_mean:
            raise DataError(
                f"{what} has an X, Transformations or Contrasts beyond the intercept, and at this level bidsbayes "
                "can only combine runs"
            )
    elif not node.x or not (node.contrasts or node.dummies):
        raise DataError(f"{what} needs an X, and Contrasts or DummyContrasts")


def read_node(content: Any) -> Node:
    """An entry of a model's ``Nodes``, checked."""
    what = _described("node", content)
    content = checked_object(
        content,
        what,
        required=("Level", "Name", "GroupBy", "Model"),
        optional=("Transformations", "Contrasts", "DummyContrasts"),
    )
    group_by = frozenset(checked_names(content["GroupBy"], f"the GroupBy of {what}"))
    level = _level(content, what)
    _check_grouping(group_by, level, what)
    model = _model(content, level, what)
    node = Node(
        name=str(content["Name"]),
        level=level,
        group_by=group_by,
        high_pass=_high_pass(model, what),
        instructions=_instructions(content, model, level, what),
        contrasts=_contrasts(content, what),
        dummies=_dummies(content, what),
        x=checked_names(model["X"], f"the X of {what}"),
    )
    _check_purpose(node, what)
    return node
