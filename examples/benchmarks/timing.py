"""A way of timing that suits a busy machine, and printing what it finds."""

import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import odl
from problems import QUICK, random_element

Job = Callable[[], object]


def one_turn(job: Job) -> float:
    """Return the median time of a job over a fifth of a second."""
    clock = [time.perf_counter()]
    while len(clock) < 2 or (not QUICK and clock[-1] < clock[0] + 0.2):
        job()
        clock.append(time.perf_counter())
    return float(np.median(np.diff(clock)))


def race(jobs: dict[Any, Job], rounds: int = 5) -> dict[Any, float]:
    """Return each job's median time. Jobs take turns, so that a busy spell hits them alike.

    The best time would favour short jobs, which can slip into a quiet moment.
    """
    turns = [[one_turn(job) for job in jobs.values()] for _ in range(1 if QUICK else rounds)]
    return dict(zip(jobs, np.median(turns, axis=0).tolist(), strict=True))


def rate(A: odl.Operator, seconds: float) -> float:
    """Return the billions of pixel-views per second of forward plus adjoint."""
    return 2 * A.domain.size * A.range.shape[0] / seconds / 1e9


def peak_memory(job: Job) -> int:
    """Return the most bytes that a job allocates at a time."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def working_memory(A: odl.Operator) -> float:
    """Return the peak memory beyond input and output, over the size of both."""
    x, y = random_element(A.domain), A.range.zero()
    return peak_memory(lambda: A.adjoint(A(x, out=y), out=x)) / (x.data.nbytes + y.data.nbytes)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table in Markdown."""
    print(f"\n### {title}\n")
    for row in chain([head, ["---"] * len(head)], rows):
        print("| " + " | ".join(row) + " |", flush=True)
