"""All participants' maps, kept on the disk and read back in slabs of voxels, so that memory does not grow with them."""

import os
import threading
from collections.abc import Callable, Sequence

import numpy as np

from bidsbayes.analyses.groups.cohort import GroupData, Member
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import progress_bar
from bidsbayes.inputs.maps import read_mask_onto
from bidsbayes.outputs.atomic import writing
from bidsbayes.parallel import Value, each, spans, thread_count
from bidsbayes.space.domain import Domain

Reader = Callable[[Member], tuple[IntArray, FloatArray]]

_PAGE = 512  # consecutive ids, the least that is read back
_MOST_PAGES = 16  # in a slab
_MOST_MB = 96  # in the slabs of all threads


class Stack:
    """The maps of `members` on the places of `space` that enough of them have.

    `read` gives the ids of a participant's places with data, in rising order, and their (places, layers) values.
    """

    domain: Domain
    count: IntArray  # (voxels,) participants with data

    def __init__(self, data: GroupData, members: Sequence[Member], space: Domain, layers: int, read: Reader) -> None:
        self._layers = layers
        self._lock = threading.Lock()  # on the position in the file
        self._memory = data.memory
        self._slabs_mb = min(_MOST_MB, data.memory.spare_mb / 3)
        self._record = np.dtype([("id", np.int32), ("values", np.float32, (layers,))])
        self._file = data.memory.scratch_file()
        count = np.zeros(space.capacity, np.int32)
        self._page_starts = self._store(members, read, count)
        self.domain = _covered(space, count, members, data)
        self.count = count[self.domain.ids]

    def __enter__(self) -> "Stack":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _store(self, members: Sequence[Member], read: Reader, count: IntArray) -> list[IntArray]:
        """Write each participant's records and add them to `count`. Gives where in the file their pages start."""
        page_edges = np.arange(0, len(count) + _PAGE, _PAGE)

        def store(member: Member) -> IntArray:
            ids, values = read(member)
            if not len(ids):
                raise DataError(
                    f"{member.files[0].path} holds no data. Analyse sub-{member.subject} again, or leave it "
                    "out with --participant-label."
                )
            records = np.empty(len(ids), self._record)
            records["id"] = ids
            records["values"] = values
            with self._lock, writing(self._memory.scratch):
                count[ids] += 1
                start = self._file.tell()
                self._file.write(records.tobytes())
                self._file.flush()
            advance()
            return start + np.searchsorted(ids, page_edges) * self._record.itemsize

        with progress_bar("Reading", len(members)) as advance:
            return each(store, members)

    def _read(self, start: int, end: int) -> bytes:
        if hasattr(os, "pread"):  # which needs no lock, and which Windows lacks
            return os.pread(self._file.fileno(), end - start, start)
        with self._lock:
            self._file.seek(start)
            return self._file.read(end - start)

    def values(self, chosen: IntArray | slice) -> FloatArray:
        """(layers, participants, voxels) for some of `domain`, in rising order, with NaN where data are missing."""
        ids = self.domain.ids[chosen]
        first_page = ids[0] // _PAGE
        end_page = ids[-1] // _PAGE + 1
        first_id = first_page * _PAGE
        # The pages' other places all go to one spare column, which is quicker than to pick the chosen ones.
        column_of = np.full((end_page - first_page) * _PAGE, len(ids))
        column_of[ids - first_id] = np.arange(len(ids))
        values = np.full((self._layers, len(self._page_starts), len(ids) + 1), np.nan, np.float32)
        for row, starts in enumerate(self._page_starts):
            content = self._read(starts[first_page], starts[end_page])
            records = np.frombuffer(content, self._record)
            columns = column_of.take(records["id"] - first_id)
            for layer in range(self._layers):
                values[layer, row, columns] = records["values"][:, layer]
        return values[..., :-1]

    def sampled(self, size: int) -> IntArray:
        """The positions of at most `size` voxels at even steps."""
        step = int(np.ceil(len(self.domain) / size))
        return np.arange(0, len(self.domain), step)

    def sample(self, size: int = 2000) -> FloatArray:
        """The `values` of the `sampled` voxels."""
        return self.values(self.sampled(size))

    def each_slab(self, function: Callable[[FloatArray], Value]) -> list[Value]:
        """Apply a function to the `values` of consecutive slabs."""
        voxel_bytes = 4 * self._layers * len(self._page_starts)
        affordable = self._slabs_mb * 2**20 / thread_count() / voxel_bytes
        pages = int(np.clip(affordable // _PAGE, 1, _MOST_PAGES))
        return each(lambda span: function(self.values(span)), spans(len(self.domain), pages * _PAGE))


def _covered(space: Domain, count: IntArray, members: Sequence[Member], data: GroupData) -> Domain:
    """The places within --mask where group.min_coverage of the participants have data, and at least two."""
    share = data.settings.group.min_coverage
    least = max(2, int(np.ceil(share * len(members) - 1e-9)))  # a product such as 0.28 * 25 rounds to above 7
    covered = count[space.ids] >= least
    if data.mask:
        covered &= read_mask_onto(data.mask, space)
    if not covered.any():
        raise DataError(
            f"No voxel has data from {least} participants, as in {members[0].files[0].path}. Check their "
            "alignment, or lower group.min_coverage."
        )
    return space.subset(covered)
