"""The ``unvr`` term, whose columns can only be made once the image is read."""

import numpy as np

from bidsbayes.common.arrays import BoolArray, IntArray
from bidsbayes.common.errors import DataError, MissingInputError
from bidsbayes.common.notes import note, warn
from bidsbayes.common.sections import UnvrSettings
from bidsbayes.design.matrix import Column, Design
from bidsbayes.inputs.bold import Bold
from bidsbayes.inputs.maps import read_onto
from bidsbayes.inputs.run import Run
from bidsbayes.models.unvr import noise_components, reached_by_task, residual_variance
from bidsbayes.planning.physiology import FAMILIES

_MOST_COMPONENTS = 40
_LEAST_VOXELS = 20
_LEAST_CANDIDATES = 500
REVISION = 2  # of every analysis with this term


def check_region(run: Run, unvr: UnvrSettings) -> None:
    region = unvr.region
    if region != "residual" and region not in run.tissues:
        raise MissingInputError(
            f"unvr.region={region} needs a label-{region.upper()}_probseg image in the space of {run.image}, and there "
            "is none. Use a space that has one, or unvr.region=residual."
        )


def _tissue(run: Run, bold: Bold, unvr: UnvrSettings) -> BoolArray:
    path = run.tissues[unvr.region]
    probability = read_onto(path, bold.domain)
    # Voxels that are partly grey matter would carry the task into the components, so the stricter cut comes first.
    cuts = (0.5,) if unvr.region == "gm" else (0.9, 0.5)
    for cut in cuts:
        if np.sum(probability > cut) >= _LEAST_VOXELS:
            return probability > cut
    raise DataError(f"{path} covers fewer than {_LEAST_VOXELS} voxels of the mask. Choose another unvr.region.")


def _region(run: Run, bold: Bold, design: Design, unvr: UnvrSettings, most: int) -> IntArray:
    """The noisiest voxels, or a tissue's, among those that the task does not reach."""
    matrix = design.matrix[design.keep]
    is_task = design.in_family("task")
    if unvr.region == "residual":
        variance = residual_variance(bold.values, matrix[:, ~design.in_family(*FAMILIES)])
        size = max(_LEAST_VOXELS, round(unvr.fraction * len(variance)))
        candidates = np.argsort(-variance, kind="stable")[: max(3 * size, _LEAST_CANDIDATES)]
    else:
        candidates = np.flatnonzero(_tissue(run, bold, unvr))
        size = len(candidates)
    reached = reached_by_task(bold.values[:, candidates], matrix[:, is_task], matrix[:, ~is_task], most=most)
    if np.sum(~reached) < min(_LEAST_VOXELS, len(candidates) / 2):
        raise DataError(
            f"In {run.image}, the task reaches nearly all voxels that uNVR could take its components from. Use a "
            "larger --mask, or another unvr.region."
        )
    return np.sort(candidates[~reached][:size])


def with_unvr(design: Design, run: Run, bold: Bold, unvr: UnvrSettings) -> Design:
    """The design with the components of unsmoothed, unscaled data after its other columns."""
    matrix = design.matrix[design.keep]
    removed = matrix[:, ~design.in_family("task") | unvr.protect_task]
    asked = unvr.components
    room = (len(matrix) - matrix.shape[1]) // 3
    if asked != "auto" and asked > 2 * room:
        raise DataError(
            f"{run.image} has too few volumes for {asked} uNVR components. Set unvr.components to {2 * room} or fewer."
        )
    if unvr.protect_task:
        warn(
            "With unvr.protect_task, noise that happens to follow the task stays in the effects while their variances "
            "shrink, so noisy voxels give too many false findings. The default spares the task without this."
        )
    most = min(_MOST_COMPONENTS, room)
    region = _region(run, bold, design, unvr, most)
    components = noise_components(bold.values[:, region], removed, None if asked == "auto" else asked, most=most)
    note(f"uNVR took {components.shape[1]} components from {len(region):,} voxels that the task does not reach.")
    full = np.zeros((components.shape[1], len(design.keep)))
    full[:, design.keep] = components.T
    added = [Column(f"unvr_{index + 1:02d}", "unvr", values) for index, values in enumerate(full)]
    return Design((*design.columns, *added), design.keep)
