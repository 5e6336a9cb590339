"""The design matrix: named columns in families, and the volumes that are fitted."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError, listing
from bidsbayes.common.notes import note, warn
from bidsbayes.design.response import basis_columns

MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Column:
    name: str
    family: str  # task, drift, constant, motion, confound, ...
    values: FloatArray  # (volumes,), or (1 + slice groups, volumes) with the reference time first
    condition: str | None = None
    weighed: bool = False  # whether a contrast of its condition weighs this column
    order: int = 1  # the order of its family at which it enters, in a search over orders
    periodic: bool = False  # a harmonic of its condition's period


def family(name: str, columns: Mapping[str, FloatArray], orders: Iterable[int] | None = None) -> list[Column]:
    numbered = zip(columns.items(), itertools.repeat(1) if orders is None else orders, strict=False)
    return [Column(key, name, values, order=order) for (key, values), order in numbered]


def task_columns(
    conditions: Mapping[str, FloatArray], times: FloatArray, model: str = "spm", *, tr: float, fir_length: float = 24.0
) -> list[Column]:
    """Each condition's (events, 3) onsets, durations and amplitudes, convolved under an HRF model."""
    each = int(np.ceil(fir_length / tr)) if model == "fir" else model.count("+") + 1
    check_width(len(conditions) * each)
    return [
        Column(name + ending, "task", values, name, weighed=model == "fir" or not ending)
        for name, events in conditions.items()
        for ending, values in basis_columns(events, times, model, tr=tr, fir_length=fir_length).items()
    ]


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise DataError(
            f"the design would have {columns:,} columns, past the limit of {MAX_COLUMNS:,}. "
            "Check design.condition_column and --nuisance."
        )


@dataclass(frozen=True)
class Design:
    """A run's design. Volumes that are not kept are left out of the fit, which equals giving each a spike column."""

    columns: tuple[Column, ...]
    keep: BoolArray  # (volumes,)

    @classmethod
    def assemble(cls, columns: Iterable[Column], keep: BoolArray) -> "Design":
        """Put columns together, without the nuisance columns that say nothing and the conditions that never show."""
        columns = list(columns)
        check_width(len(columns))
        size = {id(c): np.abs(np.atleast_2d(c.values)[0, keep]).max(initial=0) for c in columns}
        largest = max((size[id(c)] for c in columns if c.condition), default=0)
        shown = {c.condition for c in columns if c.weighed and size[id(c)] > 1e-12 * largest}
        if absent := {c.condition for c in columns if c.weighed} - shown:
            warn(f"These conditions cause no response within the volumes fitted: {listing(sorted(map(str, absent)))}.")
        kept: dict[str, Column] = {}
        seen: set[bytes] = set()
        dropped = []
        for column in columns:
            values = np.atleast_2d(column.values)[0, keep]
            content = (values + 0.0).tobytes()
            idle = size[id(column)] == 0 or (np.ptp(values) == 0 and b"flat" in seen) or content in seen
            if column.condition in absent:
                continue
            if idle and not column.condition:
                dropped.append(column.name)
                continue
            seen |= {content, b"flat"} if np.ptp(values) == 0 and values[0] != 0 else {content}
            name = column.name if column.name not in kept else f"{column.name}_{column.family}"
            if name in kept:
                raise DataError(f"two columns of the design would be named '{name}'. Rename that condition.")
            kept[name] = replace(column, name=name)
        if dropped:
            note(f"Columns that are zero, constant or a copy of another were dropped: {listing(dropped)}.")
        return cls(tuple(kept.values()), keep)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def conditions(self) -> list[str]:
        return list(dict.fromkeys(column.condition for column in self.columns if column.condition))

    def in_family(self, *families: str) -> BoolArray:
        return np.array([column.family in families for column in self.columns], bool)

    @property
    def matrix(self) -> FloatArray:
        """(volumes, columns) at the reference time, for all volumes."""
        return np.column_stack([np.atleast_2d(column.values)[0] for column in self.columns])

    @cached_property
    def fitted(self) -> FloatArray:
        """(slice groups, kept volumes, columns). Without slice-wise columns there is one group."""
        groups = max(len(np.atleast_2d(column.values)) for column in self.columns) - 1
        if not groups:
            return self.matrix[None, self.keep]
        shape = (1 + groups, len(self.keep))
        return np.stack([np.broadcast_to(column.values, shape)[1:, self.keep] for column in self.columns], axis=-1)

    def at_reference(self) -> "Design":
        """The design without its slice-wise versions."""
        return Design(tuple(replace(c, values=np.atleast_2d(c.values)[0]) for c in self.columns), self.keep)

    def table(self) -> dict[str, FloatArray]:
        """The columns by name, with a spike for each volume left out, so that other tools fit the same model."""
        volumes = np.arange(len(self.keep))
        spikes = {f"censored_{volume:03d}": (volumes == volume) * 1.0 for volume in volumes[~self.keep]}
        return dict(zip(self.names, self.matrix.T, strict=True)) | spikes
