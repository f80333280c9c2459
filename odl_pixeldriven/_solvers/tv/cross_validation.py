"""Correcting a regularisation weight by cross-validation over the views.

Some views are held out, and the image from the others must predict them. Their residual is weighted
by the ramp filter, so by the Fourier slice theorem its squared norm is that of the image's error,
plus a constant from the noise. Its mean view is left out, since stripes are in all views alike.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..._projection.geometry.grid import Grid
from ..._projection.projectors import make_projector
from ..measurement import Measurement
from ..ramp import cosine_filtered
from ..stopping import StoppingRule
from .in_memory import set_up
from .problem import MOST_SWEEPS, SWEEP_COST, Problem

#: The cost of an iteration, in pixels times views, up to which the search takes about a second at
#: most. Larger scans sample their objects better, so the fitted rule seldom misses them by much.
LARGEST_COST = 2**25
#: One of this many views is held out, and at least this many.
HOLD_OUT_PERIOD = 6
FEWEST_HELD_OUT = 3
#: The weight changes by this factor, at most this many times.
STEP = 2.0
MOST_STEPS = 4
#: A smaller weight must lower the error by this fraction. It also lets the image imitate what its
#: pixels cannot represent, which predicts views better but is no nearer to the object.
GAIN_OF_SMALLER_WEIGHT = 0.09
STOPPING = StoppingRule(iterations=60, tolerance=0.01)


def is_small(image: Grid, measurement: Measurement) -> bool:
    """Tell whether cross-validation is quick enough."""
    views = len(measurement.order)
    return math.prod(image.shape) * (views + MOST_SWEEPS * SWEEP_COST) <= LARGEST_COST


def cross_validated(problem: Problem) -> float:
    """Return the weight near the problem's own that predicts held-out views best."""
    measurement = problem.measurement
    held_out = measurement.spread_views()[HOLD_OUT_PERIOD // 2 :: HOLD_OUT_PERIOD]
    if len(held_out) < FEWEST_HELD_OUT or not is_small(problem.grid, measurement):
        return problem.weight
    fitted = measurement.take(
        np.flatnonzero(~np.isin(measurement.ranks, measurement.ranks[held_out]))
    )
    projector = make_projector(problem.image, fitted.rays, problem.options)
    test = measurement.with_repeats_of(held_out).merged()
    test_projector = make_projector(problem.grid, test.rays, problem.options)
    root_weights = np.sqrt(test.relative_weights() * (test.row_weights > 0))
    root_ramp = np.sqrt(1 + np.arange(test.data.shape[1]))

    @cache
    def score(steps: int) -> float:
        trial = replace(problem, measurement=fitted, weight=problem.weight * STEP**steps)
        minimisation = set_up(trial, projector)
        if minimisation is None:
            return abs(steps)
        minimisation.run(STOPPING)
        predicted = np.empty(test.data.shape, problem.dtype)
        test_projector.forward(minimisation.solver.x, predicted)
        residual = (predicted - test.values() / minimisation.norms.image_scale) * root_weights
        residual -= residual.mean(axis=0)
        squares = np.square(cosine_filtered(residual, root_ramp), dtype=float).sum()
        return math.log(max(squares, 1e-300)) / 2 + GAIN_OF_SMALLER_WEIGHT * max(-steps, 0)

    return problem.weight * STEP ** _nearest_minimum(score)


def _nearest_minimum(score: Callable[[int], float]) -> float:
    """Walk downhill from 0 in whole steps, and interpolate the last three by a parabola."""
    direction = 1 if score(1) < score(0) else -1
    best = 0
    while score(best + direction) < score(best):
        best += direction
        if abs(best) == MOST_STEPS:
            return best
    before, middle, after = score(best - 1), score(best), score(best + 1)
    return best + (before - after) / max(2 * (before - 2 * middle + after), 1e-30)
