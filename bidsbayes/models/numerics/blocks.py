"""Cuts a run into blocks of voxels that share a design and fit in the processor's cache."""

import itertools
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import UsageError
from bidsbayes.models.numerics.checks import check_shape
from bidsbayes.parallel import spans

BLOCK = 512
_SAMPLED_GROUPS = 6


@dataclass(frozen=True)
class Block:
    group: int
    voxels: slice | IntArray

    def of(self, bold: FloatArray) -> FloatArray:
        return bold[:, self.voxels] if isinstance(self.voxels, slice) else bold.take(self.voxels, axis=1)


def as_groups(bold: FloatArray, design: FloatArray, groups: IntArray | None) -> tuple[FloatArray, IntArray]:
    """Check shapes, and give the (groups, volumes, columns) designs with each voxel's group."""
    check_shape("bold", bold, volumes=None, voxels=None)
    volumes, voxels = bold.shape
    designs = np.asarray(design, np.float64)
    if designs.ndim == 3:
        check_shape("design", designs, groups=None, volumes=volumes, columns=None)
    else:
        check_shape("design", designs, volumes=volumes, columns=None)
        designs = designs[None]
    if groups is None:
        if len(designs) > 1:
            raise UsageError("Several designs need `groups`, the index of each voxel's design.")
        return designs, np.zeros(voxels, np.intp)
    groups = np.asarray(groups)
    check_shape("groups", groups, voxels=voxels)
    if groups.dtype.kind not in "iu" or np.any((groups < 0) | (groups >= len(designs))):
        raise UsageError(f"`groups` must hold the index of each voxel's design: integers from 0 to {len(designs) - 1}.")
    return designs, groups


def _as_index(voxels: IntArray) -> slice | IntArray:
    """A slice where sorted voxels are consecutive, since a slice copies nothing."""
    first = voxels[0]
    last = voxels[-1]
    return slice(first, last + 1) if last - first + 1 == len(voxels) else voxels


def blocks_of(groups: IntArray) -> list[Block]:
    """All voxels, group by group."""
    blocks = []
    for group in np.flatnonzero(np.bincount(groups)):
        members = np.flatnonzero(groups == group)
        blocks += [Block(int(group), _as_index(members[span])) for span in spans(len(members), BLOCK)]
    return blocks


def sample_blocks(groups: IntArray, size: int, seed: int) -> list[Block]:
    """A random sample of the voxels. It is drawn from a few groups, because each group's design costs time."""
    rng = np.random.default_rng(seed)
    sizes = np.bincount(groups)
    order = rng.choice(len(sizes), np.count_nonzero(sizes), replace=False, p=sizes / sizes.sum())
    enough = max(_SAMPLED_GROUPS, int(np.searchsorted(np.cumsum(sizes[order]), size)) + 1)
    candidates = np.flatnonzero(np.isin(groups, order[:enough]))
    chosen = np.sort(rng.choice(candidates, min(size, len(candidates)), replace=False))
    return [Block(block.group, chosen[block.voxels]) for block in blocks_of(groups[chosen])]


def batches_of(groups: IntArray, size: int = 16) -> list[list[Block]]:
    """The blocks in lists that each share a group, for work whose set-up is worth sharing."""
    together = [list(blocks) for _, blocks in itertools.groupby(blocks_of(groups), lambda block: block.group)]
    return [blocks[span] for blocks in together for span in spans(len(blocks), size)]
