"""The benchmark's problems, and a way of timing that suits a busy machine."""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import odl
from odl.applications import tomo

import odl_pixeldriven as pd

sys.path.insert(0, str(Path(__file__).parent.parent))
import shared

warnings.simplefilter("ignore", pd.ResolutionWarning)
warnings.filterwarnings("ignore", "The 'astra_cpu' backend may be too slow")

QUICK = "--quick" in sys.argv
part = odl.uniform_partition
Job = Callable[[], object]


def sized(n: int) -> int:
    """Shrink a size for --quick."""
    return max(n // 16, 4) if QUICK else n


def image(n: int = 512, dtype: str = "float32") -> odl.DiscretizedSpace:
    return shared.square(sized(n), dtype)


def scan(beam: str, views: int = 360, bins: int = 768, *, uneven: bool = False) -> Any:
    """Return the parallel, fan or curved geometry; with `uneven`, off centre and jittered."""
    turn, half = {"parallel": (np.pi, 1.5), "fan": (2 * np.pi, 3.2), "curved": (2 * np.pi, 0.4)}[
        beam
    ]
    angles, detector = part(0, turn, sized(views)), part(-half, half, sized(bins))
    if uneven:
        jitter = np.random.default_rng(0).uniform(-0.4, 0.4, angles.size) * angles.cell_sides
        angles = odl.nonuniform_partition(angles.coord_vectors[0] + jitter, min_pt=0, max_pt=turn)
        detector = part(-0.7 * half, 1.3 * half, sized(bins))
    if beam == "parallel":
        return tomo.Parallel2dGeometry(angles, detector)
    return tomo.FanBeamGeometry(angles, detector, 4, 4, 8 if beam == "curved" else None)


def random_element(space: odl.DiscretizedSpace) -> Any:
    return space.element(np.random.default_rng(0).random(space.shape, space.dtype))


def both_ways(A: odl.Operator) -> Job:
    """Return the job that the benchmark is about: forward plus adjoint, through ODL."""
    x = random_element(A.domain)
    return lambda: A.adjoint(A(x))


def work(A: pd.PixelDrivenRayTransform) -> float:
    """Return the pixel-views of that job, in billions."""
    return 2 * A.domain.size * A.range.shape[0] / 1e9


def race(jobs: dict[Any, Job], rounds: int = 7) -> dict[Any, float]:
    """Return each job's median time. Jobs take turns, so that a busy spell hits them alike.

    The best time would favour short jobs, which can slip into a quiet moment.
    """
    medians: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(1 if QUICK else rounds):
        for name, job in jobs.items():
            clock = [time.perf_counter()]
            while len(clock) < 2 or (not QUICK and clock[-1] < clock[0] + 0.2):
                job()
                clock.append(time.perf_counter())
            medians[name].append(np.median(np.diff(clock)))
    return {name: float(np.median(times)) for name, times in medians.items()}


def working_memory(A: odl.Operator) -> float:
    """Return the peak memory beyond input and output, over the size of both."""
    x, y = random_element(A.domain), A.range.zero()
    tracemalloc.start()
    A.adjoint(A(x, out=y), out=x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / (x.data.nbytes + y.data.nbytes)


def table(title: str, head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table in Markdown."""
    print(f"\n### {title}\n")
    for row in head, ["---"] * len(head), *rows:
        print("| " + " | ".join(row) + " |", flush=True)
