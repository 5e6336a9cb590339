"""A run's data at evenly spaced times that all voxels share, as decompositions that shift or filter them need."""

from dataclasses import replace

import numpy as np

from bidsbayes.analyses.components.preparation import cleaned, normalise
from bidsbayes.analyses.data import RunData
from bidsbayes.analyses.delays import warn_of_slice_timing
from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.settings import Settings
from bidsbayes.models.components import Components
from bidsbayes.models.numerics.blocks import Block, blocks_of
from bidsbayes.models.numerics.delays import delayed
from bidsbayes.parallel import each
from bidsbayes.planning.plan import Plan


def check_even(plan: Plan, settings: Settings) -> None:
    if np.ptp(np.diff(plan.timing.starts)) > 0.05 * plan.timing.tr:
        raise DataError("The image has unevenly spaced volumes, and delays need even ones. Use --analysis phase.")


def _slice_offsets(data: RunData) -> FloatArray:
    """How many TRs after the reference time each voxel was sampled. Smoothing has mixed them as it mixed the data."""
    sampling = data.plan.sampling
    groups = sampling.groups(data.domain)
    if groups is None:
        return np.zeros(len(data.domain))
    offsets = (sampling.times[1:, 0] - sampling.times[0, 0])[groups] / data.plan.timing.tr
    fwhm = data.settings.options.smoothing
    if not fwhm:
        return offsets
    if data.plan.conditions:  # the responses were moved to the reference time before smoothing
        return np.zeros(len(data.domain))
    smooth = data.domain.smoother(fwhm)
    return smooth(offsets.astype(np.float32)).round(2)


def at_all_volumes(data: RunData, values: FloatArray) -> FloatArray:
    """(kept volumes, channels) values, with rows of 0 for the censored volumes."""
    if data.design.keep.all():
        return values
    return data.per_volume(values.T, 0.0).T.astype(np.float32)


def at_kept_volumes(data: RunData, found: Components) -> Components:
    """Components whose courses have lost their padding and the censored volumes."""
    keep = data.design.keep
    return replace(found, courses=found.courses[: len(keep)][keep])


def evenly_sampled(data: RunData) -> tuple[FloatArray, FloatArray]:
    """Cleaned data of unit variance at the reference time of all volumes, and each voxel's sd."""
    warn_of_slice_timing(data.plan)
    values = cleaned(data)
    scale = normalise(values)
    values = at_all_volumes(data, values)
    offsets, groups = np.unique(_slice_offsets(data), return_inverse=True)

    def align(block: Block) -> None:
        if offsets[block.group]:
            values[:, block.voxels] = delayed(block.of(values), offsets[block.group])

    each(align, blocks_of(groups))
    return values, scale
