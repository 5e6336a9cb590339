"""What researchers publish today of a group's mean: voxels by FDR, and clusters by extent or TFCE, all two-sided."""

import numba
import numpy as np
from scipy import stats

LEVEL = 0.05
CLUSTER_FORMING_P = 0.001  # in each tail


@numba.njit(nogil=True, cache=True)
def _merge_tree(t, falling, neighbours):
    """Let voxels in from the highest |t| down. Gives each one's cluster size on entry, and who next joins it."""
    sizes = np.zeros(len(t), np.int64)
    joined_by = np.full(len(t), -1)
    newest = np.arange(len(t))  # leads, step by step, to the newest voxel of the cluster
    for voxel in falling:
        sizes[voxel] = 1
        for other in neighbours[voxel]:
            if other < 0 or sizes[other] == 0 or (t[other] > 0) != (t[voxel] > 0):
                continue
            while newest[other] != other:
                newest[other] = newest[newest[other]]
                other = newest[other]
            if other != voxel:
                sizes[voxel] += sizes[other]
                joined_by[other] = voxel
                newest[other] = voxel
    return sizes, joined_by


@numba.njit(nogil=True, cache=True)
def _sum_down_the_tree(heights, falling, sizes, joined_by, cut):
    enhanced = np.zeros(len(heights))
    extent = np.zeros(len(heights))
    for voxel in falling[::-1]:
        below = joined_by[voxel]
        floor = 0.0 if below < 0 else heights[below]
        so_far = 0.0 if below < 0 else enhanced[below]
        enhanced[voxel] = so_far + np.sqrt(sizes[voxel]) * (heights[voxel] ** 3 - floor**3) / 3
        if floor > cut:
            extent[voxel] = extent[below]
        elif heights[voxel] > cut:
            extent[voxel] = sizes[voxel]
    return enhanced, extent


def cluster_statistics(t: np.ndarray, neighbours: np.ndarray, cut: float) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's TFCE with E = 0.5 and H = 2 (Smith and Nichols 2009), and the size of its cluster beyond `cut`."""
    heights = np.abs(t)
    falling = np.argsort(-heights)
    sizes, joined_by = _merge_tree(t, falling, neighbours)
    return _sum_down_the_tree(heights, falling, sizes, joined_by, cut)


def classical_signs(
    effects: np.ndarray, neighbours: np.ndarray, rng: np.random.Generator, flips: int = 500
) -> dict[str, np.ndarray]:
    """The sign that each method finds in each voxel of (participants, voxels) effects, and 0 where it finds none."""
    participants = len(effects)
    squares = np.sum(effects**2, axis=0)
    cut = stats.t.isf(CLUSTER_FORMING_P, participants - 1)

    def t_under(signs: np.ndarray) -> np.ndarray:
        mean = signs @ effects / participants
        return mean / np.sqrt((squares / participants - mean**2) / (participants - 1))

    t = t_under(np.ones(participants, np.float32))
    observed = np.array(cluster_statistics(t, neighbours, cut))
    reached = np.ones_like(observed)
    for signs in rng.choice(np.float32([-1, 1]), (flips - 1, participants)):
        largest = np.max(cluster_statistics(t_under(signs), neighbours, cut), axis=1)
        reached += largest[:, None] >= observed
    tfce_p, extent_p = reached / flips
    fdr_p = stats.false_discovery_control(2 * stats.t.sf(np.abs(t), participants - 1))
    p_values = {"TFCE": tfce_p, "cluster extent": extent_p, "FDR": fdr_p}
    return {name: np.sign(t) * (p <= LEVEL) for name, p in p_values.items()}
