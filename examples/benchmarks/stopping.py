"""How near to its minimiser `reconstruct_tv` stops, on seeded scans that are awkward on purpose.

Their views are repeated, shuffled, masked and unevenly weighted, their detectors offset or too
narrow, and their pixels oblong. Half of them take the paths that only large scans would.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import odl
from problems import MODELS, QUICK
from timing import table
from weights import random_object

import odl_pixeldriven as pd
from odl_pixeldriven._solvers import schedule
from odl_pixeldriven._solvers.tv import coarse

#: The run that stands for the minimiser has a tenth of the default tolerance.
LONG_RUN = {"steps": 20 if QUICK else 700, "tolerance": 0.001}


class Case(NamedTuple):
    """The arguments of a reconstruction, and the pixels that every direction sees."""

    arguments: dict[str, Any]
    field_of_view: Any
    traits: list[str]


@contextmanager
def as_if_large() -> Iterator[None]:
    with (
        mock.patch.object(schedule, "LEAST_WORK", 1),
        mock.patch.object(coarse, "SMALLEST_IMAGE", 0),
    ):
        yield


def random_weights(rng: np.random.Generator, data: Any, kind: str) -> Any:
    views, bins, *rows = data.shape
    per_view = (views,) + (1,) * (data.ndim - 1)
    if kind == "masked views":
        return rng.random(per_view) < rng.uniform(0.4, 0.9)
    if kind == "uneven views":
        return np.where(np.arange(views) % 2, 1, 10 ** rng.uniform(-2, 0)).reshape(per_view)
    if kind == "random views":
        return np.exp(rng.normal(0, 1, per_view))
    if kind == "dead pixels":
        return rng.random(data.shape[1:]) > 0.02
    if kind == "masked rays":
        return rng.random(data.shape) > rng.uniform(0.05, 0.5)
    if kind == "counts":
        return np.exp(-rng.uniform(1, 4) * data / data.max())
    weights = np.ones(data.shape[1:])
    if kind == "gap" and rows:
        weights[:, rng.integers(rows[0] - 1) + np.arange(rng.integers(1, 3))] = 0
    elif kind == "gap":
        weights[rng.integers(bins - 8) + np.arange(rng.integers(2, 8))] = 0
    return weights


def random_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    beam = rng.choice(["parallel", "fan", "stack", "cone"], p=[0.5, 0.3, 0.1, 0.1])
    detector = rng.choice(["wide", "offset", "narrow"], p=[0.75, 0.15, 0.1])
    listing = rng.choice(["even", "repeated", "random", "limited"], p=[0.4, 0.3, 0.2, 0.1])
    kinds = "masked views", "uneven views", "random views", "dead pixels", "masked rays", "counts"
    weighting = rng.choice([*kinds, "gap", "none"])
    is_volume = beam in ("stack", "cone")
    n = 28 if is_volume or QUICK else int(rng.choice([48, 76]))
    shape = [n, -(-n // int(rng.choice([1, 4, 16], p=[0.9, 0.05, 0.05]))), *[8] * is_volume]

    is_full = beam in ("fan", "cone") or detector == "offset" or rng.random() < 0.3
    span = (2 if is_full else 1) * np.pi * (0.75 if listing == "limited" else 1)
    views = int(rng.choice([30, 90, 320]))
    angles = np.linspace(0, span, views, endpoint=False)
    if listing == "repeated":
        repeats = int(rng.integers(2, 6))
        angles = np.tile(np.linspace(0, span, views // repeats + 12, endpoint=False), repeats)
    elif listing == "random":
        angles = rng.uniform(0, span, views)
    low, high = {"wide": (-1.55, 1.55), "offset": (-0.3, 1.55), "narrow": (-0.7, 0.7)}[detector]
    height = 8 / n
    ends = [low, -height], [high, height], [round(n * (high - low) / 2), 8]
    if beam == "cone":
        ends = [low, -2 * height], [high, 2 * height], [ends[2][0], 16]
    space = odl.uniform_discr(
        *([x, x, x * height][: len(shape)] for x in (-1, 1)), shape, "float32"
    )
    A = pd.PixelDrivenRayTransform.from_angles(
        space,
        rng.permutation(angles),
        odl.uniform_partition(*(end[: len(shape) - 1] for end in ends)),
        **({"src_radius": 4, "det_radius": 0} if beam in ("fan", "cone") else {}),
        **MODELS["area, box"],
    )

    cube = odl.uniform_discr([-1] * len(shape), [1] * len(shape), [n] * len(shape))
    middles = np.ix_(*(((np.arange(count) + 0.5) * n / count).astype(int) for count in shape))
    data = A(random_object(cube, rng, seed % 5)[middles].astype("float32")).data
    weights = random_weights(rng, data, weighting)
    data = rng.normal(data, rng.uniform(0, 0.01) * data.max())
    weight = float(10 ** rng.uniform(-1, 1))
    arguments = {"A": A, "data": np.where(weights > 0, data, np.nan), "weight": weight}
    radii = np.broadcast_to(np.hypot(*space.meshgrid[:2]), shape)
    traits = [
        beam,
        detector,
        listing,
        weighting,
        f"{shape}",
        f"{len(angles)} views",
        f"{weight:.2g}",
    ]
    return Case(arguments | {"ray_weights": weights}, radii < 0.95 * high, traits)


def distance_at_stop(seed: int) -> tuple[float, bool]:
    """Return the relative distance from a long run, and whether there was a warning."""
    with warnings.catch_warnings(action="ignore"):
        case = random_case(seed)
        wanted = pd.reconstruct_tv(**case.arguments, **LONG_RUN).data
    with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
        warnings.simplefilter("always")
        if seed % 2:
            stack.enter_context(as_if_large())
        found = pd.reconstruct_tv(**case.arguments).data
    error, size = (np.linalg.norm(x[case.field_of_view]) for x in (found - wanted, wanted))
    return float(error / size), any(w.category is pd.ConvergenceWarning for w in caught)


def stopping(first_seed: int = 8000) -> None:
    seeds = range(first_seed, first_seed + (1 if QUICK else 200))
    distances, warned = map(np.array, zip(*map(distance_at_stop, seeds), strict=True))
    quiet = distances[~warned]
    figures = np.median(quiet) if quiet.size else np.nan, quiet.max(initial=0)
    table(
        f"Distance from the minimiser at the default tolerance, on {len(seeds)} awkward scans",
        ["median", "largest", "above 1.3%", "with a warning instead"],
        [[*(f"{x:.2%}" for x in figures), f"{np.sum(quiet > 0.013)}", f"{warned.sum()}"]],
    )
