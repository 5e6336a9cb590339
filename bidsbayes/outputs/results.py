"""What an analysis hands over: maps, tables, and the facts that combining and the report need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from bidsbayes.common.arrays import Array
from bidsbayes.outputs.facts import Encoded, Facts, to_json
from bidsbayes.outputs.formats import Columns, load_table
from bidsbayes.outputs.names import Key
from bidsbayes.space.domain import Domain, Parcels


class Readable(Protocol):
    """A `Result`, or one that was `Stored`."""

    @property
    def domain(self) -> Domain: ...

    def facts(self, kind: type[Facts]) -> Facts: ...

    def has(self, key: Key) -> bool: ...

    def map(self, key: Key) -> Array: ...


class Origin(Readable, Protocol):
    def encoded(self) -> Encoded: ...


@dataclass(frozen=True)
class OutputFile:
    content: Array | Columns | Path  # a (voxels,) or (volumes, voxels) map, a table, or a file to copy
    about: Mapping[str, Any]  # additions to its sidecar
    sources: Sequence[Path] | None = None  # where they are not those of the whole result


@dataclass
class Result:
    """One analysis of a run, a participant or the group."""

    domain: Domain
    background: Array | None = None  # an image of the whole space, for figures
    files: dict[Key, OutputFile] = field(default_factory=dict)
    origin: Origin | None = None  # the stored result that it starts from, whose facts hold unless replaced
    parcels: Parcels | None = None  # on the domain, by which peaks are named
    is_final: bool = True  # unlike a run that is combined with others, which gets fewer maps
    _facts: list[Any] = field(default_factory=list)

    def add(
        self, key: Key, content: Array | Columns | Path, about: object = None, sources: Sequence[Path] | None = None
    ) -> None:
        """Add a file. `about` is a `Capitalised` dataclass, whose fields go into its sidecar."""
        self.files[key] = OutputFile(content, to_json(about) or {}, sources)

    def keep(self, facts: object) -> None:
        """Store a dataclass with the result, as `outputs.facts` describes."""
        self._facts.append(facts)

    def facts(self, kind: type[Facts]) -> Facts:
        for kept in reversed(self._facts):
            if isinstance(kept, kind):
                return kept
        if self.origin is None:
            raise KeyError(kind.__name__)
        return self.origin.facts(kind)

    def has(self, key: Key) -> bool:
        return key in self.files

    def map(self, key: Key) -> Array:
        content: Any = self.files[key].content
        if isinstance(content, Path) and self.origin:
            return self.origin.map(key)
        return content

    def table(self, key: Key) -> Columns:
        content: Any = self.files[key].content
        return load_table(content) if isinstance(content, Path) else content

    def encoded(self) -> Encoded:
        encoded = self.origin.encoded() if self.origin else Encoded()
        for facts in self._facts:
            encoded.add(facts)
        return encoded
