"""`align` as a calibration, on exact line integrals of seeded objects with 0.5% noise."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import odl
from problems import MODELS, QUICK
from timing import table

import odl_pixeldriven as pd

#: How far off each parameter is: in bins, in degrees, as a fraction, and in degrees of a full turn.
ERRORS = {"centre": 2.0, "roll": 1.5, "slant": 3.0, "distance": 0.3, "angle_step": 20.0}


class Scan(NamedTuple):
    """The operator that the user believes in, the true one, and the data."""

    given: Any
    true: Any
    data: Any
    errors: dict[str, float]


def scanner(bins: int, ndim: int, errors: dict[str, float]) -> pd.PixelDrivenRayTransform:
    """Return a fan or a cone of a full turn, written out pose by pose."""
    views = 360 if ndim == 2 else 120
    angles = np.deg2rad(np.arange(views) * (360 + errors.get("angle_step", 0)) / views)
    radius = 4 * (1 + errors.get("distance", 0))
    roll, slant = np.deg2rad([errors.get("roll", 0), errors.get("slant", 0)])
    step = 4.4 / bins
    inward = np.column_stack([-np.sin(angles), np.cos(angles), 0 * angles])
    across = np.column_stack([np.cos(angles + slant), np.sin(angles + slant), 0 * angles])
    upward = np.array([0, 0, 1])
    u = step * (np.cos(roll) * across + np.sin(roll) * upward)
    v = step * (np.cos(roll) * upward - np.sin(roll) * across)
    centres = radius * inward - errors.get("centre", 0) * step * across
    space = odl.uniform_discr([-1] * ndim, [1] * ndim, [bins] * ndim, dtype="float32")
    return pd.PixelDrivenRayTransform.from_vectors(
        space,
        (bins,) * (ndim - 1),
        centres[:, :ndim],
        u[:, :ndim],
        v if ndim == 3 else None,
        sources=-radius * inward[:, :ndim],
        **MODELS["area, box"],
    )


def line_integrals(A: pd.PixelDrivenRayTransform, rng: np.random.Generator) -> Any:
    """Return those of a large ball with small ones in it, or of such discs."""
    poses, ndim = A.vectors, A.domain.ndim
    bins = np.indices(A.range.shape[1:]).reshape(ndim - 1, -1).T - (A.range.shape[1] - 1) / 2
    steps = np.stack([poses.u, poses.v][: ndim - 1], axis=1)
    rays = (poses.centres - poses.sources)[:, None] + bins @ steps
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    balls = [(rng.uniform(-0.05, 0.05, ndim), 0.85, 0.4)] + [
        (rng.uniform(-0.42, 0.42, ndim), rng.uniform(0.04, 0.16), rng.uniform(-0.3, 1))
        for _ in range(20)
    ]
    total = 0
    for centre, radius, value in balls:
        offsets = centre - poses.sources
        misses = (offsets**2).sum(axis=1)[:, None] - np.einsum("qpi,qi->qp", rays, offsets) ** 2
        total += 2 * value * np.sqrt(np.maximum(radius**2 - misses, 0))
    return total.reshape(A.range.shape)


def random_scan(seed: int, ndim: int, names: list[str]) -> Scan:
    rng = np.random.default_rng(seed)
    bins = 24 if QUICK else 256 if ndim == 2 else 96
    errors = {name: rng.choice([-1, 1]) * ERRORS[name] for name in names}
    true = scanner(bins, ndim, errors)
    data = line_integrals(true, rng)
    data = rng.normal(data, 0.005 * data.max()).astype("float32")
    return Scan(scanner(bins, ndim, {}), true, data, errors)


def residual(A: pd.PixelDrivenRayTransform, data: Any) -> float:
    x, data = A.domain.zero(), A.range.element(data)
    odl.solvers.conjugate_gradient_normal(A, x, data, niter=15)
    return float((A(x) - data).norm() / data.norm())


def outcome(scan: Scan, names: list[str]) -> list[float]:
    """Return the residual over the true geometry's, the range's error, and the time over TV's."""
    clock = [time.perf_counter()]
    found = pd.align(scan.given, scan.data, fit=names)
    clock.append(time.perf_counter())
    pd.reconstruct_tv(found, scan.data)
    seconds = np.diff([*clock, time.perf_counter()])
    range_error = 360 * ((found.alignment.angle_step or 1) - 1) - scan.errors.get("angle_step", 0)
    ratio = residual(found, scan.data) / residual(scan.true, scan.data)
    return [ratio, abs(range_error), seconds[0] / seconds[1]]


def calibration(first_seed: int = 400) -> None:
    rows = []
    for ndim, beam, count in [(2, "fan", 4), (3, "cone", 2)][: 1 if QUICK else None]:
        every = [name for name in ERRORS if ndim == 3 or name != "roll"]
        for label, cases in (
            ("one at a time", [[x] for x in every]),
            ("all at once", [every] * count),
        ):
            with warnings.catch_warnings(action="ignore" if QUICK else "default"):
                results = [
                    outcome(random_scan(first_seed + n, ndim, names), names)
                    for n, names in enumerate(cases[: 1 if QUICK else None])
                ]
            worst = np.max(results, axis=0)
            rows.append(
                [f"{beam}, {label}", f"{worst[0]:.3f}", f"{worst[1]:.2f}°", f"{worst[2]:.1f}"]
            )
    table(
        "Calibration, at its worst",
        ["", "residual over the true geometry's", "error of the range", "time over TV's"],
        rows,
    )
