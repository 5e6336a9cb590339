"""What a decomposition keeps for the report, most of which is also its ``decomposition.json``."""

from dataclasses import dataclass

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.facts import Capitalised


@dataclass(frozen=True)
class ComponentFacts(Capitalised):
    name: str  # of its column in the mixing table
    variance_explained: float
    task_related: list[str]  # the conditions that it is linked to
    # Its course's correlation with others, by their names. A course that holds one cycle has none.
    conditions: dict[str, float] | None = None
    motion: dict[str, float] | None = None
    physiology: dict[str, float] | None = None
    task_p: float | None = None  # of its link, against designs shifted in time


@dataclass(frozen=True, kw_only=True)
class FitDetails(Capitalised):
    """What a fit tells of itself. Each is None for the decompositions that it does not apply to."""

    offered: int  # how many components it could use
    supported: bool | None = None  # whether the data support any
    l1: float | None = None  # the sparsity penalty that was used
    l2: float | None = None  # and the smoothness penalty
    condition: str | None = None  # whose cycles cut the run
    period: float | None = None  # of those cycles, in seconds
    cycle_weights: FloatArray | None = None  # (cycles,)
    cycle_strengths: FloatArray | None = None  # (components, cycles)
    delay_range: list[float] | None = None  # the least and the most, in seconds


@dataclass(frozen=True, kw_only=True)
class Decomposition(FitDetails):
    components: list[ComponentFacts]  # the strongest first
    sampling_interval: float  # of the courses, in seconds
    objective: FloatArray  # after each sweep
    net_of_noise: bool = False  # whether the variance explained is; release 0.1.0 did not compare with noise


@dataclass(frozen=True)
class DecompositionFacts:
    decomposition: Decomposition
    scale: FloatArray  # (voxels,): the sd of each, in the data's units
