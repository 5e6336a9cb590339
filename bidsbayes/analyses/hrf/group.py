"""``hrf`` at the group level: each region's mean response over participants, and its time to peak."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from bidsbayes.analyses.base import GroupAnalysis
from bidsbayes.analyses.groups.cohort import Cohort, Cohorts, GroupData, Member
from bidsbayes.analyses.hrf.facts import GroupRegions
from bidsbayes.analyses.hrf.tables import response_table
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.away import is_listed
from bidsbayes.inputs.index import File
from bidsbayes.inputs.maps import read_map
from bidsbayes.inputs.tables import read_table
from bidsbayes.models.shapes import timing
from bidsbayes.outputs.formats import Columns
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.space.layout import Format


@dataclass(frozen=True)
class _Response:
    """One region's, in one file or one participant."""

    label: int
    name: str
    reliable: bool
    shape: FloatArray  # (times,)


@dataclass(frozen=True)
class _GroupRegion:
    label: int
    name: str
    participants: int
    band: FloatArray  # (3, times): the mean shape and the ends of its interval
    peak: FloatArray  # (3,): the same for the time to peak
    fwhm: float
    reliable: bool


def _beside(response: Path, ending: str) -> Path:
    return response.with_name(response.name.replace("_response.tsv", f"_{ending}"))


def _read_times(path: Path) -> FloatArray:
    return np.unique(read_table(path, ["region"]).numbers("time"))


def _read_responses(path: Path) -> list[_Response]:
    regions = read_table(_beside(path, "regions.tsv"), ["region"])
    shapes = read_table(path, ["region"]).numbers("mean").reshape(len(regions), -1)
    rows = zip(regions.numbers("region"), regions.text("name"), regions.text("reliable"), shapes, strict=True)
    return [_Response(int(label), name, reliable == "true", shape) for label, name, reliable, shape in rows]


def _by_label(responses: Sequence[_Response]) -> dict[int, list[_Response]]:
    grouped: dict[int, list[_Response]] = {}
    for response in responses:
        grouped.setdefault(response.label, []).append(response)
    return grouped


def _average(responses: Sequence[_Response]) -> _Response:
    """Of one region in a participant's files: over those in which it is reliable, if there are any."""
    reliable = [response for response in responses if response.reliable]
    shape = np.mean([response.shape for response in reliable or responses], axis=0)
    return _Response(responses[-1].label, responses[-1].name, bool(reliable), shape)


def _responses_of(member: Member) -> list[_Response]:
    in_files = [response for file in member.files for response in _read_responses(file.path)]
    return [_average(responses) for responses in _by_label(in_files).values()]


def _interval(values: FloatArray) -> FloatArray:
    """The mean over the first axis, and the ends of its 95% interval."""
    mean = values.mean(axis=0)
    reach = scipy.special.stdtrit(len(values) - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return np.array([mean, mean - reach, mean + reach])


def _group_region(responses: Sequence[_Response], times: FloatArray) -> _GroupRegion:
    """From one region's response in each of two or more participants."""
    reliable = [response for response in responses if response.reliable]
    # A shape fitted to noise would only blur the mean, so it counts only where too few are reliable.
    counted = reliable if len(reliable) > 1 else responses
    shapes = np.array([response.shape for response in counted])
    peaks, widths = np.transpose([timing(times, shape) for shape in shapes])
    return _GroupRegion(
        label=responses[-1].label,
        name=responses[-1].name,
        participants=len(counted),
        band=_interval(shapes),
        peak=_interval(peaks),
        fwhm=widths.mean(),
        reliable=len(reliable) > 1 and 2 * len(reliable) >= len(responses),
    )


def _regions_table(regions: Sequence[_GroupRegion]) -> Columns:
    peak, lower, upper = np.round([region.peak for region in regions], 3).T
    return {
        "region": [region.label for region in regions],
        "name": [region.name for region in regions],
        "participants": [region.participants for region in regions],
        "time_to_peak": peak,
        "time_to_peak_lower": lower,
        "time_to_peak_upper": upper,
        "fwhm": np.round([region.fwhm for region in regions], 3),
        "reliable": [region.reliable for region in regions],
    }


def _require_one_atlas(cohort: Cohort) -> None:
    atlases = dict.fromkeys(sidecar.about.atlas for sidecar in cohort.sidecars)
    if len(atlases) > 1:
        raise DataError(
            f"{cohort.members[-1].files[0].path.parent} and others use different regions: "
            f"{' and '.join(map(str, atlases))}. Run the participant level with one --atlas."
        )


def _label_image(response: Path) -> Path:
    names = [_beside(response, f"dseg{Key(suffix='dseg').extension(maps)}") for maps in Format]
    return next((path for path in names if is_listed(path)), names[0])


def _result_on(dseg: Path, data: GroupData) -> Result:
    """An empty result on the regions of a participant's label image."""
    labels = read_map(dseg)
    result = Result(data.space_of([dseg]).subset(labels > 0))
    result.keep(GroupRegions(labels[labels > 0]))
    return result


def analyse(data: GroupData) -> Result:
    (cohort,) = data.cohorts
    cohort.require_group()
    cohort.tell_left_out()
    _require_one_atlas(cohort)
    first = cohort.files[0].path
    times = _read_times(first)
    by_label = _by_label([response for member in cohort.members for response in _responses_of(member)])
    shared = [label for label in sorted(by_label) if len(by_label[label]) > 1]
    if not shared:
        raise DataError(
            f"No region of {first} is shared by two participants. Run the participant level with one --atlas."
        )
    regions = [_group_region(by_label[label], times) for label in shared]
    result = _result_on(_label_image(first), data)
    result.add(Key(suffix="response"), response_table(shared, times, [region.band for region in regions]))
    result.add(Key(suffix="regions"), _regions_table(regions))
    result.keep(Cohorts([cohort.facts]))
    return result


def _leads(file: File) -> bool:
    return file.suffix == "response" and file.entities.get("desc") == "hrf"


GROUP = GroupAnalysis(_leads, analyse)
