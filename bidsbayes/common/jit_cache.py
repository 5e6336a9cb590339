"""A cache of kernels that is made when an image is built, and only read afterwards. `jit` loads this with numba."""

import hashlib
from pathlib import Path

from numba.core.caching import UserProvidedCacheLocator


class BakedLocator(UserProvidedCacheLocator):
    def ensure_cache_path(self) -> None:
        """numba would refuse a folder that it cannot write to."""
        if not Path(self.get_cache_path()).is_dir():
            super().ensure_cache_path()

    def get_source_stamp(self) -> bytes:
        """Image formats do not keep files' times exactly."""
        return hashlib.sha256(Path(self._py_file).read_bytes()).digest()
