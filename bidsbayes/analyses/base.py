"""What makes an analysis."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from bidsbayes.analyses.combining import BetweenRuns
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.groups.cohort import GroupData
from bidsbayes.common.kinds import Section
from bidsbayes.common.settings import Settings
from bidsbayes.inputs.index import File
from bidsbayes.outputs.names import Key, Output
from bidsbayes.outputs.results import Result
from bidsbayes.outputs.stored import Stored
from bidsbayes.planning.plan import Plan
from bidsbayes.planning.request import Request

_DESIGN = Output("The design matrix at the reference time, with one row for each volume")


@dataclass(frozen=True)
class GroupAnalysis:
    leads: Callable[[File], bool]  # picks the one file that stands for a participant's result
    analyse: Callable[[GroupData], Result]
    pairs: bool = False  # whether it can compare sessions
    by_default: bool = True  # whether it runs without being named in --analysis
    revision: int = 1
    takes_atlas: bool = False


@dataclass(frozen=True, eq=False)
class Analysis:
    """One value of ``--analysis``. Only the first three fields are needed.

    Its steps raise `DataError` without naming the run's file, which the workflow adds.
    """

    name: str
    analyse: Callable[[RunData], Result]
    outputs: Mapping[str, Output] = field(repr=False)  # by the `stat`, or else the suffix, of each file that it writes
    settings: type[Section] | None = None
    revision: int = 1  # raise it when a correction changes the results, and finished work is redone

    # Further steps, in the order in which they are called.
    validate: Callable[[Settings], None] | None = None  # refuses settings that do not go together
    check: Callable[[Plan, Settings], None] | None = None  # refuses a run before its image is read
    # An analysis that uses ppm.* and glm.prior applies other values of them to a run's stored result with this.
    # It is also told whether the result `is_final`.
    restate: Callable[[Stored, Settings, bool], Result] | None = None
    finish: Callable[[Result, Settings], None] | None = None  # stands in for `combine` on a run that stays alone
    combine: Callable[[Sequence[Stored], Settings], Result] | None = None  # a participant's runs
    compare: Callable[[Result, Sequence[BetweenRuns], Settings], None] | None = None  # adds to that combination
    group: GroupAnalysis | None = None

    # What it needs. Runs without events or periodic conditions are then skipped.
    needs_events: bool = True
    needs_periods: bool = False
    needs_lattice: bool = False  # of its domain
    needs_geometry: Callable[[Settings], bool] | None = None  # whether a surface must have a mesh
    needs_regions: bool = False
    takes_atlas: bool = False  # whether it gets regions when --atlas is given
    needed_to_combine: Callable[[Key], bool] | None = None  # the files that a run keeps under outputs.runs=estimates
    uses_contrasts: bool = False
    adds_parts: bool = False  # whether it can combine a contrast whose conditions lie in different runs
    checks_timing: bool = False  # whether its runs are checked for mistimed events
    copies: float = 0  # of the run's data that it holds in memory at once

    @property
    def all_outputs(self) -> dict[str, Output]:
        """With the one that `RunData.new_result` adds."""
        return {"design": _DESIGN, **self.outputs}

    def gets_regions(self, request: Request) -> bool:
        return self.needs_regions or (self.takes_atlas and request.atlas is not None)
