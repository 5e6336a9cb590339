"""How a setting is declared: as a field of a `Section`, with the `Kind` of values that it takes."""

import copy
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self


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


def setting(default: Any, kind: Kind, help: str) -> Any:
    """A field of a `Section` that users can give with ``--set``."""
    return field(default_factory=lambda: copy.copy(default), metadata={"declared": (default, kind, help)})


@dataclass(frozen=True)
class Section:
    """Settings that belong together. A field's key in ``--set`` and in sidecars is the prefix and then its name."""

    prefix: ClassVar[str]

    @classmethod
    def setting_keys(cls) -> list[str]:
        return [cls.prefix + entry.name for entry in fields(cls)]

    @classmethod
    def declared(cls) -> list[Setting]:
        return [Setting(cls.prefix + entry.name, *entry.metadata["declared"]) for entry in fields(cls)]

    @classmethod
    def read(cls, values: Mapping[str, Any]) -> Self:
        """The section from values by key. An absent one takes its default."""
        return cls(**{key.removeprefix(cls.prefix): values[key] for key in cls.setting_keys() if key in values})

    def by_key(self) -> dict[str, Any]:
        """Its values, without those that are None."""
        values = {self.prefix + entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {key: value for key, value in values.items() if value is not None}


def one_of(*choices: str | bool) -> Kind:
    text = ", ".join(f"`{as_toml(choice)}`" for choice in choices)
    return Kind(text, lambda value: any(type(value) is type(choice) and value == choice for choice in choices))


def count(least: int = 0, most: int = 10_000) -> Kind:
    return Kind(f"a whole number from {least} to {most}", lambda value: type(value) is int and least <= value <= most)


def number(*, least: float | None = None, above: float | None = None, below: float = math.inf) -> Kind:
    bounds = [f"of at least {least:g}"] if least is not None else [f"above {above:g}"]
    if below < math.inf:
        bounds.append(f"below {below:g}")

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
NAMES = Kind(
    "a list of names in quotes",
    lambda value: isinstance(value, list) and all(map(TEXT.accepts, value)),
)
NAME_PAIR = Kind(
    "a list of two different names in quotes",
    lambda value: isinstance(value, list) and all(map(TEXT.accepts, value)) and len(value) == len(set(value)) == 2,
)
