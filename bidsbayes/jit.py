"""The one place that knows numba: its options, its cache, and when it is imported."""

import functools
import importlib
import threading
from collections.abc import Callable
from pathlib import Path
from types import CodeType
from typing import Any

# Reordering sums lets loops vectorise. The flags that assume no NaN or infinity stay off.
_FASTMATH = {"reassoc", "contract", "arcp"}
_lock = threading.RLock()
_spare_cache: list[Path] = []


def offer_cache(folder: Path | None) -> None:
    """Name a folder for compiled kernels, for when neither the package's nor the user's can be written."""
    _spare_cache[:] = [folder] if folder else []


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    numba: Any = importlib.import_module("numba")

    options: dict[str, Any] = {"nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
    for folder in [numba.config.CACHE_DIR, *map(str, _spare_cache)]:
        numba.config.CACHE_DIR = folder
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # numba's way to say that no cache folder is writable
            continue
    return numba.njit(**options)(function)


def _global_names(code: CodeType) -> list[str]:
    inner = [name for constant in code.co_consts if isinstance(constant, CodeType) for name in _global_names(constant)]
    return [*code.co_names, *inner]


class kernel:
    """Compile a function with numba when it is first called.

    Kernels release the GIL and work on one block of voxels; `parallel.each` runs the blocks on threads. A kernel may
    call others. numba's cache misses a change to one in another file, so delete ``__pycache__`` after making one.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._compiled: Callable[..., Any] | None = None

    def _load(self) -> Callable[..., Any]:
        with _lock:
            if self._compiled is None:
                scope = self._function.__globals__
                for name in _global_names(self._function.__code__):
                    if isinstance(scope.get(name), kernel):
                        scope[name] = scope[name]._load()
                self._compiled = _compile(self._function)
            return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled or self._load())(*arguments)


def start_compiler() -> None:
    """Pay numba's start-up now, for callers that would otherwise wait for a file."""
    _nothing()


@kernel
def _nothing() -> int:
    return 0
