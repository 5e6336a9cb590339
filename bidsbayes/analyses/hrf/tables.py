"""The tables of regions and of their responses."""

from collections.abc import Sequence

import numpy as np

from bidsbayes.analyses.hrf.pool import RegionShape
from bidsbayes.common.arrays import FloatArray
from bidsbayes.models.shapes import timing
from bidsbayes.outputs.formats import Columns


def response_table(labels: Sequence[int], times: FloatArray, bands: Sequence[FloatArray]) -> Columns:
    """One row for each region and time, from each region's (3, times) mean and its interval's ends."""
    mean, lower, upper = np.hstack(bands)
    return {
        "region": np.repeat(labels, len(times)),
        "time": np.tile(times, len(labels)),
        "mean": mean,
        "lower": lower,
        "upper": upper,
    }


def regions_table(regions: Sequence[RegionShape], times: FloatArray) -> Columns:
    peaks, widths = np.round([timing(times, region.band[0]) for region in regions], 3).T
    return {
        "region": [region.label for region in regions],
        "name": [region.name for region in regions],
        "voxels": [len(region.voxels) for region in regions],
        "time_to_peak": peaks,
        "fwhm": widths,
        "rhat": [round(region.rhat, 4) for region in regions],
        "ess": [round(region.ess) for region in regions],
        "reliable": [region.reliable for region in regions],
        "p": [float(f"{region.p:.3g}") for region in regions],
    }
