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
from ..primal_dual import MOST_SWEEPS, SWEEP_COST
from ..ramp import cosine_filtered
from ..solver import Solver
from ..stopping import StoppingRule
from .problem import Problem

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


def is_small(image: Grid, views: int) -> bool:
    """Tell whether cross-validation is quick enough."""
    return math.prod(image.shape) * (views + MOST_SWEEPS * SWEEP_COST) <= LARGEST_COST


def cross_validated(problem: Problem) -> float:
    """Return the weight near the problem's own that predicts held-out views best."""
    held_out = np.flatnonzero(problem.weight_per_view)[HOLD_OUT_PERIOD // 2 :: HOLD_OUT_PERIOD]
    if len(held_out) < FEWEST_HELD_OUT or not is_small(problem.grid, len(problem.data)):
        return problem.weight
    is_fitted = np.ones((len(problem.data),) + (1,) * (problem.data.ndim - 1))
    is_fitted[held_out] = 0
    fitted = replace(problem, view_weights=[*problem.view_weights, is_fitted])
    solver = Solver(fitted, make_projector(problem.image, problem.rays, problem.options))
    if not all(solver.norms):
        return problem.weight
    solver.start()
    data = problem.valid_data(slice(None))[held_out]
    root_weights = np.sqrt(np.broadcast_to(problem.ray_weights(), problem.data.shape)[held_out])
    root_ramp = np.sqrt(1 + np.arange(data.shape[1]))

    @cache
    def score(steps: int) -> float:
        solver.restart(problem.weight * STEP**steps)
        solver.run(STOPPING)
        residual = (solver.projections()[held_out] - data) * root_weights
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
