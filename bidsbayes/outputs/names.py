"""The names of all outputs."""

import hashlib
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bidsbayes.common.errors import UsageError
from bidsbayes.space.layout import Format

COMBINED_OVER = ("run", "acq", "dir")
OFTEN_OMITTED = ("part", "rec")  # by the runs that have only one part or reconstruction
EFFECT_UNITS = "effect units"  # stands for percent, or the image's units when it is not scaled

_LONGEST_LABEL = 80
_SIGNS = str.maketrans({"+": "plus", "-": "minus", "\N{MINUS SIGN}": "minus"})
_COMPARISONS = {"<": "lt", ">": "gt", "=": "eq", ".": "p", "≤": "le", "≥": "ge"}
_NO_SIGNS = dict.fromkeys(_SIGNS)
_MAPS = ("statmap", "components", "mask", "dseg")
_EXTENSIONS = {
    Format.NIFTI: dict.fromkeys(_MAPS, ".nii.gz"),
    Format.CIFTI: dict.fromkeys(_MAPS, ".dscalar.nii") | {"dseg": ".dlabel.nii"},
    Format.GIFTI: dict.fromkeys(_MAPS, ".func.gii") | {"dseg": ".label.gii", "mask": ".shape.gii"},
}
NOT_IN_BIDS = (
    "statmap",
    "clusters",
    "peaks",
    "design",
    "timeseries",
    "summary",
    "regions",
    "response",
    "components",
    "mixing",
    "decomposition",
)


def label(name: str) -> str:
    """A name as a BIDS label.

    One without any letter or digit that BIDS allows is spelled by its code points. A long one is cut and hashed.
    """
    whole = re.sub(r"[^A-Za-z0-9]", "", name) or "".join(f"u{ord(character):x}" for character in name)
    if len(whole) <= _LONGEST_LABEL:
        return whole
    return whole[:40] + hashlib.sha256(whole.encode()).hexdigest()[:8]


def _common_start(texts: Sequence[str]) -> str:
    start = texts[0]
    while not all(text.startswith(start) for text in texts):
        start = start[:-1]
    return start


def with_signs_spelled(name: str, names: Collection[str]) -> str:
    """A name whose label differs from those of the `names` that only a + or - tells from it: CS+ becomes CSplus."""
    bare = name.translate(_NO_SIGNS)
    twins = {name, *(other for other in names if other.translate(_NO_SIGNS) == bare)}
    if len(set(map(label, twins))) == len(twins):
        return name
    start = _common_start(list(twins))
    rests = [twin.removeprefix(start) for twin in twins]
    end = _common_start([rest[::-1] for rest in rests])[::-1]
    return start + name.removeprefix(start).removesuffix(end).translate(_SIGNS) + end


def _spelled(character: str) -> str:
    if character.isascii() and character not in _COMPARISONS:
        return character
    return _COMPARISONS.get(character, f"u{ord(character):x}")


def with_own_label(name: str, names: Collection[str]) -> str:
    """A name whose label no other has, where comparisons or letters of another script tell them apart."""
    if [label(other).lower() for other in {name, *names}].count(label(name).lower()) == 1:
        return name
    return "".join(map(_spelled, name))


def joined_tasks(tasks: Iterable[str]) -> str:
    """The task label of a result that combines several."""
    return "+".join(sorted(tasks))


def check_labels(names: Iterable[str], remedy: str) -> None:
    """Refuse names that would share a file, on file systems that ignore case too."""
    seen: dict[str, str] = {}
    for name in names:
        if label(name).lower() in seen:
            raise UsageError(
                f"'{seen[label(name).lower()]}' and '{name}' would share the label {label(name)}. {remedy}"
            )
        seen[label(name).lower()] = name


@dataclass(frozen=True)
class Output:
    """What one kind of file holds, for its sidecar."""

    description: str
    units: str | None = None


