"""BIDS Stats Models 1.0, read and checked. Whatever bidsbayes cannot do is refused by name."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bidsbayes.common.errors import DataError, listing
from bidsbayes.inputs.selection import Filter, entity_filter
from bidsbayes.inputs.text import read_json
from bidsbayes.statsmodel.fields import INTERCEPT, checked_list, checked_object
from bidsbayes.statsmodel.nodes import COMBINING_LEVELS, LEVELS, Node, read_node

__all__ = ["INTERCEPT", "DatasetNode", "Node", "StatsModel", "read_stats_model"]

MAX_DEPTH = 16


class DatasetNode(NamedTuple):
    node: Node
    filters: Sequence[Mapping[str, Any]]  # all those on the way to it


@dataclass(frozen=True)
class StatsModel:
    path: Path
    input: Mapping[str, Any]
    run: Node
    across_sessions: bool
    combining: Sequence[Mapping[str, Any]]  # the filters on the way to the Session and Subject nodes
    datasets: Sequence[DatasetNode]

    def run_filters(self) -> list[Filter]:
        """What a run must match to be combined. A filter on an unknown entity is refused."""
        return [
            entity_filter({key: value for key, value in edge.items() if key != "contrast"}, self.path)
            for edge in self.combining
        ]


@dataclass(frozen=True)
class _Edge:
    source: Node
    filter: dict[str, list[Any]]


def _children(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else []


def _depth(content: Any) -> int:
    """Counted layer by layer, since recursion would fail on the very files that are to be refused."""
    depth = 0
    layer = [content]
    while layer:
        layer = [child for value in layer for child in _children(value)]
        depth += 1
    return depth


def _rank(node: Node) -> int:
    return LEVELS.index(node.level)


def _run_node(nodes: Sequence[Node]) -> Node:
    runs = [node for node in nodes if node.level == "run"]
    names = {node.name for node in nodes}
    if len(runs) != 1 or len(names) < len(nodes):
        raise DataError(
            f"it has the Run nodes {listing(node.name for node in runs)}, and bidsbayes needs exactly one, and "
            "distinct names for all nodes"
        )
    return runs[0]


def _edges(content: Mapping[str, Any], nodes: Sequence[Node]) -> dict[str, _Edge]:
    """The edge that leads to each node, by the node's name. Without Edges, each node follows the one before it."""
    named = {node.name: node for node in nodes}
    chain = [{"Source": source.name, "Destination": node.name} for source, node in itertools.pairwise(nodes)]
    edges: dict[str, _Edge] = {}
    for entry in checked_list(content.get("Edges") or chain, "Edges"):
        edge = checked_object(entry, "an edge", required=("Source", "Destination"), optional=("Filter",))
        source = named.get(str(edge["Source"]))
        node = named.get(str(edge["Destination"]))
        wanted = edge.get("Filter", {})
        if (
            source is None
            or node is None
            or _rank(source) >= _rank(node)
            or node.name in edges
            or not isinstance(wanted, dict)
        ):
            raise DataError(
                f"the edge from '{edge['Source']}' to '{edge['Destination']}' must be the only one to that "
                "node, and come from a node of a lower level"
            )
        as_lists = {key: value if isinstance(value, list) else [value] for key, value in wanted.items()}
        edges[node.name] = _Edge(source, as_lists)
    return edges


def _filters_to(node: Node, edges: Mapping[str, _Edge]) -> list[dict[str, Any]]:
    """The filter of each edge on the way from the Run node."""
    if node.level == "run":
        return []
    if node.name not in edges:
        raise DataError(f"no edge leads to the node '{node.name}'")
    edge = edges[node.name]
    return [*_filters_to(edge.source, edges), edge.filter]


def _top_level(content: dict[str, Any]) -> dict[str, Any]:
    if _depth(content) > MAX_DEPTH:
        raise DataError(f"it is nested deeper than the limit of {MAX_DEPTH}")
    optional = ("Name", "BIDSModelVersion", "Input", "Edges", "$schema")
    content = checked_object(content, "the model", required=("Nodes",), optional=optional)
    if not str(content.get("BIDSModelVersion", "1")).startswith("1"):
        raise DataError(f"its BIDSModelVersion is {content['BIDSModelVersion']}, and bidsbayes reads 1.0")
    return content


def _read(path: Path, content: dict[str, Any]) -> StatsModel:
    content = _top_level(content)
    nodes = [read_node(entry) for entry in checked_list(content["Nodes"], "Nodes")]
    run = _run_node(nodes)
    edges = _edges(content, nodes)
    datasets = [DatasetNode(node, _filters_to(node, edges)) for node in nodes if node.level == "dataset"]
    combining = sorted((node for node in nodes if node.level in COMBINING_LEVELS), key=_rank)
    last = combining[-1] if combining else run
    filters = _filters_to(last, edges)
    is_one_chain = len(filters) == len(combining)
    if not is_one_chain or any(edges[dataset.node.name].source is not last for dataset in datasets):
        raise DataError(
            f"the nodes {listing(node.name for node in combining)} must form one chain, which every "
            "Dataset node follows"
        )
    selected = content.get("Input", {})
    if not isinstance(selected, dict):
        raise DataError("Input must be an object, in curly brackets")
    across_sessions = bool(combining) and "session" not in last.group_by
    return StatsModel(path, selected, run, across_sessions, combining=filters, datasets=datasets)


def read_stats_model(path: Path) -> StatsModel:
    content = read_json(path)
    try:
        return _read(path, content)
    except DataError as error:
        raise DataError(f"{path}: {error}. Change the model file.") from None
