"""``--mem-mb``: data that do not fit are kept in a scratch file instead."""

import ctypes
import mmap
import os
import sys
import tempfile
import threading
import time
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from bidsbayes.common.arrays import FloatArray
from bidsbayes.common.errors import DataError
from bidsbayes.common.notes import log
from bidsbayes.outputs.atomic import writing

PROCESS_MB = 330  # what the libraries, the blocks in work and the maps take
_LEAST_MB = 50
_POPULATE_WRITE = 23  # advice that changes no value, and that kernels before 5.14 refuse harmlessly
_CLAIMED_AT_ONCE = 2**22  # bytes
_MALLOC_OPTIONS = {  # by glibc's numbers for them
    -1: 2**28,  # M_TRIM_THRESHOLD: the free bytes that are kept
    -3: 2**25,  # M_MMAP_THRESHOLD: the bytes from which an array gets new pages
    -8: 1,  # M_ARENA_MAX: what one thread frees serves the others
}


def _release_pages(reference: "weakref.ref[mmap.mmap]") -> None:
    """Keep handing a mapping's pages back to the file cache, for schedulers that count them against the job."""
    while (mapping := reference()) is not None:
        mapping.madvise(mmap.MADV_DONTNEED)
        del mapping
        time.sleep(0.005)


def reuse_freed_memory() -> None:
    """glibc would hand each map's memory back to the system, and wait for it again page by page."""
    if sys.platform == "linux" and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, value in _MALLOC_OPTIONS.items():
            set_option(option, value)


def claim_pages(values: FloatArray) -> None:
    """Have Linux back a new array with memory now, which the thread that fills it would else wait for page by page."""
    if sys.platform != "linux" or not values.flags.owndata:
        return
    advise = ctypes.CDLL(None).madvise
    end = values.ctypes.data + values.nbytes
    for start in range(values.ctypes.data // mmap.PAGESIZE * mmap.PAGESIZE, end, _CLAIMED_AT_ONCE):
        advise(ctypes.c_void_p(start), ctypes.c_size_t(min(_CLAIMED_AT_ONCE, end - start)), _POPULATE_WRITE)


@dataclass(frozen=True)
class Memory:
    limit_mb: int | None
    scratch: Path

    @property
    def spare_mb(self) -> float:
        return np.inf if self.limit_mb is None else max(self.limit_mb - PROCESS_MB, _LEAST_MB)

    def scratch_file(self) -> IO[bytes]:
        """An open file that vanishes when it is closed."""
        with writing(self.scratch):
            self.scratch.mkdir(parents=True, exist_ok=True)
            return tempfile.TemporaryFile(dir=self.scratch, suffix=".part")

    def allocate(self, shape: tuple[int, int], copies: float, image: Path) -> FloatArray:
        """A float32 array for a run's data, of which the analyses will make that many copies in memory."""
        size = 4 * shape[0] * shape[1]
        if size * (1 + copies) <= self.spare_mb * 2**20:
            return np.empty(shape, np.float32)
        if size * copies > self.spare_mb * 2**20:
            needed = PROCESS_MB + size * copies / 2**20
            raise DataError(
                f"These analyses of {image} need about {needed:.0f} MB, past --mem-mb. Raise it, or use a "
                "smaller --mask."
            )
        log.info("The data do not fit --mem-mb, and are kept in a scratch file in %s.", self.scratch)
        with writing(self.scratch), self.scratch_file() as file:
            # Space is claimed now, because a full disk would kill the process when a page is first written.
            for start in range(0, size, 2**22):
                file.write(bytes(min(2**22, size - start)))
            file.flush()
            mapping = mmap.mmap(file.fileno(), size)
        if os.name == "posix":
            threading.Thread(target=_release_pages, args=[weakref.ref(mapping)], daemon=True).start()
        return np.frombuffer(mapping, np.float32).reshape(shape)
