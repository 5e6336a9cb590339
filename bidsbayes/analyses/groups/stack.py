"""All participants' maps, kept on the disk and read back in slabs of voxels, so that memory does not grow with them."""

import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bidsbayes.analyses.groups.cohort import GroupData, Member
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import progress_bar
from bidsbayes.inputs.images import read_header
from bidsbayes.inputs.masks import read_mask
from bidsbayes.outputs.atomic import writing
from bidsbayes.parallel import Value, each, spans, thread_count
from bidsbayes.space.volume import Grid, Voxels

_PAGE = 512  # voxels of the grid


def common_grid(paths: Sequence[Path]) -> Grid:
    """The grid that all files share. The one that differs from most is refused."""
    grids = [header.grid for header in each(read_header, paths)]
    usual = max(range(min(len(grids), 5)), key=lambda index: sum(map(grids[index].matches, grids[:25])))
    for path, grid in zip(paths, grids, strict=True):
        if not grid.matches(grids[usual]):
            how = (
                "in its affine" if grid.shape == grids[usual].shape else f"({grid.shape} against {grids[usual].shape})"
            )
            raise DataError(
                f"{path} is on another grid than {paths[usual]} {how}. Bring all maps to one space and resolution."
            )
    return grids[usual]


class Stack:
    """`read` gives a participant's voxels with data, as offsets into the grid, and their (voxels, layers) values."""

    def __init__(
        self,
        data: GroupData,
        members: Sequence[Member],
        grid: Grid,
        layers: int,
        read: Callable[[Member], tuple[IntArray, FloatArray]],
    ) -> None:
        self._layers, self._slabs_mb = layers, min(96, data.memory.spare_mb / 3)
        self._record = np.dtype([("voxel", np.int32), ("values", np.float32, (layers,))])
        count, lock, edges = np.zeros(grid.size, np.int32), threading.Lock(), np.arange(0, grid.size + _PAGE, _PAGE)
        self._file = data.memory.scratch_file()

        def store(member: Member) -> IntArray:
            voxels, values = read(member)
            if not len(voxels):
                raise DataError(
                    f"{member.files[0].path} holds no data. Analyse sub-{member.subject} again, or leave it "
                    "out with --participant-label."
                )
            records = np.empty(len(voxels), self._record)
            records["voxel"], records["values"] = voxels, values
            with lock, writing(data.memory.scratch):
                count[voxels] += 1
                start = self._file.tell()
                self._file.write(records.tobytes())
                self._file.flush()
            advance()
            return start + np.searchsorted(voxels, edges) * self._record.itemsize

        with progress_bar("Reading", len(members)) as advance:
            self._offsets = each(store, members)
        least = max(2, int(np.ceil(data.request.settings.group.min_coverage * len(members) - 1e-9)))
        if data.mask:
            count *= read_mask(data.mask, grid).ravel(order="F")
        if not np.any(count >= least):
            raise DataError(
                f"No voxel has data from {least} participants, as in {members[0].files[0].path}. Check their "
                "alignment, or lower group.min_coverage."
            )
        self.voxels = Voxels(grid, (count >= least).reshape(grid.shape, order="F"))
        self.count = count[self.voxels.flat]

    def __enter__(self) -> "Stack":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def values(self, chosen: IntArray | slice) -> FloatArray:
        """(layers, participants, voxels) for some of `voxels`, in rising order, with NaN where data are missing."""
        flat = self.voxels.flat[chosen]
        first, last = flat[0] // _PAGE, flat[-1] // _PAGE + 1
        place = np.full((last - first) * _PAGE, len(flat))
        place[flat - first * _PAGE] = np.arange(len(flat))
        out = np.full((self._layers, len(self._offsets), len(flat) + 1), np.nan, np.float32)
        for row, offsets in enumerate(self._offsets):
            records = np.frombuffer(
                os.pread(self._file.fileno(), offsets[last] - offsets[first], offsets[first]), self._record
            )
            columns = place.take(records["voxel"] - first * _PAGE)
            for layer in range(self._layers):
                out[layer, row, columns] = records["values"][:, layer]
        return out[..., :-1]

    def sample(self, size: int = 2000) -> FloatArray:
        return self.values(np.arange(0, len(self.voxels), -(-len(self.voxels) // size)))

    def each_slab(self, function: Callable[[FloatArray], Value]) -> list[Value]:
        """Apply a function to the `values` of consecutive slabs."""
        size = self._slabs_mb * 2**20 / thread_count() / (4 * self._layers * len(self._offsets))
        return each(
            lambda span: function(self.values(span)),
            spans(len(self.voxels), int(np.clip(size // _PAGE, 1, 16)) * _PAGE),
        )
