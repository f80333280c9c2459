"""Fit the constants of the primal step size of `reconstruct_tv`, on seeded scans.

For each rule of ``_solvers/tv/step_size.py``, a coordinate search starts from the present constants
and minimises the geometric mean of the iterations to within 1% of the minimiser.
"""

import argparse
from contextlib import suppress
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from problems import MODELS, cone, plane
from weights import random_object

import odl_pixeldriven as pd
from odl_pixeldriven._solvers import schedule
from odl_pixeldriven._solvers.tv.step_size import RULES, Rule

#: The iterations of the run that stands for the minimiser, and the most that a trial gets.
LONG_RUN = 300
MOST_ITERATIONS = 100
#: A change of the constants must save this fraction of the iterations.
SMALLEST_GAIN = 0.02


class Scan(NamedTuple):
    """The arguments of a reconstruction, and its minimiser."""

    arguments: tuple[Any, Any, float]
    minimiser: Any


class _Arrived(Exception):
    pass


def random_scan(seed: int, ndim: int) -> Scan:
    rng = np.random.default_rng(seed)
    area = MODELS["area, box"]
    views = int(rng.choice([300, 450]))
    if ndim == 2:
        n = int(rng.choice([96, 160, 256]))
        A = plane(rng.choice(["parallel", "fan"]), n, views, 3 * n // 2, **area)
    else:
        A = cone(int(rng.choice([32, 48])), views // 2, {}, **area)
    clean = A(random_object(A.domain, rng, seed % 5).astype("float32")).data
    arguments = A, rng.normal(clean, 0.01 * clean.max()), float(10 ** rng.uniform(-1.5, 1))
    return Scan(arguments, pd.reconstruct_tv(*arguments, steps=LONG_RUN, tolerance=0))


def iterations(scan: Scan) -> float:
    """Return the iterations to within 1%, with the last one interpolated."""
    distances = [1.0]

    def check(x: Any) -> None:
        distances.append((x - scan.minimiser).norm() / scan.minimiser.norm())
        if distances[-1] < 0.01:
            raise _Arrived

    with suppress(_Arrived):
        pd.reconstruct_tv(*scan.arguments, steps=MOST_ITERATIONS, tolerance=0, callback=check)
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
    least_work = 1 if key[1] else 2**62  # subsets for all scans, or for none

    def cost(rule: Rule) -> float:
        with (
            mock.patch.dict(RULES, {key: rule}),
            mock.patch.object(schedule, "LEAST_WORK", least_work),
        ):
            return float(np.exp(np.mean([np.log(iterations(scan)) for scan in scans])))

    best = cost(RULES[key]), RULES[key]
    print(f"{key}: at present {best[0]:.1f} iterations with {best[1]}", flush=True)
    while (found := min((cost(x), x) for x in neighbours(best[1])))[0] < (1 - SMALLEST_GAIN) * best[
        0
    ]:
        best = found
    print(f"{key}: fitted {best[0]:.1f} iterations with {best[1]}", flush=True)


if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--scans", type=int, default=20, help="for each dimension")
    options.add_argument("--dimensions", type=int, nargs="+", default=[2, 3])
    args = options.parse_args()
    for ndim in args.dimensions:
        drawn = [random_scan(seed, ndim) for seed in range(args.scans)]
        for has_subsets in False, True:
            fit((ndim, has_subsets), drawn)
