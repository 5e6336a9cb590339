"""When each volume and each slice was acquired."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import warn
from bidsbayes.inputs.images import Header
from bidsbayes.inputs.maps import AnyHeader
from bidsbayes.inputs.sidecars import Metadata

_LONGEST_TR = 50.0


@dataclass(frozen=True)
class Timing:
    """Times in seconds from the start of the first volume."""

    tr: float
    starts: FloatArray  # (volumes,)
    reference: float  # the moment within a volume that its values stand for
    slice_times: FloatArray | None  # within a volume, in the order of the image's slices
    slice_axis: int
    corrected: bool  # whether the slices were interpolated to the reference time
    vouched: bool = True  # false for a derivative that does not itself say whether they were

    @property
    def times(self) -> FloatArray:
        return self.starts + self.reference

    @property
    def length(self) -> float:
        return float(self.starts[-1] + self.tr)


def _listed_starts(metadata: Metadata, volumes: int, own_times: bool) -> FloatArray | None:
    starts = metadata.numbers("VolumeTiming")
    if starts is None:
        return None
    if len(starts) != volumes or np.any(np.diff(starts) <= 0):
        raise metadata.error("VolumeTiming", f"must list {volumes} rising times, one for each volume")
    if np.min(np.diff(starts)) > _LONGEST_TR:
        raise metadata.error("VolumeTiming", "looks like milliseconds. Give it in seconds")
    return starts if own_times else starts - starts[0]  # onsets count from the first volume of the raw image


def _repetition_time(metadata: Metadata, header: AnyHeader) -> float:
    tr = metadata.number("RepetitionTime")
    if tr is None:
        raise DataError(f"{header.path} has no RepetitionTime in any sidecar. Add it, in seconds, to its .json file.")
    if tr > _LONGEST_TR:
        raise metadata.error("RepetitionTime", f"is {tr:g}, which looks like milliseconds. Give it in seconds")
    if tr < 0.01:
        raise metadata.error("RepetitionTime", f"is {tr:g}. Give the time between volumes in seconds")
    if header.tr and abs(header.tr - tr) > 0.01 * tr:
        warn(f"The image's header gives a TR of {header.tr:g} s and the sidecar {tr:g} s. The sidecar's is used.")
    return tr


def _slice_direction(metadata: Metadata, header: AnyHeader) -> str:
    axis = header.slice_axis if isinstance(header, Header) else None
    in_header = "k" if axis is None else "ijk"[axis]
    direction = str(metadata.get("SliceEncodingDirection", in_header)).strip().lower()
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise metadata.error("SliceEncodingDirection", f"is '{direction}'. Write i, j or k, with or without a minus")
    return direction


def _slice_times(metadata: Metadata, tr: float, direction: str) -> FloatArray | None:
    times = metadata.numbers("SliceTiming")
    if times is None:
        return None
    if times.min() < 0 or times.max() > tr * 1.01:
        raise metadata.error("SliceTiming", f"has values outside 0 to {tr:g} s. Give seconds from the volume's start")
    return times[::-1] if direction.endswith("-") else times


def _middle_of_acquisition(metadata: Metadata, tr: float, slice_times: FloatArray | None) -> float:
    if slice_times is not None:
        return float(slice_times.min() + slice_times.max()) / 2
    duration = metadata.number("FrameAcquisitionDuration") or metadata.number("AcquisitionDuration")
    if not duration or duration > tr:  # converters also write the whole run's length here
        duration = tr - (metadata.number("DelayTime") or 0.0)
    if not 0 < duration <= tr:
        raise metadata.error("DelayTime", f"must be between 0 and {tr:g} s. Give it in seconds")
    return duration / 2


def stated_correction(metadata: Metadata) -> bool | None:
    """Whether the slices were interpolated to one time, or None if the sidecars do not say."""
    corrected = metadata.flag("SliceTimingCorrected")
    if corrected is None and metadata.number("StartTime") is not None:
        return True
    return corrected


def read_timing(
    metadata: Metadata, header: AnyHeader, *, vouched: bool, held: BoolArray | None = None, own_times: bool = False
) -> Timing:
    """The timing of a run, from its raw and preprocessed sidecars together.

    An image that lacks some of the acquired volumes has either the ones that are `held`, or its `own_times`.
    """
    acquired = header.volumes if held is None else len(held)
    starts = _listed_starts(metadata, acquired, own_times)
    if starts is None:
        tr = _repetition_time(metadata, header)
        starts = tr * np.arange(acquired)
    else:
        tr = float(np.median(np.diff(starts)))
    if held is not None:
        starts = starts[held]
    direction = _slice_direction(metadata, header)
    slice_times = _slice_times(metadata, tr, direction)

    corrected = bool(stated_correction(metadata))
    start_time = metadata.number("StartTime")
    if corrected and start_time is not None:
        if abs(start_time) > _LONGEST_TR:
            raise metadata.error("StartTime", f"is {start_time:g}, which looks like milliseconds. Give it in seconds")
        reference = start_time
    else:
        reference = _middle_of_acquisition(metadata, tr, slice_times)
    return Timing(tr, starts, reference, slice_times, "ijk".index(direction[0]), corrected, vouched)
