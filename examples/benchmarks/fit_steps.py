"""Fit the constants of the primal step size of `reconstruct_tv`, on seeded scans.

For each rule of ``_solvers/tv/step_size.py``, a coordinate search starts from the present constants
and minimises the geometric mean of the iterations to within 1% of the minimiser. Some scans are
ordinary, some are truncated, and some are the awkward ones of ``stopping.py``.

These scans are small and simulated, and favour longer steps than measured scans and coarse starts
do. So adopt a result only if ``run.py --only images`` agrees.
"""

import argparse
import warnings
from contextlib import suppress
from itertools import count, islice
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import odl
from problems import MODELS
from stopping import Case, random_case
from weights import random_object

import odl_pixeldriven as pd
from odl_pixeldriven._solvers import schedule
from odl_pixeldriven._solvers.tv.step_size import RULES, Rule

#: The run that stands for the minimiser, and the most iterations that a trial gets.
LONG_RUN = {"steps": 1500, "tolerance": 0.0005}
MOST_ITERATIONS = 150
#: A change of the constants must save this fraction of the iterations.
SMALLEST_GAIN = 0.02


class Scan(NamedTuple):
    """The arguments of a reconstruction, and its minimiser."""

    case: Case
    minimiser: Any


class _Arrived(Exception):
    pass


def ordinary_case(seed: int, ndim: int, is_truncated: bool) -> Case:
    rng = np.random.default_rng(seed)
    is_divergent = ndim == 3 or rng.random() < 0.5
    angles = odl.uniform_partition(0, (1 + is_divergent) * np.pi, int(rng.choice([60, 200, 400])))
    n = int(rng.choice([96, 128, 192] if ndim == 2 else [32, 48]))
    pixels = n // 2 if is_truncated else n
    bins = pixels if is_truncated else 3 * n // 2

    def operator(width: int) -> pd.PixelDrivenRayTransform:
        corner = np.full(ndim, width / 2)
        edge = np.full(ndim - 1, bins / 2)
        return pd.PixelDrivenRayTransform.from_angles(
            odl.uniform_discr(-corner, corner, [width] * ndim, "float32"),
            angles.coord_vectors[0],
            odl.uniform_partition(-edge, edge, [bins] * (ndim - 1)),
            **({"src_radius": 2 * n, "det_radius": 0} if is_divergent else {}),
            **MODELS["area, box"],
        )

    cube = odl.uniform_discr([-1] * ndim, [1] * ndim, [n] * ndim)
    data = operator(n)(random_object(cube, rng, seed % 5).astype("float32")).data
    A = operator(pixels)
    arguments = {
        "A": A,
        "data": rng.normal(data, 0.01 * data.max()),
        "weight": float(10 ** rng.uniform(-1.5, 1)),
        "margin": "auto" if is_truncated else None,
    }
    radii = np.broadcast_to(np.hypot(*A.domain.meshgrid[:2]), A.domain.shape)
    return Case(arguments, radii < bins / 2, [])


def scans_of(ndim: int, number: int) -> list[Scan]:
    awkward = (x for x in map(random_case, count()) if x.arguments["A"].domain.ndim == ndim)
    cases = [
        *(ordinary_case(seed, ndim, is_truncated=seed % 3 == 0) for seed in range(number)),
        *islice(awkward, number),
    ]
    return [Scan(x, pd.reconstruct_tv(**x.arguments, **LONG_RUN).data) for x in cases]


def iterations(scan: Scan) -> float:
    """Return the iterations to within 1%, with the last one interpolated."""
    arguments, field_of_view, _ = scan.case
    wanted = scan.minimiser[field_of_view]
    distances = [1.0]

    def check(x: Any) -> None:
        distances.append(np.linalg.norm(x.data[field_of_view] - wanted) / np.linalg.norm(wanted))
        if distances[-1] < 0.01:
            raise _Arrived

    with suppress(_Arrived):
        pd.reconstruct_tv(**arguments, steps=MOST_ITERATIONS, tolerance=0, callback=check)
        return MOST_ITERATIONS
    before, after = np.log(np.array(distances[-2:]) / 0.01)
    return len(distances) - 2 + before / (before - after)


def neighbours(rule: Rule) -> list[Rule]:
    return [
        *(rule._replace(factor=rule.factor * x) for x in (0.75, 1.33)),
        *(rule._replace(exponent=rule.exponent + x) for x in (-0.1, 0.1)),
        *(rule._replace(final_fraction=min(rule.final_fraction * x, 1)) for x in (0.6, 1.6)),
    ]


def fit(key: tuple[int, bool], scans: list[Scan]) -> None:
    least_work = 1 if key[1] else 2**62  # subsets wherever they apply, or nowhere

    def cost(rule: Rule, some: list[Scan]) -> float:
        with (
            mock.patch.dict(RULES, {key: rule}),
            mock.patch.object(schedule, "LEAST_WORK", least_work),
        ):
            return float(np.exp(np.mean([np.log(iterations(scan)) for scan in some])))

    best = RULES[key]
    scans = [scan for scan in scans if cost(best, [scan]) != cost(neighbours(best)[0], [scan])]
    least = cost(best, scans)
    while True:
        print(f"{key}, {len(scans)} scans: {least:.1f} iterations with {best}", flush=True)
        found, rule = min((cost(rule, scans), rule) for rule in neighbours(best))
        if found > (1 - SMALLEST_GAIN) * least:
            return
        least, best = found, rule


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--scans", type=int, default=24, help="of each kind and dimension")
    options.add_argument("--dimensions", type=int, nargs="+", default=[2, 3])
    args = options.parse_args()
    warnings.simplefilter("ignore")
    for ndim in args.dimensions:
        drawn = scans_of(ndim, args.scans)
        for has_subsets in False, True:
            fit((ndim, has_subsets), drawn)
