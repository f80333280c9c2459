"""Short ways to build test problems."""

import io
import os
import runpy
import subprocess
import sys
import textwrap
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import odl
import pytest

from odl_pixeldriven._compat import as_numpy, element_of, tomo
from odl_pixeldriven._projection.kernels.simd.cpu import available_paths

ROOT = Path(__file__).parent.parent
SCANS = ROOT.parent / "shared" / "scans"
PATHS = available_paths()
OLD_ODL = odl.__version__.startswith("0.")
TOLERANCE = {"float32": 1e-5, "float64": 1e-12, "complex64": 1e-5, "complex128": 1e-12}

needs_scans = pytest.mark.skipif(not SCANS.is_dir(), reason="../shared/scans is not there")

part = odl.uniform_partition


def square(n=32, dtype="float64", **kwargs):
    return odl.uniform_discr([-1, -1], [1, 1], (n, n), dtype=dtype, **kwargs)


def cube(n=16, dtype="float64"):
    return odl.uniform_discr([-1] * 3, [1] * 3, np.broadcast_to(n, 3), dtype=dtype)


def parallel(views=12, bins=40, **kwargs):
    return tomo.Parallel2dGeometry(part(0, np.pi, views), part(-1.5, 1.5, bins), **kwargs)


def fan(views=12, bins=40, **kwargs):
    return tomo.FanBeamGeometry(part(0, 2 * np.pi, views), part(-3.2, 3.2, bins), 4, 4, **kwargs)


def arc(views=12, bins=40, radius=8, **kwargs):
    detector = part(-3.1 / radius, 3.1 / radius, bins)
    return tomo.FanBeamGeometry(part(0, 2 * np.pi, views), detector, 4, 4, radius, **kwargs)


def cone(views=6, bins=(18, 17), **kwargs):
    detector = part([-3.2, -3.2], [3.2, 3.2], bins)
    return tomo.ConeBeamGeometry(part(0, 2 * np.pi, views), detector, 4, 4, **kwargs)


def cylinder(views=6, bins=(18, 17), radius=8, **kwargs):
    detector = part([-3.1 / radius, -3.2], [3.1 / radius, 3.2], bins)
    return tomo.ConeBeamGeometry(
        part(0, 2 * np.pi, views), detector, 4, 4, (radius, None), **kwargs
    )


def stack(slices, views=9, bins=24):
    detector = part([-1.5, -1], [1.5, 1], (bins, slices))
    return tomo.Parallel3dAxisGeometry(part(0, np.pi, views), detector)


def wobble(angle):
    return np.stack([0.1 * np.cos(3 * angle), 0.05 * np.sin(2 * angle) + 0.02], axis=-1)


def wobble_3d(angle):
    return np.column_stack([wobble(angle), 0.1 * np.sin(angle)])


def noise(space, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(space.shape)
    if space.is_complex:
        values = values + 1j * rng.standard_normal(space.shape)
    return element_of(space, values)


def apply(operator, x):
    return as_numpy(operator(x))


def relative(found, wanted):
    wanted = as_numpy(wanted)
    return np.linalg.norm(as_numpy(found) - wanted) / np.linalg.norm(wanted)


def assert_close(found, wanted, tolerance):
    """Every entry agrees to `tolerance` times the largest one."""
    found, wanted = as_numpy(found), as_numpy(wanted)
    error = np.abs(found.reshape(wanted.shape) - wanted).max()
    assert error <= tolerance * np.abs(wanted).max(), f"{error / np.abs(wanted).max():.2e}"


def assert_adjoint(A, seed=0):
    """The identity holds to rounding in the inner products that ODL itself computes."""
    f, g = noise(A.domain, seed), noise(A.range, seed + 1)
    projected, back = A(f), A.adjoint(g)
    size = max(projected.norm() * g.norm(), f.norm() * back.norm())
    rounding = {"float32": 1e-6, "float64": 1e-13}[as_numpy(f).real.dtype.name]
    assert abs(projected.inner(g) - f.inner(back)) <= rounding * size


def run_python(*args, cwd=None, **env):
    """Run Python in a new process that can import the tests, and return what it prints."""
    folders = os.pathsep.join(str(ROOT / "tests" / name) for name in ("", "operators"))
    env = os.environ | {"PYTHONPATH": folders, "MPLBACKEND": "agg"} | env
    command = [sys.executable, *(textwrap.dedent(str(arg)) for arg in args)]
    done = subprocess.run(command, cwd=cwd, env=env, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def run_example(script, *args):
    """Run a script in this process, whose imports are done, and return what it prints."""
    script = ROOT / "examples" / script
    with (
        mock.patch.object(sys, "argv", [str(script), *map(str, args)]),
        mock.patch.object(sys, "path", [str(script.parent), *sys.path]),
        redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(),
    ):
        runpy.run_path(str(script), run_name="__main__")
    return printed.getvalue()


def use_kernels_of(A, B):
    """Make a 2D operator run on another's compiled kernels. Any must be right for any geometry."""
    mine, other = (getattr(X._engine.projector, "_plane", X._engine.projector) for X in (A, B))
    if hasattr(mine, "_strip_spec") and mine.dtype == other.dtype:
        mine._strip_spec, mine._block_spec = (
            replace(spec, centred=mine._centred) for spec in (other._strip_spec, other._block_spec)
        )
    return A


def sweep(*cases):
    return [pytest.param(*case, marks=pytest.mark.sweep) for case in cases]
