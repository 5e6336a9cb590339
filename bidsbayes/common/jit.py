"""How numba is used: its options, its cache, and when it is imported."""

import functools
import hashlib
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
_sources: dict[int, str] = {}  # each loaded kernel's digest, by the id of its compiled form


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


def _compile(
    function: Callable[..., Any], fastmath: set[str], counts_references: bool, source: str
) -> Callable[..., Any]:
    numba = _import_numba()
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    if not counts_references:
        options.update(_nrt=False, forceinline=True)
    for folder in [numba.config.CACHE_DIR, *map(str, _spare_cache)]:
        numba.config.CACHE_DIR = folder
        with suppress(RuntimeError):  # numba's way to say that no cache folder is writable
            return _with_keyed_cache(numba.njit(cache=True, **options)(function), source)
    return numba.njit(**options)(function)


def _with_keyed_cache(compiled: Any, source: str) -> Any:
    """A cache on a full or read-only disk is no reason to stop."""
    cache = getattr(compiled, "_cache", None)
    if not hasattr(cache, "_cache_file"):  # as when numba is told not to compile
        return compiled
    assert cache is not None
    function = compiled.py_func
    name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}-{sys.implementation.cache_tag}"
    keyed_files = importlib.import_module("bidsbayes.common.jit_cache").KeyedFiles
    cache._cache_file = keyed_files(Path(cache.cache_path), name, source)
    save_or_raise = cache.save_overload

    def save(*arguments: Any) -> None:
        with suppress(OSError):
            save_or_raise(*arguments)

    cache.save_overload = save
    return compiled


def _global_names(code: CodeType) -> list[str]:
    """The names that a function's code looks up, with those of the functions within it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _global_names(constant)
    return names


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # as for a notebook's cell, which is then never taken for an earlier one
        return os.urandom(16).hex()


def _as_compiled_in(value: object) -> str:
    """What a kernel's code takes over of a global that it names: another kernel, a constant, or a tuple's fields."""
    if id(value) in _sources:
        return _sources[id(value)]
    if isinstance(value, int | float | str | tuple):
        return repr(value)
    if hasattr(value, "dtype") and hasattr(value, "tolist") and not isinstance(value, type):
        return repr(value.tolist())
    return repr(getattr(value, "_fields", None))


def _source_digest(function: Callable[..., Any]) -> str:
    """Of all the source that a kernel is built from, in whichever files. The kernels that it calls are loaded."""
    files = [_file_digest(path) for path in (__file__, function.__code__.co_filename)]
    named = [_as_compiled_in(function.__globals__.get(name)) for name in _global_names(function.__code__)]
    return hashlib.sha256(repr([files, named]).encode()).hexdigest()


class kernel:
    """Compile a function with numba when it is first called.

    Kernels release the GIL and work on one block of voxels; `parallel.each` runs the blocks on threads. A kernel may
    call others, and is compiled again when any of them changes.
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
                source = _source_digest(self._function)
                self._compiled = _compile(self._function, self._fastmath, self._counts_references, source)
                _sources[id(self._compiled)] = source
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
        lanes = importlib.import_module("bidsbayes.common.lanes")
        function = getattr(lanes, self._name)
        _sources[id(function)] = _file_digest(str(lanes.__file__))
        return function


def start_compiler() -> None:
    """Pay numba's start-up now, for callers that would otherwise wait for a file."""
    _nothing()


@kernel
def _nothing() -> int:
    return 0
