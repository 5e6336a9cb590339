"""How numba is used: its options, its cache, and when it is imported."""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

# Reordering sums lets loops vectorise. The flags that assume no NaN or infinity stay off.
_FASTMATH = {"reassoc", "contract", "arcp"}
BAKED_KERNELS = "BIDSBAYES_KERNELS"  # names the folder of an image's compiled kernels
LANES_WIDTH = 4  # of the vectors in `lanes`
_lock = threading.RLock()
_spare_cache: list[Path] = []


def offer_cache(folder: Path | None) -> None:
    """Name a folder for compiled kernels, for when neither the package's nor the user's can be written."""
    _spare_cache[:] = [folder] if folder else []


def _portable_cpu() -> str:
    """The processor to compile an image's kernels for: numba's cache misses on any but the very one that it names."""
    with suppress(OSError):
        if {"avx2", "bmi2", "f16c", "fma", "movbe"} <= set(Path("/proc/cpuinfo").read_text().split()):
            return "x86-64-v3"
    return "generic"


def _use_baked_kernels(folder: str) -> None:
    """numba reads these variables once, when it is imported."""
    os.environ.setdefault("NUMBA_CPU_NAME", _portable_cpu())
    os.environ.update(
        NUMBA_CPU_FEATURES="",
        NUMBA_CACHE_DIR=folder,
        NUMBA_CACHE_LOCATOR_CLASSES="bidsbayes.common.jit_cache.BakedLocator",
    )


def _import_numba() -> Any:
    baked = os.environ.get(BAKED_KERNELS)
    if baked and "numba" not in sys.modules:
        _use_baked_kernels(baked)
    return importlib.import_module("numba")


def _compile(function: Callable[..., Any], fastmath: set[str], counts_references: bool) -> Callable[..., Any]:
    numba = _import_numba()
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    if not counts_references:
        options.update(_nrt=False, forceinline=True)
    for folder in [numba.config.CACHE_DIR, *map(str, _spare_cache)]:
        numba.config.CACHE_DIR = folder
        with suppress(RuntimeError):  # numba's way to say that no cache folder is writable
            return _with_forgiving_cache(numba.njit(cache=True, **options)(function))
    return numba.njit(**options)(function)


def _with_forgiving_cache(compiled: Any) -> Any:
    """A cache on a full or read-only disk is no reason to stop, and nor is one that names a type since renamed."""
    cache = getattr(compiled, "_cache", None)
    if not cache:
        return compiled
    save_or_raise = cache.save_overload
    load_or_raise = cache.load_overload

    def load(*arguments: Any) -> Any:
        try:
            return load_or_raise(*arguments)
        except (AttributeError, ImportError):
            with suppress(OSError):
                cache.flush()
            return None

    def save(*arguments: Any) -> None:
        with suppress(OSError, AttributeError, ImportError):
            save_or_raise(*arguments)

    cache.load_overload = load
    cache.save_overload = save
    return compiled


def _global_names(code: CodeType) -> list[str]:
    """The names that a function's code looks up, with those of the functions within it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _global_names(constant)
    return names


class kernel:
    """Compile a function with numba when it is first called.

    Kernels release the GIL and work on one block of voxels; `parallel.each` runs the blocks on threads. A kernel may
    call others. numba's cache misses a change to one in another file, so delete ``__pycache__`` after making one.
    """

    _fastmath = _FASTMATH
    _counts_references = True

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._compiled: Callable[..., Any] | None = None

    def _load(self) -> Callable[..., Any]:
        with _lock:
            if self._compiled is None:
                # numba can call only what it has compiled, so the kernels that this one calls are unwrapped first.
                scope = self._function.__globals__
                for name in _global_names(self._function.__code__):
                    if isinstance(scope.get(name), kernel):
                        scope[name] = scope[name]._load()
                self._compiled = _compile(self._function, self._fastmath, self._counts_references)
            return self._compiled

    def __call__(self, *arguments: Any) -> Any:
        compiled = self._compiled or self._load()
        return compiled(*arguments)


class ordered_kernel(kernel):
    """A `kernel` whose arithmetic is done as it is written.

    Where the compiler may reorder, a short loop takes its vector or its scalar form by where its arrays lie in memory.
    The last bits then differ from call to call, and a Markov chain carries them on.
    """

    _fastmath: set[str] = set()  # noqa: RUF012


class inner_kernel(kernel):
    """A `kernel` that makes no array and returns none, for a small step that another calls millions of times.

    It is inlined. numba would else count references to each array in its arguments, which can cost more than the step.
    """

    _counts_references = False


class lanes_function(kernel):
    """Stands for a function of `bidsbayes.common.lanes`, which only kernels may call."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _load(self) -> Callable[..., Any]:
        _import_numba()
        return getattr(importlib.import_module("bidsbayes.common.lanes"), self._name)


def start_compiler() -> None:
    """Pay numba's start-up now, for callers that would otherwise wait for a file."""
    _nothing()


@kernel
def _nothing() -> int:
    return 0
