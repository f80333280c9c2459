"""What surrounds the kernels: calls, construction, compilation and start-up."""

import os
import subprocess
import sys
import tempfile

from problems import QUICK, both_ways, plane
from timing import duration, race, table

import odl_pixeldriven as pd

FIRST_CALLS = """
import sys, time, odl
from odl.applications import tomo
start = time.perf_counter()
import odl_pixeldriven as pd
ndim = int(sys.argv[1])
space = odl.uniform_discr([-1] * ndim, [1] * ndim, [32] * ndim, dtype="float32")
A = pd.PixelDrivenRayTransform(space, tomo.cone_beam_geometry(space, 4, 4, 30), pixel="auto")
A.adjoint(A(space.one()))
print(time.perf_counter() - start)
"""


def first_calls(ndim: int, cache: str) -> str:
    command, env = (
        [sys.executable, "-c", FIRST_CALLS, str(ndim)],
        os.environ | {"NUMBA_CACHE_DIR": cache},
    )
    return duration(float(subprocess.check_output(command, env=env)))


def overheads() -> None:
    tiny, many = plane("fan", 32, 1, 48), plane("fan", 32, 10000, 48)
    t = race(
        {
            "call": both_ways(tiny),
            "build": lambda: pd.PixelDrivenFanbeam(many.domain, many.geometry),
        }
    )
    rows = [
        ["forward plus adjoint at 32², one view", duration(t["call"])],
        ["building a fan with 10,000 views", duration(t["build"])],
    ]
    for ndim, name in () if QUICK else ((2, "fan"), (3, "cone")):
        with tempfile.TemporaryDirectory() as cache:
            rows.append(
                [f"import and first calls of a {name}, compiling", first_calls(ndim, cache)]
            )
            rows.append(
                ["the same in a later process, beyond `import odl`", first_calls(ndim, cache)]
            )
    table("Overheads", ["", "time"], rows)
