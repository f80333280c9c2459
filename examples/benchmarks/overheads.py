"""What surrounds the kernels: calls, construction, compilation, start-up, growth."""

import os
import subprocess
import sys
import tempfile

from common import (
    QUICK,
    both_ways,
    image,
    race,
    random_element,
    scan,
    shared,
    table,
    work,
    working_memory,
)

import odl_pixeldriven as pd

FIRST_CALLS = """
import time, odl
start = time.perf_counter()
import odl_pixeldriven as pd
space = odl.uniform_discr([-1, -1], [1, 1], (64, 64), dtype="float32")
A = pd.PixelDrivenFanbeam.from_paper(space, 4, 8, 60, 64)
A.adjoint(A(space.one()))
print(time.perf_counter() - start)
"""


def first_calls(**env: str) -> str:
    printed = subprocess.check_output([sys.executable, "-c", FIRST_CALLS], env=os.environ | env)
    return f"{float(printed):.2f} s"


def overheads() -> None:
    tiny = pd.PixelDrivenRayTransform(shared.square(32), scan("fan", 1, 48))
    x, y, many = random_element(tiny.domain), random_element(tiny.range), scan("fan", 10000)
    t = race(
        {
            "A": lambda: tiny(x),
            "A*": lambda: tiny.adjoint(y),
            "build": lambda: pd.PixelDrivenFanbeam(x.space, many),
        }
    )
    rows = [
        [
            "forward, adjoint at 32², one view",
            f"{t['A'] * 1e6:.0f} µs, {t['A*'] * 1e6:.0f} µs",
        ],
        ["building an operator with 10,000 views", f"{t['build'] * 1e3:.1f} ms"],
    ]
    if not QUICK:
        with tempfile.TemporaryDirectory() as cache:
            rows.append(
                [
                    "import, first forward and first adjoint: compiling",
                    first_calls(NUMBA_CACHE_DIR=cache),
                ]
            )
            rows.append(
                [
                    "the same in a later process, beyond `import odl`",
                    first_calls(NUMBA_CACHE_DIR=cache),
                ]
            )
    table("Overheads, fan beam", ["", "time"], rows)


def growth() -> None:
    rows = []
    for n, views, bins in (
        (512, 360, 768),
        (512, 3600, 768),
        (1620, 360, 2430),
        (5120, 360, 7680),
        (2048, 8, 3072),
    ):
        A = pd.PixelDrivenRayTransform(image(n), scan("parallel", views, bins))
        rate = work(A) / race({0: both_ways(A)}, 3)[0]
        rows.append(
            [
                f"{A.domain.shape[0]}², {A.range.shape[0]:,} views",
                f"{rate:.1f}",
                f"{working_memory(A):.2f}",
            ]
        )
    table(
        "Growth, parallel beam",
        ["", "G pixel-views per second", "working memory over image plus sinogram"],
        rows,
    )
