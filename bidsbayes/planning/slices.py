"""Whether each slice gets a design of its own, and at which times."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import note, warn
from bidsbayes.inputs.maps import slice_count
from bidsbayes.inputs.run import Run
from bidsbayes.space.domain import Domain

_ACQUIRED_SPACES = (None, "boldref", "orig", "func", "run")


@dataclass(frozen=True)
class Sampling:
    times: FloatArray  # (volumes,), or (1 + groups, volumes) with the reference time first
    slice_group: IntArray | None = None  # slices acquired together share a group
    axis: int = 2

    def groups(self, domain: Domain) -> IntArray | None:
        """Each voxel's group of slices."""
        if self.slice_group is None or (lattice := domain.lattice) is None:
            return None
        return self.slice_group[lattice[:, self.axis]]


def _obstacle(run: Run) -> str | None:
    """Why the image's slices are no longer the acquired ones."""
    if run.timing.slice_times is None:
        return "no sidecar gives its SliceTiming"
    if run.timing.corrected:
        return "it is slice-time corrected"
    if run.entities.get("space") not in _ACQUIRED_SPACES or "res" in run.entities:
        return "it was resampled to another grid"
    if "smooth" in run.image.name.partition("_desc-")[2].lower():
        return "it is smoothed"
    return None


def choose_sampling(run: Run, wanted: str | bool) -> Sampling:
    timing = run.timing
    obstacle = _obstacle(run)
    slices = slice_count(run.header, timing.slice_axis)
    if obstacle is None and timing.slice_times is not None and len(timing.slice_times) != slices:
        obstacle = f"it has {slices} slices and {len(timing.slice_times)} values in SliceTiming"
        if wanted == "auto":
            warn(f"One design serves all slices of the image, because {obstacle}.")
    if obstacle and wanted is True:
        raise DataError(f"{run.image} cannot have slice-wise designs, because {obstacle}. Set design.slicewise=auto.")
    if obstacle or not wanted or timing.slice_times is None or np.ptp(timing.slice_times) == 0:
        return Sampling(timing.times)
    offsets, group = np.unique(timing.slice_times.round(4), return_inverse=True)
    note(f"The design is slice-wise: it is sampled at each of {len(offsets)} slice times.")
    return Sampling(timing.starts + np.append(timing.reference, offsets)[:, None], group, timing.slice_axis)
