"""BIDS Stats Models 1.0, read and checked. Whatever bidsbayes cannot do is refused by name."""

import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from bidsbayes.common.errors import DataError, listing
from bidsbayes.inputs.selection import Filter, entity_filter
from bidsbayes.inputs.text import read_json
from bidsbayes.statsmodel.transforms import check_instruction, response_model

MAX_DEPTH, MAX_ITEMS = 16, 1000
INTERCEPT = "intercept"
_LEVELS = ("run", "session", "subject", "dataset")
_OF_A_RUN = {"run", "subject", "session", "task", "acquisition", "direction", "echo", "reconstruction", "space"}
# What each level's GroupBy must hold, and what else it may.
_GROUPING = {
    "run": ({"run", "subject"}, _OF_A_RUN),
    "session": ({"session", "subject", "contrast"}, {"task", "space"}),
    "subject": ({"subject", "contrast"}, {"session", "task", "space"}),
    "dataset": ({"contrast"}, {"session", "task", "space"}),
}


@dataclass(frozen=True)
class Node:
    name: str
    level: str
    group_by: frozenset[str]
    x: tuple[str, ...]
    instructions: tuple[Mapping[str, Any], ...]  # Model.HRF is among them, as a last Convolve
    contrasts: Mapping[str, tuple[Mapping[str, float], ...]]  # each one's rows of weights
    dummies: tuple[str, ...]  # patterns of the columns that each get a contrast of their own
    high_pass: float | None  # in Hz


@dataclass(frozen=True)
class StatsModel:
    path: Path
    input: Mapping[str, Any]
    run: Node
    across_sessions: bool
    combining: Sequence[Mapping[str, Any]]  # the filters on the way to the Session and Subject nodes
    datasets: Sequence[tuple[Node, Sequence[Mapping[str, Any]]]]  # each with all the filters on the way to it

    def run_filters(self) -> list[Filter]:
        """What a run must match to be combined. A filter on an unknown entity is refused."""
        return [
            entity_filter({key: value for key, value in edge.items() if key != "contrast"}, self.path)
            for edge in self.combining
        ]


def _depth(content: Any) -> int:
    layer, depth = [content], 0
    while layer:
        layer = [
            inner
            for item in layer
            if isinstance(item, dict | list)
            for inner in (item.values() if isinstance(item, dict) else item)
        ]
        depth += 1
    return depth