@dataclass(frozen=True, eq=False)
class Key:
    """Names one file among those of an analysis. Keys that give the same name are equal."""

    stat: str | None = None
    contrast: str | None = None
    term: str | None = None
    family: str | None = None
    component: str | None = None
    suffix: str = "statmap"

    @classmethod
    def parse(cls, tail: str) -> "Key":
        *pairs, suffix = tail.strip("_").split("_")
        return cls(**dict(pair.split("-", 1) for pair in pairs), suffix=suffix)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and self.tail == other.tail

    def __hash__(self) -> int:
        return hash(self.tail)

    @property
    def is_json(self) -> bool:
        return self.suffix == "decomposition"

    def extension(self, maps: Format) -> str:
        return ".json" if self.is_json else _EXTENSIONS[maps].get(self.suffix, ".tsv")

    @cached_property
    def tail(self) -> str:
        entities = {key: getattr(self, key) for key in ("contrast", "term", "family", "component", "stat")}
        return "".join(f"_{key}-{label(value)}" for key, value in entities.items() if value) + f"_{self.suffix}"

    @property
    def kind(self) -> str:
        """Its name among an analysis's `Output`s."""
        return self.stat or self.suffix

    def with_stat(self, stat: str) -> "Key":
        return replace(self, stat=stat, suffix="statmap")

    def table(self, suffix: str) -> "Key":
        return replace(self, stat=None, suffix=suffix)


@dataclass(frozen=True)
class Stem:
    """The entities that start the names of a run's files, a participant's or the group's."""

    pairs: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, entities: Mapping[str, str]) -> "Stem":
        return cls(tuple(entities.items()))

    @classmethod
    def of_map(cls, entities: Mapping[str, str]) -> "Stem":
        """The stem of the result that a participant's map belongs to."""
        return cls.of(entities).without("desc", "contrast", "stat")

    @classmethod
    def parse(cls, text: str) -> "Stem":
        return cls.of(dict(pair.partition("-")[::2] for pair in text.split("_")))

    def as_one_of_several(self) -> "Stem":
        """A run's stem, made to differ from those of combined results."""
        if self != self.combined():
            return self
        return self.with_run_entities((("acq", "default"),))

    def with_run_entities(self, pairs: tuple[tuple[str, str], ...]) -> "Stem":
        """With entities in their place after the task."""
        head = tuple(pair for pair in self.pairs if pair[0] in ("sub", "ses", "task"))
        return Stem((*head, *pairs, *self.pairs[len(head) :]))

    def __str__(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.pairs)

    def get(self, key: str) -> str | None:
        return dict(self.pairs).get(key)

    def without(self, *keys: str) -> "Stem":
        return Stem(tuple(pair for pair in self.pairs if pair[0] not in keys))

    def having(self, key: str, value: str) -> "Stem":
        """With another value for one of its entities."""
        return Stem(tuple((key, value) if pair[0] == key else pair for pair in self.pairs))

    def combined(self, across_sessions: bool = False) -> "Stem":
        within = self.without(*COMBINED_OVER)
        return within.without("ses") if across_sessions else within

    @property
    def home(self) -> Path:
        """The folder of the participant, or of the group."""
        return home_of(self.get("sub"))

    @property
    def folder(self) -> Path:
        if self.get("sub") is None:
            return self.home
        return self.home / (f"ses-{self.get('ses')}" if self.get("ses") else "") / "func"

    def prefix(self, analysis: str) -> str:
        return f"{self}_desc-{analysis}"

    def file(self, analysis: str, key: Key, maps: Format) -> Path:
        return self.folder / f"{self.prefix(analysis)}{key.tail}{key.extension(maps)}"

    def mask(self, maps: Format) -> Path:
        return self.folder / f"{self}_mask{_EXTENSIONS[maps]['mask']}"

    def record(self, analysis: str) -> Path:
        """What was done, for resuming and for the report."""
        return self.home / "log" / f"{self.prefix(analysis)}_record.json"

    def arrays(self, analysis: str) -> Path:
        return self.home / "log" / f"{self.prefix(analysis)}_arrays.npz"


def omitted_by_some(stems: Collection[Stem]) -> list[str]:
    """The entities that some runs state, all with one value, and that tell no two of them apart."""
    omitted = []
    for key in OFTEN_OMITTED:
        values = {stem.get(key) for stem in stems}
        tells_apart = len({stem.without(key) for stem in stems}) < len(set(stems))
        if None in values and len(values) == 2 and not tells_apart:
            omitted.append(key)
    return omitted


def home_of(subject: str | None) -> Path:
    return Path(f"sub-{subject}" if subject else "group")


def report_of(subject: str | None) -> Path:
    return Path(f"{home_of(subject)}.html")


def figures_of(subject: str | None) -> Path:
    return home_of(subject) / "figures"


def sidecar_of(path: Path) -> Path:
    return path.with_name(path.name.partition(".")[0] + ".json")
