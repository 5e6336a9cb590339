"""What goes into either model's pooling, and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bidsbayes.analyses.about import ContrastFacts
from bidsbayes.analyses.hrf.facts import RunLayout
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.outputs.results import Readable

# The bounds of a reliable region.
MOST_RHAT = 1.05
LEAST_ESS = 100
LEAST_AGREEMENT = 0.95


@dataclass(frozen=True)
class PooledRun:
    result: Readable
    positions: IntArray  # of its voxels among the pooled ones

    @cached_property
    def layout(self) -> RunLayout:
        return self.result.facts(RunLayout)


@dataclass(frozen=True)
class Pool:
    """A participant's runs, whose conditions are matched by name and regions by label."""

    runs: Sequence[PooledRun]

    @cached_property
    def conditions(self) -> list[str]:
        return sorted({name for run in self.runs for name in run.layout.conditions})

    @cached_property
    def names(self) -> dict[int, str]:
        return {label: name for run in self.runs for label, name in run.layout.names.items()}


@dataclass(frozen=True)
class RegionShape:
    label: int
    name: str
    voxels: IntArray  # their positions in the result
    band: FloatArray  # (3, times): the mean and the ends of its 95% band
    agreement: float
    rhat: float
    ess: float
    trace: FloatArray  # (chains, draws) of the least settled quantity
    p: float = float("nan")  # of the test for any response; the published model has none
    responds: bool = True  # whether it passed that test

    @property
    def converged(self) -> bool:
        return self.rhat < MOST_RHAT and self.ess > LEAST_ESS

    @property
    def clear(self) -> bool:
        return self.responds and self.agreement >= LEAST_AGREEMENT

    @property
    def reliable(self) -> bool:
        return self.clear and self.converged


@dataclass(frozen=True)
class PooledFit:
    """The fields after the first are those of `ShapeFacts`."""

    regions: list[RegionShape]
    levels: list[str]
    level_maps: list[ContrastFacts] = field(default_factory=list)
    prior_band: FloatArray | None = None
    baselines: FloatArray | None = None
