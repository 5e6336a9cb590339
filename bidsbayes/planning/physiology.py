"""A run's recordings as rhythms and as columns."""

from dataclasses import dataclass, field

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import BidsBayesError, DataError, MissingInputError
from bidsbayes.common.notes import note, warn
from bidsbayes.common.sections import PhysioSettings
from bidsbayes.design import physio
from bidsbayes.design.breathing import amplitude_phase, find_breaths
from bidsbayes.design.heart import find_beats
from bidsbayes.design.matrix import Column, family
from bidsbayes.design.traces import Rhythm
from bidsbayes.inputs.physio import Trace
from bidsbayes.inputs.run import Run
from bidsbayes.inputs.timing import Timing

FAMILIES = ("cardiac", "respiratory", "interaction", "rvt", "hrv", "unvr")
NEEDS = {
    "retroicor": ("cardiac", "respiratory"),
    "interaction": ("cardiac", "respiratory"),
    "rvt": ("respiratory",),
    "hrv": ("cardiac",),
}
_LEAST_GOOD = 0.25
_REMEDY = "Check the recording and its sidecar, or leave its terms out of --nuisance."


def _find_rhythm(kind: str, trace: Trace) -> Rhythm:
    find = find_beats if kind == "cardiac" else find_breaths
    try:
        return find(trace.values, trace.rate, trace.start)
    except DataError as error:
        raise DataError(f"{trace.path}: the {kind} trace {error}. {_REMEDY}") from None


def _rhythm(kind: str, trace: Trace, timing: Timing) -> Rhythm:
    """The rhythm of a trace, if it is good in enough of the run."""
    rhythm = _find_rhythm(kind, trace)
    good = rhythm.good(timing.times)
    cycles, _ = rhythm.rates()
    end = trace.start + len(trace.values) / trace.rate
    covers = f"it runs from {trace.start:.1f} to {end:.1f} s, and the run from 0 to {timing.length:.1f} s"
    if good.mean() < _LEAST_GOOD or len(cycles) < 3:
        raise DataError(
            f"{trace.path}: the {kind} trace shows a rhythm in only {good.mean():.0%} of the volumes "
            f"({covers}). {_REMEDY}"
        )
    if good.all():
        return rhythm
    is_short = trace.start - 0.5 > timing.times[0] or end + 0.5 < timing.times[-1]
    cause = f"does not cover the run ({covers})" if is_short else "has bad stretches"
    tell = warn if is_short or good.mean() < 0.9 else note
    tell(f"The {kind} recording {cause}, so its columns are zero in {np.sum(~good)} of {len(good)} volumes.")
    return rhythm


@dataclass
class Physiology:
    run: Run
    settings: PhysioSettings
    rhythms: dict[str, Rhythm] = field(default_factory=dict)
    faults: dict[str, BidsBayesError] = field(default_factory=dict)  # why a signal that was recorded is of no use

    @classmethod
    def read(cls, run: Run, settings: PhysioSettings) -> "Physiology":
        found = cls(run, settings)
        unreadable = None
        for recording in run.recordings:
            try:
                traces = recording.read(run.timing, settings.align)
            except BidsBayesError as error:
                unreadable = error
                continue
            for kind, trace in traces.items():
                try:
                    found.rhythms[kind] = found.rhythms.get(kind) or _rhythm(kind, trace, run.timing)
                except DataError as error:
                    found.faults[kind] = error
        faults = {kind: found.faults.get(kind, unreadable) for kind in NEEDS["retroicor"] if kind not in found.rhythms}
        found.faults = {kind: error for kind, error in faults.items() if error}
        return found

    def require(self, term: str) -> None:
        """Refuse a term that was asked for by name and cannot be built."""
        for kind in NEEDS[term]:
            if kind in self.faults:
                raise self.faults[kind]
        absent = [kind for kind in NEEDS[term] if kind not in self.rhythms]
        if absent and (term != "retroicor" or not self.rhythms):
            raise MissingInputError(
                f"--nuisance {term} needs a {absent[0]} recording (_physio.tsv.gz) for {self.run.image}, and there is "
                "none. Leave the term out, or use unvr, which needs no recording."
            )

    @property
    def orders(self) -> dict[str, int]:
        asked = {"cardiac": self.settings.cardiac_order, "respiratory": self.settings.respiratory_order}
        return {kind: order for kind, order in asked.items() if kind in self.rhythms}

    def _phase(self, kind: str, times: FloatArray) -> FloatArray:
        if kind == "respiratory" and self.settings.respiratory_phase == "amplitude":
            return amplitude_phase(self.rhythms[kind], times)
        return self.rhythms[kind].linear_phase(times)

    def retroicor(self, times: FloatArray, orders: dict[str, int]) -> list[Column]:
        columns = []
        for kind, order in orders.items():
            waves = physio.harmonic_columns(kind, self._phase(kind, times), self.rhythms[kind].good(times), order)
            columns += family(kind, waves, (1 + index // 2 for index in range(2 * order)))
        return columns

    def columns(self, term: str, times: FloatArray) -> list[Column]:
        self.require(term)
        if term == "retroicor":
            return self.retroicor(times, self.orders)
        if term == "rvt":
            return [Column(term, term, physio.rvt_column(self.rhythms["respiratory"], times))]
        if term == "hrv":
            return [Column(term, term, physio.heart_rate_column(self.rhythms["cardiac"], times))]
        good = self.rhythms["cardiac"].good(times) & self.rhythms["respiratory"].good(times)
        cardiac = self._phase("cardiac", times)
        respiratory = self._phase("respiratory", times)
        return family(term, physio.interaction_columns(cardiac, respiratory, good))
