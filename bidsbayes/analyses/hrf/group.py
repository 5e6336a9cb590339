"""``hrf`` at the group level: each region's mean response over participants, and its time to peak."""

from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from bidsbayes.analyses.groups.cohort import GroupAnalysis, GroupData, Member, enough, tell_left_out
from bidsbayes.analyses.hrf.pooling import response_table
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.inputs.images import read_volume
from bidsbayes.inputs.tables import read_table
from bidsbayes.models.shapes import timing
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result
from bidsbayes.space.volume import Voxels

_COLUMNS = (
    "region",
    "name",
    "participants",
    "time_to_peak",
    "time_to_peak_lower",
    "time_to_peak_upper",
    "fwhm",
    "reliable",
)


def _beside(response: Path, ending: str) -> Path:
    return response.with_name(response.name.replace("_response.tsv", f"_{ending}"))


def _shapes(member: Member, names: dict[int, str]) -> tuple[FloatArray, dict[int, tuple[bool, FloatArray]]]:
    """The times, and by region whether the participant's shape is reliable and the shape, averaged over their files."""
    found: dict[int, list[tuple[bool, FloatArray]]] = {}
    for file in member.files:
        regions, response = read_table(_beside(file.path, "regions.tsv"), ["region"]), read_table(file.path, ["region"])
        shapes = response.numbers("mean").reshape(len(regions), -1)
        for label, name, reliable, shape in zip(
            regions.numbers("region"), regions.text("name"), regions.text("reliable"), shapes, strict=True
        ):
            names[int(label)] = name
            found.setdefault(int(label), []).append((reliable == "true", shape))
    best = {label: [entry for entry in entries if entry[0]] or entries for label, entries in found.items()}
    return response.numbers("time")[: shapes.shape[1]], {
        k: (own[0][0], np.mean([s for _, s in own], axis=0)) for k, own in best.items()
    }


def _interval(values: FloatArray) -> FloatArray:
    """The mean over the first axis, and the ends of its 95% interval."""
    reach = stdtrit(len(values) - 1, 0.975) * values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return np.array([values.mean(axis=0) + side * reach for side in (0, -1, 1)])


def analyse(data: GroupData) -> Result:
    (cohort,) = data.cohorts
    enough(cohort)
    tell_left_out(cohort)
    atlases = {sidecar.get("Atlas"): member for member in cohort.members for sidecar in member.sidecars}
    if len(atlases) > 1:
        raise DataError(
            f"{cohort.members[-1].files[0].path.parent} and others use different regions: "
            f"{' and '.join(map(str, atlases))}. Run the participant level with one --atlas."
        )
    names: dict[int, str] = {}
    grids, people = zip(*(_shapes(member, names) for member in cohort.members), strict=True)
    times, rows, bands = grids[0], [], []
    for label in sorted(names):
        held = [person[label] for person in people if label in person]
        # A shape fitted to noise would only blur the mean, so it counts only where too few are reliable.
        reliable = [shape for good, shape in held if good]
        shapes = np.array(reliable if len(reliable) > 1 else [shape for _, shape in held])
        if len(shapes) > 1:
            peaks, widths = np.transpose([timing(times, shape) for shape in shapes])
            trusted = len(reliable) > 1 and 2 * len(reliable) >= len(held)
            rows.append(
                (label, names[label], len(shapes), *_interval(peaks).round(3), round(widths.mean(), 3), trusted)
            )
            bands.append(_interval(shapes))
    paths = [file.path for file in cohort.files]
    if not rows:
        raise DataError(
            f"No region of {paths[0]} is shared by two participants. Run the participant level with one --atlas."
        )
    table = dict(zip(_COLUMNS, zip(*rows, strict=True), strict=True))
    grid, labels = read_volume(_beside(paths[0], "dseg.nii.gz"))
    voxels = Voxels(grid, labels > 0)
    result = Result(voxels, voxels.mask * 1.0, arrays={"dseg": voxels.gather(labels)})
    result.files[Key(suffix="response")] = response_table(table["region"], times, bands)
    result.files[Key(suffix="regions")] = table
    result.sources = dict.fromkeys(result.files, paths)
    result.facts["cohorts"] = [cohort.facts]
    return result


GROUP = GroupAnalysis(lambda file: file.suffix == "response" and file.entities.get("desc") == "hrf", analyse)
