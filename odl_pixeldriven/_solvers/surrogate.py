"""The Fourier projector ``S`` as a quick stand-in for the user's operator ``A``.

On a large parallel scan, ``S`` is several times as fast, and its minimiser lies within about 1% of
that of ``A``. So the solver converges with ``S`` first. A *defect correction* then applies ``A``
once in each direction, at the current image ``x`` and dual variable ``y``:

    projections of u = S u + (A x - S x),        b = A* y.

The iteration goes on with ``S``, which now handles only the changes of ``u`` and ``y``. If those
vanish, ``x`` is the minimiser for ``A``. If they exceed the tolerance, the correction is repeated.
If they do not die down, the stand-in is too poor, and ``A`` itself takes over.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.grid import Grid
from .._projection.projectors import Options, Projector, period_of
from .measurement import Measurement
from .solver import Block, LinearMap, Solver
from .stopping import FEWEST_ITERATIONS, StoppingRule

#: The views from which the stand-in pays, for each instruction set. The transforms cost the same
#: for any number of views, and beside wider vectors they cost more.
FEWEST_VIEWS = {"portable": 256, "avx2": 512, "avx512": 1024}
#: The slices of a stack share their weights, and so are about this many times as quick.
STACK_ADVANTAGE = 3
#: The fewest pixels across. Below, the coarse start takes most of the time.
FEWEST_PIXELS = 640
#: With bins that are further than this factor from the pixels' size, the two models differ more.
LARGEST_RATIO = 2.0
#: A smaller tolerance would need many corrections, which cost more than they save.
SMALLEST_TOLERANCE = 0.005
#: Those who allow fewer iterations than this may need all of them, and subsets get more from each.
FEWEST_ALLOWED = 100
#: The iterations after a correction: the fewest in which its effect reaches the image, and the
#: most that a good stand-in needs.
ITERATIONS_AFTER = 3, 15
#: If each correction moves the image at most this fraction of the way of the one before, all later
#: ones together move it less than the latest did.
CONTRACTION = 0.5


def surrogate_options(
    grid: Grid, measurement: Measurement, projector: Projector, stopping: StoppingRule
) -> Options | None:
    """Return the options of a stand-in for a projector, if one pays."""
    options, table = projector.options, projector.table
    is_parallel = len(table.shape) == 2 and measurement.rays.source is None
    converges = stopping.iterations >= FEWEST_ALLOWED and stopping.tolerance >= SMALLEST_TOLERANCE
    if not (is_parallel and converges and options.area) or options.period:
        return None
    views = FEWEST_VIEWS[options.path] * (STACK_ADVANTAGE if projector.name == "stack" else 1)
    is_large = len(measurement.order) >= views and min(table.shape) >= FEWEST_PIXELS
    is_alike = 1 / LARGEST_RATIO <= table.steps.typical[0] <= LARGEST_RATIO
    if not (is_large and is_alike):
        return None
    return replace(options, area=False, period=period_of(grid, measurement.rays))


@dataclass(frozen=True)
class _Corrected:
    """An operator that adds a fixed sinogram to its projections."""

    operator: LinearMap
    defect: NDArray

    def forward(self, image: NDArray, out: NDArray) -> None:
        self.operator.forward(image, out)
        out += self.defect

    def adjoint(self, sinogram: NDArray, out: NDArray) -> None:
        self.operator.adjoint(sinogram, out)


def finish_with_own_operators(
    solver: Solver,
    own: Sequence[LinearMap],
    stopping: StoppingRule,
    run: Callable[[StoppingRule], None],
) -> StoppingRule:
    """Take a solver that has converged with stand-ins on to the minimiser for its `own` operators.

    There is one for each block. `run` iterates by a rule. The last such rule is returned.
    """
    (subset,) = solver.schedule
    with_own = [replace(x, operator=each) for x, each in zip(subset.blocks, own, strict=True)]
    stand_ins = subset.blocks
    history = solver.history

    def go_on(at_least: int, at_most: int) -> StoppingRule:
        solver.backproject(with_own)
        limit = min(len(history) + at_most, stopping.iterations)
        rule = replace(stopping, fewest=len(history) + at_least, iterations=limit)
        run(rule)
        return rule

    previous = math.inf
    while len(history) < stopping.iterations:
        subset.blocks = [_corrected(*pair, solver.x) for pair in zip(stand_ins, own, strict=True)]
        before = solver.visible_sample()
        rule = go_on(*ITERATIONS_AFTER)
        subset.blocks = with_own
        movement = float(np.linalg.norm(solver.visible_sample() - before))
        if not rule.is_met(history) or movement > CONTRACTION * previous:
            break
        if movement <= stopping.tolerance * np.linalg.norm(before):
            return rule
        previous = movement
    return go_on(FEWEST_ITERATIONS, stopping.iterations)


def _corrected(block: Block, own: LinearMap, image: NDArray) -> Block:
    """Return a block whose projections of an image are those of its `own` operator."""
    if block.operator is own:
        return block
    defect = np.empty_like(block.sinogram)
    own.forward(image, defect)
    block.operator.forward(image, block.sinogram)
    defect -= block.sinogram
    return replace(block, operator=_Corrected(block.operator, defect))
