"""The settings that a user gives with ``--set`` and ``--config``, read and checked."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bidsbayes.common.errors import UsageError, suggest
from bidsbayes.common.kinds import Setting, as_toml


@dataclass(frozen=True)
class Assignment:
    source: str  # where it was given, for messages
    key: str
    value: Any


def parse_assignment(text: str) -> Assignment:
    """Read ``KEY=VALUE``. The value is TOML; what is not TOML is a string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise UsageError(f"--set {text}: expected KEY=VALUE, such as --set glm.prior=flat.")
    try:
        return Assignment("--set", key, tomllib.loads(f"value = {value}")["value"])
    except (tomllib.TOMLDecodeError, RecursionError):
        return Assignment("--set", key, value)


def _normal_key(key: str) -> str:
    """The section and the name in lower case. A table's entries are the dataset's names, and keep their case."""
    section, _, rest = key.partition(".")
    name, dot, entry = rest.partition(".")
    return f"{section}.{name}".rstrip(".").lower() + dot + entry


def _flatten(given: Assignment, known: Mapping[str, Setting]) -> Iterator[Assignment]:
    """One assignment for each setting in a TOML table."""
    key = _normal_key(given.key)
    if isinstance(given.value, dict) and key not in known:
        for name, inner in given.value.items():
            yield from _flatten(Assignment(given.source, f"{key}.{name}", inner), known)
    else:
        yield Assignment(given.source, key, given.value)


def _as_whole_table(given: Assignment, known: Mapping[str, Setting], so_far: Mapping[str, Any]) -> Assignment:
    """``design.periods.wedge=30`` sets one entry of a table, and keeps the others."""
    for key, setting in known.items():
        if isinstance(setting.default, dict) and given.key.startswith(f"{key}."):
            entry = given.key.removeprefix(f"{key}.")
            return Assignment(given.source, key, so_far.get(key, {}) | {entry: given.value})
    return given


def _checked(given: Assignment, setting: Setting) -> Any:
    value = given.value
    if isinstance(value, str) and not setting.kind.accepts(value):
        value = {"true": True, "false": False}.get(value.lower(), value.strip().lower())
    if not setting.kind.accepts(value):
        allowed = setting.kind.text.replace("`", "")
        raise UsageError(f"{given.source}: {given.key} cannot be {as_toml(value)}. Give {allowed}.")
    if isinstance(setting.default, float) and type(value) is int:
        return float(value)
    return value


def resolve(declared: Iterable[Setting], assignments: Iterable[Assignment]) -> dict[str, Any]:
    """The values that were given, checked, by key. The later win."""
    known = {setting.key: setting for setting in declared}
    values: dict[str, Any] = {}
    for assignment in assignments:
        for single in _flatten(assignment, known):
            given = _as_whole_table(single, known, values)
            if given.key not in known:
                raise UsageError(f"{given.source}: there is no setting '{given.key}'. {suggest(given.key, known)}")
            values[given.key] = _checked(given, known[given.key])
    return values
