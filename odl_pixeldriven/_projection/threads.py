"""Sharing work among threads, for kernels that release the GIL.

How work is cut here never changes a result: each item writes its own part of the output, in a fixed
order.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .pool import POOL

#: Does the items ``start`` to ``stop``.
Work: TypeAlias = Callable[[int, int], None]
#: Is told the number of pixel-views finished since its last call.
Tick: TypeAlias = Callable[[float], None] | None

#: Numbers per call of NumPy, where it needs temporary arrays: they stay in the cache.
CHUNK = 2**16
#: What one complex number costs an FFT. All costs are in pixel-views: one pixel in one view.
FFT_COST = 32
#: Pixel-views per task: enough to outweigh Python, and few enough for a prompt Ctrl-C.
SMALLEST_TASK = 2**19
LARGEST_TASK = 2**26
#: Pixel-views that are done before a second thread has woken up and got the GIL.
SMALLEST_SHARED = 2**21


#: True inside `spread`, whose members have the threads to themselves.
_ALONE = ContextVar("alone", default=False)


def default_threads() -> int:
    """Return the cores that this process may use, within its quota and the usual variables."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _quota() or cores or 1]
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        value = os.environ.get(name, "").partition(",")[0].strip()  # OpenMP's may be a list
        limits += [max(int(value), 1)] if value.isdecimal() else []
    return min(limits)


@cache
def _quota(
    groups: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")
) -> int | None:
    """Return the cores, rounded up, that our control group and those above it may keep busy."""
    paths = [Path("/")]
    with suppress(OSError):
        paths += [Path(line.split(":", 2)[-1]) for line in own.read_text().splitlines()]
    folders = {str(folder).lstrip("/") for path in paths for folder in (path, *path.parents)}
    found = []
    for folder in folders:
        version_1 = [groups / "cpu" / folder / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in [groups / folder / "cpu.max"], version_1:
            with suppress(OSError, ValueError, ZeroDivisionError):  # no quota reads "max" or -1
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                found += [-(-quota // period)] if quota > 0 else []
    return min(found, default=None)


@lru_cache(maxsize=256)
def cut(count: int, cost: float, threads: int, batch: int = 1) -> tuple[tuple[int, int], ...]:
    """Cut `count` items of `cost` pixel-views each into ever shorter tasks.

    Items are quickest a `batch` at a time. The last tasks have a third of that, so that no thread
    waits long for another.
    """
    least = max(int(SMALLEST_TASK / cost), min(-(-batch // 3), count // (2 * threads)), 1)
    # Each task has to win the GIL, so a small job is best cut once, evenly.
    if count < 2 * threads * least or count * cost < 2 * SMALLEST_SHARED:
        least = -(-count // max(min(count // least, threads), 1))
    most = max(int(LARGEST_TASK / cost), least, batch)
    tasks = []
    start = 0
    while start < count:
        share = min(2 * (count - start) // (3 * threads) if threads > 1 else most, most)
        stop = min(start + max(share - share % batch if share > batch else share, least), count)
        if 2 * (count - stop) < least and count - start <= count / threads:
            stop = count  # a crumb is not worth a task
        tasks.append((start, stop))
        start = stop
    return tuple(tasks)


def run(
    make_work: Callable[[], Work],
    count: int,
    cost: float,
    threads: int,
    tick: Tick = None,
    batch: int = 1,
) -> None:
    """Do `count` items on `threads` threads, the caller's among them.

    Each thread calls `make_work` once, so that it can have scratch arrays of its own. `tick`
    is called on the caller's thread. No thread is still at work when this returns or raises.
    """
    threads = 1 if _ALONE.get() or count * cost < SMALLEST_SHARED else threads
    tasks = list(reversed(cut(count, cost, threads, batch)))
    if len(tasks) == 1 and tick is None:
        return make_work()(0, count)
    helpers = min(threads, len(tasks)) - 1
    finished: list[int] = []

    def report() -> None:
        while tick is not None and finished:
            tick(finished.pop() * cost)

    def work_off(between: Callable[[], None] = lambda: None) -> None:
        work = make_work()
        while True:
            try:
                start, stop = tasks.pop()
            except IndexError:
                return
            work(start, stop)
            finished.append(stop - start)
            between()

    jobs = POOL.start(work_off, helpers)
    try:
        work_off(report)
    finally:
        tasks.clear()
        for job in jobs:
            job.end()
    for job in jobs:
        if job.error is not None:
            raise job.error
    report()


def run_plainly(work: Work, count: int, cost: float, threads: int, tick: Tick = None) -> None:
    """Do what `run` does, for work that needs no scratch arrays of its own."""
    run(lambda: work, count, cost, threads, tick)


def in_chunks(
    function: Callable[[slice], None],
    count: int,
    size: int,
    cost: float,
    threads: int,
    tick: Tick = None,
) -> None:
    """Do `count` items of NumPy's work, passing NaN and infinity on in silence.

    The chunks have `size` items whatever the threads, since an FFT's rounding depends on them.
    """

    def work(start: int, stop: int) -> None:
        with np.errstate(all="ignore"):
            for first in range(start * size, stop * size, size):
                function(slice(first, min(first + size, count)))

    chunks = -(-count // size)
    run_plainly(work, chunks, cost * count / chunks, threads, tick)


def by_rows(function: Callable[[slice], Any], array: NDArray, threads: int) -> Any:
    """Do NumPy's work on a few of an array's rows at a time, and add up what that returns."""
    found: list[Any] = [None] * len(array)

    def keep(rows: slice) -> None:
        found[rows.start] = function(rows)

    size = array[0].size
    in_chunks(keep, len(array), max(CHUNK // 2 // size, 1), FFT_COST * size, threads)
    return sum(x for x in found if x is not None)


def spread(
    member: Callable[[int, Tick], None], count: int, cost: float, threads: int, tick: Tick = None
) -> None:
    """Do `count` jobs that could each use all threads. Small ones get one thread each instead."""
    shared = count - count % threads if cost <= LARGEST_TASK and threads > 1 else 0

    def work(start: int, stop: int) -> None:
        token = _ALONE.set(True)
        try:
            for n in range(start, stop):
                member(n, None)
        finally:
            _ALONE.reset(token)

    if shared:
        run_plainly(work, shared, cost, threads, tick)
    for n in range(shared, count):
        member(n, tick)


def unravel(start: int, stop: int, length: int) -> list[tuple[int, slice]]:
    """Return the rows, and the part of each, that a range of items in rows of `length` covers."""
    return [
        (row, slice(max(start - row * length, 0), min(stop - row * length, length)))
        for row in range(start // length, (stop - 1) // length + 1)
    ]


def rescaled(tick: Tick, ratio: float) -> Tick:
    """Return a `tick` that counts `ratio` for every unit of cost."""
    return None if tick is None else lambda amount: tick(amount * ratio)
