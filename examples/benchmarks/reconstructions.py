"""What is built on the projections: total variation, and scikit-image's functions."""

import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import odl
from odl import functionals
from problems import MODELS, QUICK, cone, plane, sized
from timing import duration, race, table

import odl_pixeldriven as pd


class _Arrived(Exception):
    pass


def _odls_pdhg(A: Any, data: Any, callback: Any) -> None:
    """Minimise `reconstruct_tv`'s objective at its default weight, with the manual's steps."""
    one, sides = A.domain.one(), A.domain.cell_sides
    size, bound, ones = A.norm(estimate=True), float(2 * np.linalg.norm(1 / sides)), A(one).norm()
    weight = (
        data.norm()
        / ones
        * np.median(sides)
        / np.median(A.domain.shape)
        * (ones / one.norm() / size) ** 2
    )
    gradient = odl.Gradient(A.domain, pad_mode="symmetric")
    L = odl.BroadcastOperator((1 / size) * A, (1 / bound) * gradient)
    fit = 0.5 * functionals.L2NormSquared(A.range).translated(data / size)
    terms = functionals.SeparableSum(
        fit, float(weight * bound) * functionals.GroupL1Norm(gradient.range)
    )
    positive = functionals.IndicatorNonnegativity(A.domain)
    odl.solvers.pdhg(A.domain.zero(), positive, terms, L, 3000, 14.0, 0.035, callback=callback)


def _until_near(solve: Any, A: Any, data: Any, wanted: Any) -> tuple[float, int]:
    """Return the seconds and steps to within 1%, set-up included and checks left out."""
    spent, steps, last = 0.0, 0, time.perf_counter()

    def check(x: Any) -> None:
        nonlocal spent, steps, last
        spent, steps = spent + time.perf_counter() - last, steps + 1
        if QUICK or np.linalg.norm(x.data - wanted) < 0.01 * np.linalg.norm(wanted):
            raise _Arrived
        last = time.perf_counter()

    try:
        solve(A, data, check)
    except _Arrived:
        return spent, steps
    return np.inf, steps


def total_variation() -> None:
    area, rows = MODELS["area, box"], []
    for name, A in {
        "fan, 320², 160 views": plane("fan", 320, 160, 480, **area),
        "cone, 96³, 48 views": cone(96, 48, {}, **area),
    }.items():
        data = A(odl.phantom.shepp_logan(A.domain, modified=True))
        data.data[...] += np.random.default_rng(0).normal(0, 0.01 * data.data.max(), data.shape)
        wanted = pd.reconstruct_tv(A, data, steps=sized(200), tolerance=0).data
        ours = _until_near(
            lambda A, data, check: pd.reconstruct_tv(A, data, tolerance=0, callback=check),
            A,
            data,
            wanted,
        )
        theirs = _until_near(_odls_pdhg, A, data, wanted)
        rows.append(
            [
                name,
                *(f"{duration(t)}, {n} steps" for t, n in (ours, theirs)),
                f"{theirs[0] / ours[0]:.1f}×",
            ]
        )
    table(
        "Total variation, to within 1% of the minimiser",
        ["", "`reconstruct_tv`", "ODL's `pdhg`", "ratio"],
        rows,
    )


def scikit_image() -> None:
    if not find_spec("skimage"):
        return
    from skimage import data, transform

    image = transform.resize(data.shepp_logan_phantom(), [sized(512)] * 2).astype("float32")
    theta, rows = np.linspace(0, 180, sized(360), endpoint=False), []
    sinogram = pd.skimage.radon(image, theta, circle=False)
    for name, given in ("radon", image), ("iradon", sinogram):
        jobs = {
            m: lambda m=m, name=name, given=given: getattr(m, name)(given, theta, circle=False)
            for m in (pd.skimage, transform)
        }
        ours, theirs = race(jobs, 3).values()
        rows.append([f"`{name}`", duration(ours), duration(theirs), f"{theirs / ours:.0f}×"])
    table("scikit-image's functions, 512², 360 views", ["", "ours", "scikit-image", "ratio"], rows)
