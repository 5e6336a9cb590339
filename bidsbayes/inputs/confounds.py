"""fMRIPrep's confound tables, under any generation of its column names."""

import fnmatch
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.tables import Table, read_table

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_OLD_NAMES = {
    **dict(zip(("x", "y", "z", "rotx", "roty", "rotz"), MOTION, strict=True)),
    "framewisedisplacement": "framewise_displacement",
    "whitematter": "white_matter",
    "globalsignal": "global_signal",
    "stddvars": "std_dvars",
    "non-stddvars": "dvars",
}
_NUMBERED = {
    "acompcor": "a_comp_cor",
    "tcompcor": "t_comp_cor",
    "cosine": "cosine",
    "nonsteadystateoutlier": "non_steady_state_outlier",
    "motionoutlier": "motion_outlier",
    "aromamotion": "aroma_motion",
    "aromaaggrcomp": "aroma_motion",
}
_MM_PER_UNIT = (1, 1, 1, 50, 50, 50)  # of each motion parameter, for a head of 50 mm radius
_NO_FIRST_ROW = re.compile(r"derivative|framewise_displacement|dvars|rmsd|_lag|_dt$|^fd")


def modern_name(name: str) -> str:
    """The name that today's fMRIPrep gives a column, with an underscore before any number."""
    lower = re.sub(r"\s+", "_", name.lower())
    numbered = re.fullmatch(r"([a-z_]+?)_?(\d+)", lower)
    if numbered and (stem := _NUMBERED.get(numbered[1].replace("_", ""))):
        return f"{stem}_{numbered[2]}"
    return _OLD_NAMES.get(lower, lower)


@dataclass(frozen=True)
class Confounds:
    table: Table
    names: dict[str, str]  # from the modern name to the file's
    metadata: Mapping[str, Any]

    def matching(self, pattern: str) -> list[str]:
        """The file's columns that a name or a glob selects, in the file's spelling or the modern one."""
        if pattern in self.table.columns:
            return [pattern]
        if modern_name(pattern) in self.names:
            return [self.names[modern_name(pattern)]]
        lower = pattern.lower()
        return [
            column
            for column in self.table.columns
            if fnmatch.fnmatchcase(column.lower(), lower) or fnmatch.fnmatchcase(modern_name(column), lower)
        ]

    def column(self, name: str) -> FloatArray:
        """A column in full. Differences have no first row, which is filled in; any other gap is an error."""
        values = self.table.numbers(name)
        if np.isnan(values[0]) and _NO_FIRST_ROW.search(modern_name(name)):
            # DVARS lies far from 0, where a first value would be a spike.
            has_level = "dvars" in modern_name(name) and not np.isnan(values).all()
            values[0] = np.nanmean(values) if has_level else 0.0
        gaps = np.flatnonzero(np.isnan(values))
        if len(gaps):
            problem = "a value is missing. Fill it in, or leave the column out of --nuisance"
            raise self.table.error(name, gaps[0], problem)
        return values

    def motion(self) -> FloatArray | None:
        """The (volumes, 6) realignment parameters, translations first."""
        if not all(name in self.names for name in MOTION):
            return None
        return np.column_stack([self.column(self.names[name]) for name in MOTION])

    def displacement(self) -> FloatArray | None:
        """Framewise displacement in mm: the file's, or else from the motion."""
        if "framewise_displacement" in self.names:
            return self.column(self.names["framewise_displacement"])
        motion = self.motion()
        if motion is None:
            return None
        steps = np.diff(motion, axis=0, prepend=motion[:1])
        return np.abs(steps) @ _MM_PER_UNIT

    def non_steady(self) -> BoolArray:
        flags = np.zeros(len(self.table), bool)
        for name in self.matching("non_steady_state_outlier*"):
            flags |= self.column(name) != 0
        return flags

    def acompcor(self) -> list[str]:
        """The anatomical CompCor columns in order; of the combined mask where the sidecar tells the masks apart."""
        columns = sorted(self.matching("a_comp_cor_*[0-9]"), key=lambda name: (len(name), name))
        combined = [name for name in columns if self._mask_of(name) == "combined"]
        return combined or columns

    def _mask_of(self, column: str) -> str | None:
        entry = self.metadata.get(column)
        return entry.get("Mask") if isinstance(entry, dict) else None


def read_confounds(path: Path, volumes: int, metadata: Mapping[str, Any], held: BoolArray | None = None) -> Confounds:
    """A table of all acquired volumes loses the rows of those that are not `held`."""
    table = read_table(path)
    if held is not None and len(table) == len(held):
        columns = {name: list(itertools.compress(cells, held)) for name, cells in table.columns.items()}
        table = replace(table, columns=dict(columns), lines=list(itertools.compress(table.lines, held)))
    if len(table) != volumes:
        raise DataError(
            f"{path} has {len(table)} rows, but the image has {volumes} volumes. "
            "Use the confounds made for this image; if volumes were cut from it, cut the same rows."
        )
    names: dict[str, str] = {}
    for column in table.columns:
        modern = modern_name(column)
        if column == modern or modern not in names:
            names[modern] = column
    return Confounds(table, names, metadata)


@dataclass(frozen=True)
class _Joined(Table):
    """Tables side by side. Each column is read, and blamed, in the first that has it."""

    parts: tuple[Table, ...] = ()

    def _owner(self, name: str) -> Table:
        return next((part for part in self.parts if name in part.columns), self.parts[0])

    def numbers(self, name: str) -> FloatArray:
        return self._owner(name).numbers(name)

    def error(self, name: str, row: int, problem: str) -> DataError:
        return self._owner(name).error(name, row, problem)


def joined(pipelines: Sequence[Confounds]) -> Confounds:
    """The confounds of several pipelines as one. Where they share a column, under any spelling, the first wins."""
    first, *others = pipelines
    if not others:
        return first
    columns = dict(first.table.columns)
    names = dict(first.names)
    metadata = dict(first.metadata)
    for other in others:
        new = {modern: name for modern, name in other.names.items() if modern not in names}
        columns |= {name: other.table.columns[name] for name in new.values()}
        names |= new
        metadata = {**other.metadata, **metadata}
    parts = tuple(pipeline.table for pipeline in pipelines)
    return Confounds(_Joined(first.table.path, columns, first.table.lines, parts=parts), names, metadata)
