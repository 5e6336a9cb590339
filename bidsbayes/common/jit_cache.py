"""Where compiled kernels are kept. `jit` loads this with numba."""

import hashlib
import os
import pickle
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import UserProvidedCacheLocator
from numba.core.serialize import dumps

_DAMAGE = (OSError, EOFError, pickle.UnpicklingError, AttributeError, ImportError, IndexError, ValueError, TypeError)


class BakedLocator(UserProvidedCacheLocator):
    """For a cache that is made when an image is built, and only read afterwards."""

    def ensure_cache_path(self) -> None:
        """numba would refuse a folder that it cannot write to."""
        if not Path(self.get_cache_path()).is_dir():
            super().ensure_cache_path()


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class KeyedFiles:
    """One kernel's machine code, in files that are named after all that the code depends on.

    It takes the place of numba's index, whose numbered files can be another processor's when two jobs compile at once,
    or an earlier release's when the disk was full.
    """

    def __init__(self, folder: Path, name: str, source: str) -> None:
        """`source` is a digest of the kernel and of those that it calls."""
        self._folder = folder
        self._name = name
        self._version = _short(source + numba.__version__)

    def _path(self, key: object) -> Path:
        """numba's `key` holds the arguments' types, and the processor with its features."""
        return self._folder / f"{self._name}.{self._version}.{_short(repr(key))}.nbc"

    def load(self, key: object) -> Any:
        with suppress(*_DAMAGE):
            stored_key, code = pickle.loads(self._path(key).read_bytes())
            if stored_key == key:
                return code
        return None

    def save(self, key: object, code: Any) -> None:
        path = self._path(key)
        part = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
        try:
            part.write_bytes(dumps((key, code)))
            part.replace(path)
        finally:
            part.unlink(missing_ok=True)
        self._remove_other_versions()

    def _remove_other_versions(self) -> None:
        for name in os.listdir(self._folder):  # noqa: PTH208  (a kernel's name may hold a glob's brackets)
            if name.startswith(f"{self._name}.") and name.endswith(".nbc") and self._version not in name:
                (self._folder / name).unlink(missing_ok=True)

    def flush(self) -> None:
        """numba's way to empty an index, of which there is none."""
