"""Dataclasses as JSON and named arrays, and back.

What an analysis keeps for combining and for the report is a frozen dataclass. A field that is an array, or a dict of
arrays, goes into the result's ``.npz`` file and is read when it is used. All other fields go into its JSON record.
"""

import types
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from bidsbayes.common.arrays import Array

Facts = TypeVar("Facts")


def stored_as(name: str, **options: Any) -> Any:
    """A field with another name on the disk. For a dict of arrays, ``{}`` in the name stands for each key."""
    return field(metadata={"stored_as": name}, **options)


class Capitalised:
    """Marks a dataclass whose fields are stored as BIDS spells keys: ``slope_factor`` as ``SlopeFactor``."""


def _name(owner: type, entry: Field[Any]) -> str:
    if "stored_as" in entry.metadata:
        return entry.metadata["stored_as"]
    if issubclass(owner, Capitalised):
        return "".join(word.capitalize() for word in entry.name.split("_"))
    return entry.name


def _without_none(annotation: Any) -> Any:
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        others = [option for option in typing.get_args(annotation) if option is not types.NoneType]
        return others[0] if len(others) == 1 else Any
    return annotation


def _is_array(annotation: Any) -> bool:
    if hasattr(annotation, "__value__"):  # an alias, as numpy's NDArray may be
        return _is_array(annotation.__value__)
    return np.ndarray in (annotation, typing.get_origin(annotation))


def _is_mapping(annotation: Any) -> bool:
    return typing.get_origin(annotation) in (dict, Mapping)


@dataclass(frozen=True)
class _Field:
    attribute: str
    name: str  # on the disk
    annotation: Any  # without None
    required: bool

    @property
    def is_array(self) -> bool:
        return _is_array(self.annotation)

    @property
    def holds_arrays(self) -> bool:
        return _is_mapping(self.annotation) and _is_array(typing.get_args(self.annotation)[1])

    @property
    def pattern(self) -> str:
        """The names of a dict's arrays."""
        return self.name if "{}" in self.name else self.name + "_{}"


@cache
def _fields(owner: type) -> list[_Field]:
    annotations = typing.get_type_hints(owner)
    return [
        _Field(
            attribute=entry.name,
            name=_name(owner, entry),
            annotation=_without_none(annotations[entry.name]),
            required=entry.default is MISSING and entry.default_factory is MISSING,
        )
        for entry in fields(owner)
    ]


def to_json(value: Any) -> Any:
    """Plain lists and dicts for nested dataclasses. A field that is None is left out."""
    if is_dataclass(value):
        named = {entry.name: getattr(value, entry.attribute) for entry in _fields(type(value))}  # type: ignore[arg-type]
        return {name: to_json(item) for name, item in named.items() if item is not None}
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return value


def _from_json(annotation: Any, content: Any) -> Any:
    annotation = _without_none(annotation)
    if content is None:
        return None
    if isinstance(annotation, type) and is_dataclass(annotation):
        return from_json(annotation, content)
    if isinstance(annotation, type) and issubclass(annotation, tuple):  # a NamedTuple, stored as a list
        return annotation(*content)
    if typing.get_origin(annotation) is list:
        (item_type,) = typing.get_args(annotation)
        return [_from_json(item_type, item) for item in content]
    if _is_mapping(annotation):
        key_type, item_type = typing.get_args(annotation)
        return {key_type(key): _from_json(item_type, item) for key, item in content.items()}
    return np.array(content) if _is_array(annotation) else content


def from_json(kind: type[Facts], content: Mapping[str, Any]) -> Facts:
    """The inverse of `to_json`. Keys that the dataclass does not know are passed over."""
    present = [entry for entry in _fields(kind) if entry.name in content]  # type: ignore[arg-type]
    return kind(**{entry.attribute: _from_json(entry.annotation, content[entry.name]) for entry in present})


@dataclass(frozen=True)
class Encoded:
    """The facts of one result, as they are stored."""

    record: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def add(self, facts: Any) -> None:
        for entry in _fields(type(facts)):  # type: ignore[arg-type]
            value = getattr(facts, entry.attribute)
            if value is None:
                continue
            if entry.is_array:
                self.arrays[entry.name] = value
            elif entry.holds_arrays:
                self.arrays.update({entry.pattern.format(key): array for key, array in value.items()})
            else:
                self.record[entry.name] = to_json(value)


class _ArraysOnDisk(Mapping[Any, Array]):
    def __init__(self, entry: _Field, names: Collection[str], read: Callable[[str], Array]) -> None:
        start, _, end = entry.pattern.partition("{}")
        key_type = typing.get_args(entry.annotation)[0]
        matching = [name for name in names if name.startswith(start) and name.endswith(end)]
        self._names = {key_type(name.removeprefix(start).removesuffix(end)): name for name in matching}
        self._read = read

    def __getitem__(self, key: Any) -> Array:
        return self._read(self._names[key])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _ArrayOnDisk:
    """Stands for an array field, and reads it at each use, so that many runs' arrays are never in memory together."""

    def __init__(self, entry: _Field) -> None:
        self._entry = entry

    def __get__(self, facts: Any, owner: type) -> Array:
        return facts._readers[self._entry.attribute]()


@cache
def _lazy_subclass(kind: type) -> type:
    on_disk = {entry.attribute: _ArrayOnDisk(entry) for entry in _fields(kind) if entry.is_array}
    return type(kind.__name__, (kind,), {**on_disk, "__module__": kind.__module__})


def is_stored(kind: type, record: Mapping[str, Any], array_names: Collection[str]) -> bool:
    """Whether a result has every field that a dataclass requires."""
    required = [entry for entry in _fields(kind) if entry.required and not entry.holds_arrays]
    return all(entry.name in (array_names if entry.is_array else record) for entry in required)


def decode(
    kind: type[Facts], record: Mapping[str, Any], array_names: Collection[str], read: Callable[[str], Array]
) -> Facts:
    """The inverse of `Encoded.add`. An optional array that was not stored is None."""
    values: dict[str, Any] = {}
    readers: dict[str, Callable[[], Array]] = {}
    for entry in _fields(kind):  # type: ignore[arg-type]
        if entry.is_array:
            values[entry.attribute] = None
            if entry.name in array_names:
                readers[entry.attribute] = partial(read, entry.name)
        elif entry.holds_arrays:
            values[entry.attribute] = _ArraysOnDisk(entry, array_names, read)
        elif entry.name in record:
            values[entry.attribute] = _from_json(entry.annotation, record[entry.name])
    facts = _lazy_subclass(kind)(**values)  # type: ignore[arg-type]
    vars(facts)["_readers"] = readers
    for attribute in readers:
        del vars(facts)[attribute]  # which uncovers the class's `_ArrayOnDisk`
    return facts
