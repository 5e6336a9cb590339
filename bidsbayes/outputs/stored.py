"""Finished results, read back for resuming, for combining and for the report."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib

from bidsbayes.common.arrays import Array
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import Note
from bidsbayes.outputs.atomic import Batch
from bidsbayes.outputs.folder import check_format
from bidsbayes.outputs.formats import load_image, load_table
from bidsbayes.outputs.names import Key, Stem, home_of, report_of, sidecar_of
from bidsbayes.outputs.results import files_of
from bidsbayes.space.volume import Grid, Voxels


@contextmanager
def _reading(path: Path) -> Iterator[Path]:
    try:
        yield path
    except (OSError, EOFError, ValueError, zipfile.BadZipFile, isal_zlib.error) as error:  # type: ignore[misc]
        raise DataError(f"{path} cannot be read back ({error}). Run the analysis again with --overwrite.") from None


@dataclass(frozen=True, eq=False)
class Stored:
    root: Path
    record: dict[str, Any]

    @classmethod
    def load(cls, root: Path, path: Path) -> "Stored | None":
        """The result of a record, unless that or one of its files is absent or cut short."""
        try:
            record = dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
        check_format(record, path)
        try:
            whole = all((root / name).stat().st_size == size for name, size in record["Files"].items())
        except (OSError, KeyError):
            return None
        stored = cls(root, record)
        return stored if whole and (not stored.stem.get("sub") or (root / stored.stem.mask).exists()) else None

    @classmethod
    def find(cls, root: Path, stem: Stem, analysis: str) -> "Stored | None":
        return cls.load(root, root / stem.record(analysis))

    @property
    def stem(self) -> Stem:
        return Stem.parse(self.record["Stem"])

    @property
    def analysis(self) -> str:
        return self.record["Analysis"]

    @property
    def runs(self) -> list[Stem]:
        """The runs that it combines; none for a run's own result."""
        return [Stem.parse(text) for text in self.record["Runs"]]

    @property
    def is_run(self) -> bool:
        return self.stem.get("sub") is not None and not self.record["Runs"]

    @property
    def settings(self) -> dict[str, Any]:
        return self.record["Settings"]

    @property
    def facts(self) -> dict[str, Any]:
        return self.record["Facts"]

    @property
    def notes(self) -> list[Note]:
        return [Note(**entry) for entry in self.record["Notes"]]

    def made_by(self, recipe: str, inputs: str) -> bool:
        return (self.record["Recipe"], self.record["Inputs"]) == (recipe, inputs)

    def array(self, name: str, default: Any = None) -> Any:
        with _reading(self.root / self.stem.arrays(self.analysis)) as path, np.load(path) as arrays:
            return arrays.get(name, default)

    @cached_property
    def voxels(self) -> Voxels:
        shape = self.array("background").shape
        grid = Grid(shape, self.array("affine"), self.array("qform"), *map(int, self.array("codes")))
        return Voxels(grid, np.unpackbits(self.array("mask"), count=grid.size).reshape(shape) > 0)

    def path(self, key: Key) -> Path:
        return self.root / self.stem.file(self.analysis, key)

    def has(self, key: Key) -> bool:
        return self.stem.file(self.analysis, key).as_posix() in self.record["Files"]

    def map(self, key: Key) -> Array:
        """(voxels,) or (volumes, voxels)."""
        with _reading(self.path(key)) as path:
            return self.voxels.gather(load_image(path)[1])

    def table(self, key: Key) -> dict[str, list[str]]:
        with _reading(self.path(key)) as path:
            return load_table(path)


def stored_results(root: Path, subject: str | None) -> list[Stored]:
    """All that the folder holds of a participant, or of the group."""
    records = sorted((root / home_of(subject) / "log").glob("*_record.json"))
    return [stored for path in records if (stored := Stored.load(root, path))]


def result_files(root: Path, stem: Stem, analysis: str) -> list[Path]:
    """An analysis's files under a stem, their report, and their mask unless another analysis shares it."""
    files = files_of(root, stem, analysis)
    if set((root / stem.home / "log").glob(stem.record("*").name)) <= set(files):
        files += [root / stem.mask, sidecar_of(root / stem.mask)]
    return [root / report_of(stem.get("sub")), *files]


def remove_result(root: Path, stem: Stem, analysis: str) -> None:
    Batch().publish(remove=result_files(root, stem, analysis))
