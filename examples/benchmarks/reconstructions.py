"""What is built on the projections: total variation, FDK, and scikit-image's functions."""

import tempfile
import time
from contextlib import redirect_stdout
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import odl
import peers
from odl import functionals
from odl.applications import tomo
from problems import MODELS, QUICK, cone, plane, random_element, sized
from timing import duration, race, table
from weights import random_object

import odl_pixeldriven as pd


class _Arrived(Exception):
    pass


def _odls_pdhg(
    A: Any, data: Any, callback: Any, iterations: int = 3000, projector: Any = None
) -> None:
    """Minimise `reconstruct_tv`'s objective at its default weight, with tuned step sizes.

    Another `projector` may stand in for `A`.
    """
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
    L = odl.BroadcastOperator((1 / size) * (projector or A), (1 / bound) * gradient)
    fit = 0.5 * functionals.L2NormSquared(A.range).translated(data / size)
    terms = functionals.SeparableSum(
        fit, float(weight * bound) * functionals.GroupL1Norm(gradient.range)
    )
    positive = functionals.IndicatorNonnegativity(A.domain)
    odl.solvers.pdhg(
        A.domain.zero(), positive, terms, L, iterations, 14.0, 0.035, callback=callback
    )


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
        on_astra = ""
        if A.domain.ndim == 2 and find_spec("astra"):  # its minimiser differs, so it gets as many
            astra = tomo.RayTransform(A.domain, A.geometry, impl="astra_cpu")
            start = time.perf_counter()
            _odls_pdhg(A, data, None, theirs[1], astra)
            seconds = time.perf_counter() - start
            on_astra = f"{duration(seconds)}, {seconds / ours[0]:.0f}×"
        rows.append(
            [
                name,
                *(f"{duration(t)}, {n} iterations" for t, n in (ours, theirs)),
                f"{theirs[0] / ours[0]:.1f}×",
                on_astra,
            ]
        )
    table(
        "Total variation, to within 1% of the minimiser",
        ["", "`reconstruct_tv`", "ODL's `pdhg`", "ratio", "the same on ASTRA"],
        rows,
    )


def fdk() -> None:
    A = cone(256, 360, {}, **MODELS["area, box"])
    F, data, peer = pd.fbp_op(A), random_element(A.range), peers.rtk(A, fdk=True)
    F(data)
    ours, *theirs = race({"ours": lambda: F(data)} | ({"RTK": peer} if peer else {}), 1).values()
    cells = [f"{duration(t)}, {t / ours:.0f}×" for t in theirs] or [""]
    table("FDK", ["", "ours", "RTK"], [["256³, 360 views", duration(ours), *cells]])


def against_svmbir() -> None:
    """Give both the same data from a finer grid, and let each stop by itself."""
    if QUICK or not find_spec("svmbir"):
        return
    import svmbir

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, views, noise in product(range(5), (45, 180), (0.005, 0.02)):
            A, data, truth = _svmbir_scan(kind, views, noise)
            theirs = {"angles": A.angles, "svmbir_lib_path": folder, "verbose": 0}
            weight = pd.tv_weight(A, data)

            def ours(k: int, A: Any = A, data: Any = data, weight: float = weight) -> Any:
                return pd.reconstruct_tv(A, data, weight * 2.0**k).data

            def peer(k: int, data: Any = data, theirs: Any = theirs) -> Any:
                return svmbir.recon(data[:, None], sharpness=k, **theirs)[0, :, ::-1]

            row = []
            for solve in ours, peer:
                errors = {k: np.linalg.norm(solve(k) - truth) for k in range(-3, 4)}
                row.append([errors[0], min(errors.values()), race({0: partial(solve, 0)}, 1)[0]])
            rows.append(np.divide(*row))
    table(
        f"Total variation over svmbir, 128², on {len(rows)} scans",
        ["", "median", "lowest", "highest"],
        [
            [name, *(f"{f(ratios):.2f}" for f in (np.median, np.min, np.max))]
            for name, ratios in zip(
                ("error, untuned", "error, at the best weights", "time, with the weight given"),
                np.transpose(rows),
                strict=True,
            )
        ],
    )


