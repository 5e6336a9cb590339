"""What every analysis keeps of a run, for the report."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.design.matrix import Design
from bidsbayes.design.traces import Rhythm
from bidsbayes.outputs.facts import stored_as
from bidsbayes.planning.plan import Plan

_MOST_SAMPLES = 60_000  # of a recording


class ColumnFacts(NamedTuple):
    name: str
    family: str


@dataclass(frozen=True)
class RunFacts:
    volumes: int
    kept: int
    tr: float
    reference: float  # the seconds into a volume at which the design is sampled
    preprocessed: bool
    slicewise: bool
    nuisance: list[str]
    columns: list[ColumnFacts]
    times: FloatArray  # (volumes,)
    keep: BoolArray  # (volumes,)

    @classmethod
    def of(cls, plan: Plan, design: Design) -> "RunFacts":
        return cls(
            volumes=len(design.keep),
            kept=int(design.keep.sum()),
            tr=plan.timing.tr,
            reference=plan.timing.reference,
            preprocessed=plan.preprocessed,
            slicewise=len(plan.design.fitted) > 1,
            nuisance=plan.nuisance,
            columns=[ColumnFacts(column.name, column.family) for column in design.columns],
            times=plan.timing.times,
            keep=design.keep,
        )


@dataclass(frozen=True)
class RhythmFacts:
    kind: str  # of the recording, such as a pulse wave
    rate: float  # the median, a minute


@dataclass(frozen=True)
class Recordings:
    """The part of each rhythm that lies within the run, by "cardiac" and "respiratory"."""

    physiology: dict[str, RhythmFacts] = field(default_factory=dict)
    traces: dict[str, FloatArray] = stored_as("{}_trace", default_factory=dict)  # (2, samples) times and values
    rates: dict[str, FloatArray] = stored_as("{}_rates", default_factory=dict)  # (2, cycles) times and rates
    peaks: dict[str, FloatArray] = stored_as("{}_peaks", default_factory=dict)  # seconds
    bad: dict[str, FloatArray] = stored_as("{}_bad", default_factory=dict)  # (stretches, 2) starts and ends

    @classmethod
    def of(cls, plan: Plan) -> "Recordings":
        recordings = cls()
        for name, rhythm in plan.rhythms.items():
            recordings._add(name, rhythm, plan.timing.length)
        return recordings

    def _add(self, name: str, rhythm: Rhythm, length: float) -> None:
        times, rates = rhythm.rates()
        during = (times >= 0) & (times <= length)
        shown = np.flatnonzero((rhythm.times >= 0) & (rhythm.times <= length))
        shown = shown[:: 1 + len(shown) // _MOST_SAMPLES]
        self.physiology[name] = RhythmFacts(rhythm.kind, float(np.median(rates[during] if during.any() else rates)))
        self.traces[name] = np.array([rhythm.times[shown], rhythm.trace[shown]], np.float32)
        self.rates[name] = np.array([times[during], rates[during]], np.float32)
        self.peaks[name] = rhythm.peaks
        self.bad[name] = rhythm.bad.clip(0, length)
