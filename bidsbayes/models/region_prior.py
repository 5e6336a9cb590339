"""The adaptive prior of a table of regions: the group's kind at every level, as regions share most of their noise."""

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.models.estimates import Estimate, Posterior
from bidsbayes.models.group_noise import GroupNoise
from bidsbayes.models.group_prior import GlobalSignal, posterior_over_offsets
from bidsbayes.models.priors import flat, posterior_of_group
from bidsbayes.models.shared_noise import SharedNoise
from bidsbayes.models.whole_map import doubt_of, doubt_of_group, doubted

LEAST_REGIONS = 20  # to learn a prior from
# A run keeps no residuals to count its effective regions by. With the 18 of a group, 6% of its findings are wrong.
_EFFECTIVE_REGIONS = 8.0


def can_learn(regions: int, dof: float) -> bool:
    """Whether a table is large enough to learn a prior from."""
    return regions >= LEAST_REGIONS and dof >= 2


def signal_of_regions(
    estimate: Estimate, regions: IntArray, labels: IntArray, voxel_variance: FloatArray, shared: SharedNoise
) -> GlobalSignal:
    """Each region's loading on a run's global signal, from the patterns of its voxels. `labels` are the voxels'."""
    size = max(labels.max(), regions.max()) + 1
    sums = [np.bincount(labels, pattern * np.sqrt(voxel_variance), size)[regions] for pattern in shared.patterns]
    counts = np.maximum(np.bincount(labels, minlength=size)[regions], 1)
    patterns = np.reshape(sums, (-1, len(regions))) / counts / np.sqrt(estimate.variance)
    patterns /= np.maximum(np.linalg.norm(patterns, axis=0), 1)
    direction = patterns.mean(axis=1)
    loadings = direction @ patterns / max(float(np.linalg.norm(direction)), 1e-30)
    return GlobalSignal(loadings if estimate.typical_dof > 2 else None, estimate.typical_dof, _EFFECTIVE_REGIONS)


def posterior_of_regions(estimate: Estimate, threshold: float, noise: GroupNoise | GlobalSignal) -> Posterior:
    """Few regions get the flat prior. They too must pass the test of the whole table."""
    is_few = not can_learn(len(estimate.effect), float(np.max(estimate.dof)))
    if isinstance(noise, GlobalSignal):
        posterior = flat(estimate, threshold) if is_few else posterior_over_offsets(estimate, threshold, noise)
        return doubted(posterior, doubt_of(estimate.z))
    if is_few:
        return doubted(flat(estimate, threshold), doubt_of_group(estimate, noise))
    return posterior_of_group(estimate, threshold, noise)
