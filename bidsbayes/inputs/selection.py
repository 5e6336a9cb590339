"""Which participants and runs the user asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bidsbayes.common.errors import NothingSelectedError, UsageError, listing
from bidsbayes.inputs.index import comparable
from bidsbayes.inputs.text import read_json

_SHORT = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
}
_ENTITIES = {*_SHORT.values(), "task", "run", "echo", "part", "space", "cohort", "desc", "chunk"}
_ANY, _NONE, _OPTIONAL = ("*", "<Query.ANY: 2>", "Query.ANY"), (None, "<Query.NONE: 1>", "Query.NONE"), "Query.OPTIONAL"

Filter = Mapping[str, Sequence[Any]]


def is_entity(name: str) -> bool:
    return _SHORT.get(name, name) in _ENTITIES


def entity_filter(query: Mapping[str, Any], source: object) -> Filter:
    """A pybids query, keyed by the entities' names in files, with a list of values for each."""
    result = {}
    for name, wanted in query.items():
        key = _SHORT.get(name, name)
        if key in _ENTITIES:
            result[key] = wanted if isinstance(wanted, list) else [wanted]
        elif name not in ("datatype", "suffix", "extension"):
            raise UsageError(
                f"{source}: '{name}' is not an entity of a BOLD file. Use {listing(sorted(_ENTITIES), 20)}."
            )
    return result


def matches(entities: Mapping[str, str], wanted: Filter) -> bool:
    """Whether entities pass a filter, in which null means absent and "*" any value."""

    def accepts(key: str, value: Any) -> bool:
        if _OPTIONAL in str(value):
            return True
        if key not in entities:
            return value in _NONE
        if type(value) is int and entities[key].isdecimal():
            return int(entities[key]) == value
        return value in _ANY or comparable(key, str(value).removeprefix(f"{key}-")) == comparable(key, entities[key])

    return all(any(accepts(key, value) for value in values) for key, values in wanted.items())


def read_filter_file(path: Path) -> Filter:
    """The ``bold`` query of a filter file in fMRIPrep's format."""
    content = read_json(path)
    if not all(isinstance(query, dict) for query in content.values()):
        raise UsageError(f'{path} must hold queries by name, such as {{"bold": {{"run": 1}}}}. Correct it.')
    return entity_filter(content.get("bold", {}), path)


@dataclass(frozen=True)
class Selection:
    participants: Sequence[str] = ()
    filters: Sequence[Filter] = field(default_factory=tuple)
    space: str | None = None
    shard: tuple[int, int] = (0, 1)

    def accepts(self, entities: Mapping[str, str]) -> bool:
        return all(matches(entities, wanted) for wanted in self.filters)

    def accepts_result(self, entities: Mapping[str, str]) -> bool:
        """A result that combines runs or sessions has lost those entities, and is not judged by them."""
        judged = ({k: v for k, v in wanted.items() if k in entities and k != "desc"} for wanted in self.filters)
        return all(matches(entities, wanted) for wanted in judged)

    def constrains(self, key: str) -> bool:
        return any(key in wanted for wanted in self.filters)

    def choose_participants(self, present: Sequence[str], where: Path) -> list[str]:
        """This shard's share of the participants asked for."""
        wanted = {label.removeprefix("sub-") for label in self.participants}
        if unknown := sorted(wanted - set(present)):
            raise NothingSelectedError(
                f"{where} has no participant {listing(unknown)}. Choose --participant-label from: {listing(present)}."
            )
        by_subject = [{"sub": each["sub"]} for each in self.filters if "sub" in each]
        chosen = [s for s in present if (s in wanted or not wanted) and all(matches({"sub": s}, f) for f in by_subject)]
        if not chosen:
            raise NothingSelectedError(f"{where} has no participant that the filters select: {listing(present)}.")
        return chosen[self.shard[0] :: self.shard[1]]
