"""What ``evidence`` keeps of a run, beside its `Contrasts`."""

from dataclasses import dataclass

from bidsbayes.common.arrays import FloatArray
from bidsbayes.outputs.facts import stored_as


@dataclass(frozen=True)
class OfferedOrders:
    orders: dict[str, list[int]]  # those that each family could take, rising from 0


@dataclass(frozen=True)
class Scores:
    """The (columns, voxels) scores from which a Bayes factor for effects that runs share is made."""

    dof: int
    task_orders: dict[str, int] = stored_as("task")  # the order at which each of the task's columns enters
    of_task: FloatArray = stored_as("scores_stat-logbf_statmap")
    of_contrasts: dict[str, FloatArray] = stored_as("scores_contrast-{}_stat-logbf_statmap")  # by label


@dataclass(frozen=True)
class CleanFacts:
    """The task's evidence without the noise that voxels share, from which the prior odds are learned."""

    clean_logbf: FloatArray  # (voxels,)
    clean_scores: FloatArray  # (columns, voxels)
    extra_nulls: float  # imagined null voxels that count beside the map
