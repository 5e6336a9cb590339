"""Finished results, read back for resuming, for combining and for the report."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import Note
from bidsbayes.common.settings import Settings
from bidsbayes.outputs.atomic import Batch
from bidsbayes.outputs.facts import Encoded, Facts, decode, from_json, is_stored, to_json
from bidsbayes.outputs.first_release import completed_record
from bidsbayes.outputs.folder import check_format
from bidsbayes.outputs.formats import load_table
from bidsbayes.outputs.names import Key, Stem, figures_of, home_of, report_of, sidecar_of
from bidsbayes.outputs.packing import load_map, unpack_domain
from bidsbayes.outputs.recipe import Recipe
from bidsbayes.outputs.record import Record, Sidecar
from bidsbayes.outputs.results import Result
from bidsbayes.space.domain import Domain
from bidsbayes.space.layout import Format


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, EOFError, ValueError, zipfile.BadZipFile, isal_zlib.error) as error:  # type: ignore[misc]
        raise DataError(f"{path} cannot be read back ({error}). Run the analysis again with --overwrite.") from None


def _read_record(path: Path) -> Record | None:
    try:
        content = dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
    check_format(content, path)
    try:
        return from_json(Record, completed_record(content))
    except (KeyError, TypeError, AttributeError):
        return None


@dataclass(frozen=True, eq=False)
class Stored:
    """A result on the disk. It is read like the `Result` that was written."""

    root: Path
    record: Record

    @classmethod
    def load(cls, root: Path, path: Path) -> "Stored | None":
        """The result of a record, unless that or one of its files is absent or cut short."""
        record = _read_record(path)
        if record is None:
            return None
        stored = cls(root, record)
        return stored if stored._is_whole() else None

    @classmethod
    def find(cls, root: Path, stem: Stem, analysis: str) -> "Stored | None":
        return cls.load(root, root / stem.record(analysis))

    def _is_whole(self) -> bool:
        if not self.is_group and not (self.root / self.stem.mask(self.format)).exists():
            return False
        try:
            return all((self.root / name).stat().st_size == size for name, size in self.record.files.items())
        except OSError:
            return False

    @cached_property
    def stem(self) -> Stem:
        return Stem.parse(self.record.stem)

    @property
    def analysis(self) -> str:
        return self.record.analysis

    @property
    def format(self) -> Format:
        return Format(self.record.surface_format or Format.NIFTI)

    @property
    def runs(self) -> list[Stem]:
        """The runs that it combines; none for a run's own result."""
        return [Stem.parse(text) for text in self.record.runs]

    @property
    def is_group(self) -> bool:
        return self.stem.get("sub") is None

    @property
    def is_run(self) -> bool:
        return not self.is_group and not self.record.runs

    @cached_property
    def settings(self) -> Settings:
        return Settings(self.record.settings)

    @property
    def recipe(self) -> Recipe:
        record = self.record
        return Recipe(
            revisions=record.revisions,
            settings=self.settings,
            inputs=record.inputs,
            contrasts=record.contrasts,
            terms=record.terms,
            atlas=record.atlas,
            parts=record.parts or {},
        )

    @property
    def notes(self) -> list[Note]:
        return self.record.notes

    @cached_property
    def _array_names(self) -> list[str]:
        with _reading(self.root / self.stem.arrays(self.analysis)) as path, np.load(path) as arrays:
            return list(arrays)

    def _array(self, name: str) -> Array:
        with _reading(self.root / self.stem.arrays(self.analysis)) as path, np.load(path) as arrays:
            return arrays[name]

    def has_facts(self, kind: type) -> bool:
        return is_stored(kind, self.record.facts, self._array_names)

    def facts(self, kind: type[Facts]) -> Facts:
        """The dataclass that was kept with the result. Each use of one of its arrays reads that array."""
        return decode(kind, self.record.facts, self._array_names, self._array)

    def encoded(self) -> Encoded:
        return Encoded(dict(self.record.facts), {name: self._array(name) for name in self._array_names})

    @cached_property
    def domain(self) -> Domain:
        return unpack_domain(self._array, self._array_names)

    @property
    def background(self) -> Array:
        return self._array("background")

    @cached_property
    def keys(self) -> list[Key]:
        """Those of its maps and tables."""
        prefix = f"{self.stem.folder.as_posix()}/{self.stem.prefix(self.analysis)}"
        tails = [name.removeprefix(prefix).partition(".")[0] for name in self.record.files if name.startswith(prefix)]
        return list(map(Key.parse, dict.fromkeys(tails)))

    def path(self, key: Key) -> Path:
        return self.root / self.stem.file(self.analysis, key, self.format)

    def has(self, key: Key) -> bool:
        return self.stem.file(self.analysis, key, self.format).as_posix() in self.record.files

    def map(self, key: Key) -> Array:
        """(voxels,) or (volumes, voxels)."""
        if key.suffix == "statmap":
            return _recent_map(self, key).copy()
        return _read_map(self, key)

    def table(self, key: Key) -> dict[str, list[str]]:
        with _reading(self.path(key)) as path:
            return load_table(path)

    def _sidecar(self, key: Key) -> dict[str, Any]:
        with _reading(sidecar_of(self.path(key))) as path:
            return json.loads(path.read_bytes())

    @cached_property
    def sources(self) -> dict[str, str]:
        """The BIDS URIs of the files that it came from, each with its fingerprint if it has one."""
        if self.record.sources is not None:
            return self.record.sources
        sidecars = [from_json(Sidecar, self._sidecar(key)) for key in self.keys if not key.is_json]
        return {source: "" for sidecar in sidecars for source in sidecar.sources}

    def reopened(self) -> Result:
        """A result that holds these files and facts, for some of them to be replaced."""
        result = Result(self.domain, self.background, origin=self)
        for key in self.keys:
            sidecar = self._sidecar(key)
            common = to_json(from_json(Sidecar, sidecar))
            result.add(key, self.path(key), {name: value for name, value in sidecar.items() if name not in common})
        return result


