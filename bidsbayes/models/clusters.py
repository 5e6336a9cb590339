"""Summaries of a probability map: its connected clusters, and its two k-means classes."""

from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.space.volume import Voxels


@dataclass(frozen=True)
class Cluster:
    peak: int  # the voxel's position in the mask
    size: int


def find_clusters(voxels: Voxels, chosen: BoolArray, height: FloatArray) -> list[Cluster]:
    """The sets of chosen voxels that are joined by faces, each with its highest voxel."""
    if not chosen.any():
        return []
    from scipy import ndimage

    members = np.flatnonzero(chosen)
    members = members[np.argsort(-height[members], kind="stable")]
    labels = voxels.gather(ndimage.label(voxels.scatter(chosen).T)[0].T)[members]
    _, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    return [Cluster(int(members[index]), int(size)) for index, size in zip(first, sizes, strict=True)]


def two_classes(values: FloatArray) -> BoolArray:
    """The upper class of the best two-means split. In one dimension every cut can be tried."""
    ordered = np.sort(values).astype(np.float64)
    if ordered[0] == ordered[-1]:
        return np.zeros(len(values), bool)
    below = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * (len(ordered) - below))
    return values > ordered[np.argmax(between)]
