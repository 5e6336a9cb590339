"""A participant's effect and variance for the group: runs weighed by precision, and sessions by their given weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bidsbayes.analyses.groups.cohort import Member
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.inputs.firstlevel import variance_of
from bidsbayes.inputs.index import File
from bidsbayes.inputs.maps import read_map


@dataclass(frozen=True)
class _Measured:
    """Values for every place of a space. Only a positive variance marks data."""

    effect: FloatArray
    variance: FloatArray

    def times(self, weight: float) -> "_Measured":
        return self if weight == 1 else _Measured(weight * self.effect, weight**2 * self.variance)

    def plus(self, other: "_Measured") -> "_Measured":
        in_both = (self.variance > 0) & (other.variance > 0)
        return _Measured(self.effect + other.effect, (self.variance + other.variance) * in_both)


def _of_file(file: File, with_variances: bool) -> _Measured:
    effect = read_map(file.path)
    if with_variances:
        return _Measured(effect, read_map(variance_of(file)))
    # Without a variance map, an effect of exactly 0 is what marks a voxel outside the mask.
    return _Measured(effect, (effect != 0).astype(np.float32))


def _of_session(files: Sequence[File], with_variances: bool) -> _Measured:
    if len(files) == 1:
        return _of_file(files[0], with_variances)
    total: FloatArray = np.zeros(1)
    precision: FloatArray = np.zeros(1)
    for file in files:
        run = _of_file(file, with_variances)
        present = np.isfinite(run.effect) & (run.variance > 0)
        total = total + np.where(present, run.effect / run.variance, 0)
        precision = precision + np.where(present, 1 / run.variance, 0)
    return _Measured(total / precision, 1 / precision)


def read_member(member: Member, with_variances: bool) -> tuple[IntArray, FloatArray]:
    """The ids of the places with data, and a column of their effects beside one of their variances, if known."""
    with np.errstate(all="ignore"):
        sessions = zip(member.sessions, member.weights, strict=True)
        measured = reduce(_Measured.plus, (_of_session(files, with_variances).times(w) for files, w in sessions))
        ids = np.flatnonzero(measured.variance > 0)
        layers = [measured.effect, measured.variance] if with_variances else [measured.effect]
        values = np.column_stack([layer[ids] for layer in layers])
        finite = np.isfinite(values[:, 0] + values[:, -1])
    return (ids, values) if finite.all() else (ids[finite], values[finite])