def _read_map(stored: Stored, key: Key) -> Array:
    with _reading(stored.path(key)) as path:
        return load_map(path, stored.domain, several=key.suffix == "components")


_recent_map = lru_cache(16)(_read_map)  # combining and the report each ask for a map several times in a row


def stored_results(root: Path, subject: str | None) -> list[Stored]:
    """All that the folder holds of a participant, or of the group."""
    records = sorted((root / home_of(subject) / "log").glob("*_record.json"))
    return [stored for path in records if (stored := Stored.load(root, path))]


def files_of(root: Path, stem: Stem, analysis: str) -> list[Path]:
    """The finished files of an analysis under a stem, with the record first."""
    folder = root / stem.folder
    start = f"{stem.prefix(analysis)}_"
    present = folder.iterdir() if folder.is_dir() else ()
    own = [path for path in present if path.name.startswith(start) and path.suffix != ".part"]
    return [root / stem.record(analysis), root / stem.arrays(analysis), *own]


def report_files(root: Path, subject: str | None) -> list[Path]:
    """A report with its figures, none of which may outlive the maps that they show."""
    folder = root / figures_of(subject)
    figures = [path for kind in ("map", "peaks") for path in folder.glob(f"*_desc-*_contrast-*_{kind}.png")]
    return [root / report_of(subject), *figures]


def result_files(root: Path, stem: Stem, analysis: str) -> list[Path]:
    """An analysis's files under a stem, their report, and their mask unless another analysis shares it."""
    files = files_of(root, stem, analysis)
    records = (root / stem.home / "log").glob(stem.record("*").name)
    if set(records) <= set(files):
        files += [root / name for maps in Format for name in (stem.mask(maps), sidecar_of(stem.mask(maps)))]
    return [*report_files(root, stem.get("sub")), *files]


def remove_result(root: Path, stem: Stem, analysis: str) -> None:
    Batch().replace(result_files(root, stem, analysis), root, root / stem.record(analysis))
