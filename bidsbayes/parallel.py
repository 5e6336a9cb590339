"""Threads. Work is cut into pieces of a fixed size, so results do not depend on how many threads there are."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from contextvars import copy_context
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from bidsbayes.common.errors import UsageError

Item = TypeVar("Item")
Value = TypeVar("Value")

_limit: list[int] = []  # the counts of the `threads` blocks that are open
_worker = threading.local()


class _Shares(NamedTuple):
    """Of the threads, while tasks may run in the `background`."""

    of_all: threading.Semaphore
    of_background: threading.Semaphore  # all but the one that starts the tasks


_shares: list[_Shares] = []


def _control_groups(membership: Path) -> set[Path]:
    """This process's control groups and each one above them, from lines such as ``4:cpu:/slurm/job``."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update([group, *group.parents])
    return groups


def _quota(*files: Path) -> float:
    """The CPUs allowed by a quota and a period, which stand in one file or in two."""
    try:
        quota, period = map(int, " ".join(file.read_text() for file in files).split())
    except (OSError, ValueError):  # no such file, or a quota of "max"
        return math.inf
    return quota / period if quota > 0 else math.inf


def _cgroup_quotas(root: Path, membership: Path) -> Iterator[float]:
    """The CPU quota of each control group, in version 2 and in version 1."""
    for group in _control_groups(membership):
        yield _quota(root / group / "cpu.max")
        legacy = root / "cpu" / group
        yield _quota(legacy / "cpu.cfs_quota_us", legacy / "cpu.cfs_period_us")


def _assigned_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def usable_cpus(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The CPUs that this process may use, which on a cluster are fewer than the node has."""
    allowed = min(_assigned_cpus(), *_cgroup_quotas(cgroups, membership))
    return max(1, math.ceil(allowed))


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
    """Use this many threads within a block. BLAS gets one within each, so that the two do not multiply.

    Parameters
    ----------
    count : int or None
        None, or 0, stands for all the CPUs that this process may use. Results do not depend on it.

    Returns
    -------
    context manager
        The earlier count holds again when its block ends.
    """
    if count is not None and (not isinstance(count, Integral) or count < 0):
        raise UsageError(f"The number of threads must be a positive whole number or None, not {count!r}.")
    _limit.append(count or usable_cpus())
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _limit.pop()


def _mark_busy() -> None:
    _worker.busy = True


def _in_slot(function: Callable[[Item], Value], item: Item) -> Value:
    with _shares[-1].of_all if _shares else nullcontext():
        return function(item)


def each(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Apply a function to each item on threads, and give the results in order."""
    pieces = list(items)
    if getattr(_worker, "busy", False):  # within another `each`, whose threads are all in use
        return [function(piece) for piece in pieces]
    count = min(thread_count(), len(pieces))
    with _blas().limit(limits=1):
        if count <= 1:
            return [function(piece) for piece in pieces]
        pool = ThreadPoolExecutor(count, initializer=_mark_busy)
        try:
            context = copy_context()  # so that notes which the caller holds back are held in its workers too
            return list(pool.map(lambda piece: context.copy().run(_in_slot, function, piece), pieces))
        finally:
            pool.shutdown(cancel_futures=True)


def spans(length: int, size: int) -> list[slice]:
    """Cut a range into consecutive pieces."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


@contextmanager
def spare_thread() -> Iterator[Callable[[Callable[[], object]], object]]:
    """Gives a function that takes tasks which only save time. Without a thread to spare, they are left out."""
    if thread_count() < 2:
        yield lambda _: None
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit


@contextmanager
def sharing_threads() -> Iterator[None]:
    """Within a block, `each` gives up one of its threads for as long as a task runs in the `background`."""
    count = thread_count()
    _shares.append(_Shares(threading.Semaphore(count), threading.Semaphore(max(count - 1, 1))))
    try:
        yield
    finally:
        _shares.pop()


def background(task: Callable[[], Value]) -> "Future[Value]":
    """Start a task on one thread, as soon as one is spare. The process does not wait for it when it is stopped."""
    future: Future[Value] = Future()
    turn = _shares[-1].of_background if _shares else nullcontext()

    def run() -> None:
        _mark_busy()
        try:
            with turn:
                value = _in_slot(lambda _: task(), None)
            future.set_result(value)
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