def _svmbir_scan(kind: int, views: int, noise: float) -> tuple[Any, Any, Any]:
    """Return a parallel scan in svmbir's units, with its data and the true image."""
    rng = np.random.default_rng(kind)
    angles, bins = np.arange(views) * np.pi / views, odl.uniform_partition(-64, 64, 128)
    A, finer = (
        pd.PixelDrivenRayTransform.from_angles(
            odl.uniform_discr([-64, -64], [64, 64], (n, n), "float32"),
            angles,
            bins,
            **MODELS["area, box"],
        )
        for n in (128, 512)
    )
    fine = random_object(odl.uniform_discr([-1, -1], [1, 1], (512, 512)), rng, kind) / 64
    clean = finer(fine).data
    data = rng.normal(clean, noise * clean.max()).astype("float32")
    return A, data, fine.reshape(128, 4, 128, 4).mean(axis=(1, 3))


def against_mbirtorch() -> None:
    """Give both the same cone beam data from a finer grid, and let each run untuned on the CPU."""
    if QUICK or not find_spec("mbirtorch"):
        return
    import mbirtorch

    n, views, radius = 96, 120, 400
    angles = np.arange(views) * 2 * np.pi / views
    ends = [-n / 2] * 3, [n / 2] * 3
    A, finer = (
        pd.PixelDrivenRayTransform.from_angles(
            odl.uniform_discr(*ends, [size] * 3, "float32"),
            angles,
            odl.uniform_partition([-n, -n], [n, n], [n, n]),
            src_radius=radius,
            det_radius=radius,
            **MODELS["area, box"],
        )
        for size in (n, 2 * n)
    )
    rng = np.random.default_rng(0)
    fine = random_object(odl.uniform_discr([-1] * 3, [1] * 3, [2 * n] * 3), rng, 3) / n
    clean = finer(fine).data
    data = rng.normal(clean, 0.01 * clean.max()).astype("float32")

    def theirs() -> None:
        with redirect_stdout(None):  # its unit of length is a bin, which is two of our voxels
            mbirtorch.recon_simple_cone(data.mT.copy(), angles, radius, radius / 2)

    jobs = {"ours": lambda: pd.reconstruct_tv(A, data, "auto"), "theirs": theirs}
    race(jobs, 1)  # both compile in their first call
    times = race(jobs, 1)
    table(
        f"A cone of {n}³ with {views} views, untuned",
        ["`reconstruct_tv`", "mbirtorch", "ratio"],
        [[*map(duration, times.values()), f"{times['theirs'] / times['ours']:.1f}×"]],
    )


def on_dask() -> None:
    if QUICK or not find_spec("distributed"):
        return
    import dask.array as da
    import distributed

    A, times = cone(256, 240, {}, **MODELS["area, box"], threads=1), {}
    data = A(odl.phantom.shepp_logan(A.domain, modified=True)).data

    def seconds(solve: Any, data: Any, **options: Any) -> float:
        clock = []
        solve(A, data, steps=6, callback=lambda _: clock.append(time.perf_counter()), **options)
        return float(np.median(np.diff(clock)))

    times["one thread, in memory"] = seconds(pd.reconstruct_tv, data)
    for name, count in ("one worker", 1), ("two workers", 2):
        with tempfile.TemporaryDirectory() as folder:
            da.from_array(data, (-1, -1, 32)).to_zarr(f"{folder}/data")
            with distributed.Client(n_workers=count, threads_per_worker=1, dashboard_address=None):
                stored = da.from_zarr(f"{folder}/data")
                times[name] = seconds(pd.chunked.reconstruct_tv, stored, store=f"{folder}/tv")
    table(
        "Total variation on Dask, 256³, 240 views: an iteration",
        list(times),
        [list(map(duration, times.values()))],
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