def _object(content: Any, what: str, required: Collection[str], optional: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise DataError(f"{what} must be an object, in curly brackets")
    if absent := [key for key in required if key not in content]:
        raise DataError(f"{what} lacks {listing(absent)}")
    if unknown := [
        key for key, value in content.items() if key not in (*required, *optional, "Description") and value is not None
    ]:
        raise DataError(f"{what} has {listing(unknown)}, which bidsbayes does not support")
    return {key: value for key, value in content.items() if value is not None}


def _list(content: Any, what: str) -> list[Any]:
    if not isinstance(content, list) or len(content) > MAX_ITEMS:
        raise DataError(f"{what} must be a list, within the limit of {MAX_ITEMS:,} items")
    return content


def _names(content: Any, what: str) -> tuple[str, ...]:
    if not all(isinstance(name, str) or name == 1 for name in _list(content, what)):
        raise DataError(f"{what} must hold names, or 1 for the intercept")
    return tuple(INTERCEPT if name in (1, "1") else name for name in content)


def _contrast(content: Any) -> tuple[str, tuple[dict[str, float], ...]]:
    what = f"the contrast '{content.get('Name')}'" if isinstance(content, dict) else "a contrast"
    content = _object(content, what, ("Name", "ConditionList", "Weights"), ("Test",))
    names, weights, test = (
        _names(content["ConditionList"], f"the ConditionList of {what}"),
        _list(content["Weights"], f"the Weights of {what}"),
        content.get("Test", "t"),
    )
    rows = []
    for row in weights if weights and all(isinstance(row, list) for row in weights) else [weights]:
        if len(row) != len(names):
            raise DataError(f"{what} has {len(names)} conditions and {len(row)} weights")
        total: dict[str, float] = {}
        for name, weight in zip(names, row, strict=True):
            if not re.fullmatch(
                r"\s*[+-]?(\d{1,9}/0*[1-9]\d{0,9}|(\d{1,9}\.?\d*|\.\d+)([eE][+-]?\d\d?)?)\s*", str(weight), re.ASCII
            ):
                raise DataError(f"{what} has the weight '{weight}', which is not a number or a fraction")
            total[name] = total.get(name, 0.0) + float(Fraction(str(weight)))
        rows.append({name: weight for name, weight in total.items() if weight})
    if test not in ("t", "F", "pass") or (test != "F" and len(rows) > 1) or not all(rows) or not str(content["Name"]):
        raise DataError(
            f"{what} must be a t or pass test of one row, or an F test, with a name and weights that are not all 0"
        )
    return str(content["Name"]), tuple(rows)


def _node(content: Any) -> Node:
    what = f"the node '{content.get('Name')}'" if isinstance(content, dict) else "a node"
    content = _object(
        content, what, ("Level", "Name", "GroupBy", "Model"), ("Transformations", "Contrasts", "DummyContrasts")
    )
    level, group_by = str(content["Level"]).lower(), frozenset(_names(content["GroupBy"], f"the GroupBy of {what}"))
    if level not in _LEVELS:
        raise DataError(
            f"{what} has the Level '{content['Level']}', which is none of Run, Session, Subject and Dataset"
        )
    needed, allowed = _GROUPING[level]
    if not needed <= group_by <= needed | allowed:
        raise DataError(
            f"{what} has a GroupBy of {listing(sorted(group_by))}; bidsbayes needs {listing(sorted(needed))} "
            f"at this level, and allows {listing(sorted(allowed - needed))}"
        )
    model = _object(content["Model"], f"the Model of {what}", ("X",), ("Type", *("HRF", "Options") * (level == "run")))
    if model.get("Type", "glm") not in ("glm", *["meta"] * (level != "run")):
        raise DataError(f"{what} has the Type '{model['Type']}', which bidsbayes does not support at this level")
    high_pass = _object(model.get("Options", {}), f"the Options of {what}", (), ("HighPassFilterCutoffHz",)).get(
        "HighPassFilterCutoffHz"
    )
    if high_pass is not None and not (type(high_pass) in (int, float) and 0 < high_pass < 1):
        raise DataError(f"the HighPassFilterCutoffHz of {what} must lie between 0 and 1")
    steps = _object(
        content.get("Transformations", {}), f"the Transformations of {what}", (), ("Transformer", "Instructions")
    )
    if steps.get("Transformer", "pybids-transforms-v1") != "pybids-transforms-v1":
        raise DataError(
            f"{what} uses the Transformer '{steps['Transformer']}', and bidsbayes supports pybids-transforms-v1"
        )
    instructions = list(_list(steps.get("Instructions", []), f"the Instructions of {what}"))
    if "HRF" in model:
        hrf = _object(model["HRF"], f"the HRF of {what}", ("Variables", "Model"), ("Parameters",))
        delays = _object(
            hrf.get("Parameters", {}), f"the HRF's Parameters in {what}", (), ("fir_delays", "FIRDelays", "FirDelays")
        )
        instructions.append(
            {"Name": "Convolve", "Input": hrf["Variables"], "Model": hrf["Model"]}
            | {"FirDelays": next(iter(delays.values()), None)}
        )
    for instruction in instructions:
        check_instruction(instruction, convolving=level == "run")
        if instruction["Name"] == "Convolve":
            response_model(instruction)
    contrasts = [_contrast(entry) for entry in _list(content.get("Contrasts", []), f"the Contrasts of {what}")]
    if len(dict(contrasts)) < len(contrasts):
        raise DataError(f"{what} has two contrasts of one name")
    dummies: tuple[str, ...] = ()
    if "DummyContrasts" in content:
        dummy = _object(content["DummyContrasts"], f"the DummyContrasts of {what}", (), ("Contrasts", "Test"))
        if dummy.get("Test", "t") not in ("t", "pass"):
            raise DataError(
                f"the DummyContrasts of {what} have the Test '{dummy['Test']}', and bidsbayes supports t and pass"
            )
        dummies = _names(dummy.get("Contrasts", ["*"]), f"the DummyContrasts of {what}")
    node = Node(
        str(content["Name"]),
        level,
        group_by,
        _names(model["X"], f"the X of {what}"),
        tuple(instructions),
        dict(contrasts),
        dummies,
        high_pass,
    )
    plain = node.x == (INTERCEPT,) and not instructions and all(rows == ({INTERCEPT: 1.0},) for _, rows in contrasts)
    if level in ("session", "subject") and not plain:
        raise DataError(
            f"{what} has an X, Transformations or Contrasts beyond the intercept, and at this level bidsbayes "
            "can only combine runs"
        )
    if not node.x or (level in ("run", "dataset") and not (contrasts or dummies)):
        raise DataError(f"{what} needs an X, and Contrasts or DummyContrasts")
    return node


def _read(path: Path, content: dict[str, Any]) -> StatsModel:
    if _depth(content) > MAX_DEPTH:
        raise DataError(f"it is nested deeper than the limit of {MAX_DEPTH}")
    content = _object(content, "the model", ("Nodes",), ("Name", "BIDSModelVersion", "Input", "Edges", "$schema"))
    if not str(content.get("BIDSModelVersion", "1")).startswith("1"):
        raise DataError(f"its BIDSModelVersion is {content['BIDSModelVersion']}, and bidsbayes reads 1.0")
    listed = [_node(entry) for entry in _list(content["Nodes"], "Nodes")]
    nodes, runs = {node.name: node for node in listed}, [node for node in listed if node.level == "run"]
    if len(runs) != 1 or len(nodes) < len(listed):
        raise DataError(
            f"it has the Run nodes {listing(node.name for node in runs)}, and bidsbayes needs exactly one, and "
            "distinct names for all nodes"
        )
    chain = [{"Source": source.name, "Destination": node.name} for source, node in itertools.pairwise(listed)]
    parents: dict[str, tuple[Node, dict[str, Any]]] = {}
    for entry in _list(content.get("Edges") or chain, "Edges"):
        edge = _object(entry, "an edge", ("Source", "Destination"), ("Filter",))
        source, node, wanted = (
            nodes.get(str(edge["Source"])),
            nodes.get(str(edge["Destination"])),
            edge.get("Filter", {}),
        )
        rising = source and node and _LEVELS.index(source.level) < _LEVELS.index(node.level)
        if not (source and node and rising) or node.name in parents or not isinstance(wanted, dict):
            raise DataError(
                f"the edge from '{edge['Source']}' to '{edge['Destination']}' must be the only one to that "
                "node, and come from a node of a lower level"
            )
        parents[node.name] = (
            source,
            {key: value if isinstance(value, list) else [value] for key, value in wanted.items()},
        )

    def filters(node: Node) -> list[dict[str, Any]]:
        if node.level != "run" and node.name not in parents:
            raise DataError(f"no edge leads to the node '{node.name}'")
        return [] if node.level == "run" else [*filters(parents[node.name][0]), parents[node.name][1]]

    combining = sorted(
        (node for node in listed if node.level in ("session", "subject")), key=lambda node: _LEVELS.index(node.level)
    )
    last, datasets = [*runs, *combining][-1], [(node, filters(node)) for node in listed if node.level == "dataset"]
    if len(filters(last)) != len(combining) or any(parents[node.name][0] is not last for node, _ in datasets):
        raise DataError(
            f"the nodes {listing(node.name for node in combining)} must form one chain, which every "
            "Dataset node follows"
        )
    if not isinstance(content.get("Input", {}), dict):
        raise DataError("Input must be an object, in curly brackets")
    return StatsModel(
        path,
        content.get("Input", {}),
        runs[0],
        bool(combining) and "session" not in last.group_by,
        filters(last),
        datasets,
    )


def read_stats_model(path: Path) -> StatsModel:
    content = read_json(path)
    try:
        return _read(path, content)
    except DataError as error:
        raise DataError(f"{path}: {error}. Change the model file.") from None
