"""Threads. Work is cut into pieces of a fixed size, so results do not depend on how many threads there are."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_limit: list[int] = []
_worker = threading.local()


def _cgroup_quotas(root: Path, membership: Path) -> Iterator[float]:
    """The CPU quota of this process's control group and of each one above it, in versions 1 and 2."""
    groups = [Path()]
    with suppress(OSError):
        groups += [Path(line.split(":", 2)[-1].lstrip("/")) for line in membership.read_text().splitlines()]
    for group in {folder for path in groups for folder in (path, *path.parents)}:
        legacy = [root / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([root / group / "cpu.max"], legacy):
            with suppress(OSError, ValueError):  # no such file, or a quota of "max"
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield quota / period


@cache
def usable_cpus(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The CPUs that this process may use, which on a cluster are fewer than the node has."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min([allowed, *_cgroup_quotas(cgroups, membership)])))


def thread_count() -> int:
    """How many threads `each` uses."""
    return _limit[-1] if _limit else usable_cpus()


@cache
def _blas() -> Any:
    import numpy  # noqa: F401  (loads the library that is to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Use this many threads within a block. BLAS gets one within each, so that the two do not multiply."""
    _limit.append(count or usable_cpus())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limit.pop()


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Apply a function to each item on threads, and give the results in order."""
    pieces = list(items)
    if getattr(_worker, "busy", False):
        return [function(piece) for piece in pieces]
    count = min(thread_count(), len(pieces))
    with _blas().limit(limits=1):
        if count <= 1:
            return [function(piece) for piece in pieces]
        pool = ThreadPoolExecutor(count, initializer=lambda: setattr(_worker, "busy", True))
        try:
            return list(pool.map(function, pieces))
        finally:
            pool.shutdown(cancel_futures=True)


def spans(length: int, size: int) -> list[slice]:
    """Cut a range into consecutive pieces."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def meanwhile(main: Callable[[], Value], side: Callable[[], object]) -> Value:
    """Run `main`, with `side` on a spare thread if there is one. `side` only saves time, and may be left out."""
    if thread_count() < 2:
        return main()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(side)
        return main()
