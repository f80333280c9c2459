"""A thread pool for kernels that release the GIL.

numba's own `parallel=True` dies in a forked child under GNU OpenMP, and its fallback aborts
when two Python threads call at once. How work is cut here never changes a result: each item
writes its own part of the output, in a fixed order.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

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


class _Pool:
    """One executor for all operators, as large as the most threads ever asked for."""

    def __init__(self) -> None:
        self.reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._size = 0
        self._executor: ThreadPoolExecutor | None = None

    def start(self, function: Callable[[], None], count: int) -> list[Future]:
        with self._lock:
            if self._executor is None or count > self._size:
                self._executor = ThreadPoolExecutor(count, "odl_pixeldriven")
                self._size = count
            executor = self._executor
        futures = []
        with suppress(RuntimeError):  # at interpreter exit the caller works alone
            for _ in range(count):
                futures.append(executor.submit(function))
        return futures


_POOL = _Pool()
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


def cut(count: int, cost: float, threads: int, batch: int = 1) -> list[tuple[int, int]]:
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
    return tasks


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
    tasks = cut(count, cost, threads, batch)
    if len(tasks) == 1 and tick is None:
        return make_work()(0, count)
    helpers = min(threads, len(tasks)) - 1
    tasks.reverse()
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

    futures = _POOL.start(work_off, helpers) if helpers > 0 else []
    try:
        work_off(report)
    finally:
        tasks.clear()
        futures = [future for future in futures if not future.cancel()]
        if futures:
            wait(futures)
    for future in futures:
        future.result()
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
