"""Cuts a run into blocks of voxels that share a design and fit in the processor's cache."""

import itertools
from dataclasses import dataclass

import numpy as np

from bidsbayes.common.arrays import FloatArray, IntArray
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
    designs = np.asarray(design, np.float64)
    designs = designs[None] if designs.ndim == 2 else designs
    if bold.ndim != 2 or designs.ndim != 3 or len(bold) != designs.shape[1]:
        raise ValueError(
            f"expected (volumes, voxels) data and a (volumes, columns) design: {bold.shape}, {design.shape}"
        )
    if groups is None and len(designs) > 1:
        raise ValueError("several designs need `groups`, the design of each voxel")
    return designs, np.zeros(bold.shape[1], np.intp) if groups is None else groups


def blocks_of(groups: IntArray) -> list[Block]:
    """All voxels, group by group."""
    blocks = []
    for group in np.flatnonzero(np.bincount(groups)):
        members = np.flatnonzero(groups == group)
        for span in spans(len(members), BLOCK):
            first, last = members[span][[0, -1]]
            unbroken = last - first + 1 == span.stop - span.start
            blocks.append(Block(int(group), slice(first, last + 1) if unbroken else members[span]))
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
