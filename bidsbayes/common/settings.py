"""Method settings: how one is declared, and how the user's values are checked."""

import json
import math
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from bidsbayes.common.errors import UsageError, suggest

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Kind:
    """The values that a setting takes."""

    text: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Kind") -> "Kind":
        return Kind(f"{self.text} or {other.text}", lambda value: self.accepts(value) or other.accepts(value))


@dataclass(frozen=True)
class Setting:
    key: str
    default: Any
    kind: Kind
    help: str


def one_of(*choices: str | bool) -> Kind:
    text = ", ".join(f"`{as_toml(choice)}`" for choice in choices)
    return Kind(text, lambda value: any(type(value) is type(choice) and value == choice for choice in choices))


def count(least: int = 0, most: int = 10_000) -> Kind:
    return Kind(f"a whole number from {least} to {most}", lambda value: type(value) is int and least <= value <= most)


def number(*, least: float | None = None, above: float | None = None, below: float = math.inf) -> Kind:
    bounds = [f"of at least {least:g}"] if least is not None else [f"above {above:g}"]
    bounds += [f"below {below:g}"] if below < math.inf else []

    def accepts(value: Any) -> bool:
        if type(value) not in (int, float):
            return False
        return bool(value < below and (value > above if least is None else value >= least))

    return Kind("a number " + " and ".join(bounds), accepts)


def table_of(kind: Kind) -> Kind:
    return Kind(
        f"a table of names, each with {kind.text}",
        lambda value: isinstance(value, dict) and all(map(kind.accepts, value.values())),
    )


def as_toml(value: Any) -> str:
    """A value as a user would write it after ``--set KEY=``."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


BOOLEAN = one_of(True, False)
TEXT = Kind("a name", lambda value: isinstance(value, str) and bool(value))
NAME_PAIR = Kind(
    "a list of two different names in quotes",
    lambda value: isinstance(value, list) and all(map(TEXT.accepts, value)) and len(value) == len(set(value)) == 2,
)


def parse_assignment(text: str) -> tuple[str, Any]:
    """Read ``KEY=VALUE``. The value is TOML; what is not TOML is a string."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise UsageError(f"--set {text}: expected KEY=VALUE, such as --set glm.prior=flat.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key, value


def _flatten(key: str, value: Any, known: Mapping[str, Setting]) -> Iterator[tuple[str, Any]]:
    section, _, rest = key.partition(".")
    name, dot, entry = rest.partition(".")  # a table's entries are the dataset's names, and keep their case
    key = f"{section}.{name}".rstrip(".").lower() + dot + entry
    if isinstance(value, dict) and key not in known:
        for name, inner in value.items():
            yield from _flatten(f"{key}.{name}", inner, known)
    else:
        yield key, value


def resolve(declared: Iterable[Setting], given: Iterable[tuple[str, str, Any]]) -> dict[str, Any]:
    """The values that were given, checked, from (source, key, value) triples of which the later win."""
    known = {setting.key: setting for setting in declared}
    values: dict[str, Any] = {}
    for source, outer, nested in given:
        for key, value in _flatten(outer, nested, known):
            table = next((k for k in known if key.startswith(f"{k}.") and isinstance(known[k].default, dict)), None)
            if table:  # design.periods.wedge=30 sets one entry
                key, value = table, {**values.get(table, {}), key.removeprefix(f"{table}."): value}
            if key not in known:
                raise UsageError(f"{source}: there is no setting '{key}'. {suggest(key, known)}")
            setting = known[key]
            if isinstance(value, str) and not setting.kind.accepts(value):
                value = {"true": True, "false": False}.get(value.lower(), value.strip().lower())
            if not setting.kind.accepts(value):
                allowed = setting.kind.text.replace("`", "")
                raise UsageError(f"{source}: {key} cannot be {as_toml(value)}. Give {allowed}.")
            values[key] = float(value) if isinstance(setting.default, float) and type(value) is int else value
    return values
