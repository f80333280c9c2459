"""The Fourier projector ``S`` as a quick stand-in for the user's operator ``A``.

On a large parallel scan, ``S`` is several times as fast, and its minimiser lies within about 1% of
that of ``A``. So the solver converges with ``S`` first. A *defect correction* then applies ``A``
once in each direction, at the current image ``x`` and dual variable ``y``:

    projections of u = S u + (A x - S x),        b = A* y.

The iteration goes on with ``S``, which now handles only the changes of ``u`` and ``y``. If those
vanish, ``x`` is the minimiser for ``A``. If they exceed the tolerance, the stand-in was too poor to
trust, and ``A`` itself takes over.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._projection.projectors import Projector, make_projector, period_of
from ..schedule import ScaledProjector
from ..solver import LinearMap
from ..stopping import FEWEST_ITERATIONS, StoppingRule
from .in_memory import Minimisation
from .problem import Problem

#: The views from which the stand-in pays, for each instruction set. The transforms cost the same
#: for any number of views, and beside wider vectors they cost more.
FEWEST_VIEWS = {"portable": 256, "avx2": 512, "avx512": 1024}
#: The slices of a stack share their weights, and so are about this many times as quick.
STACK_ADVANTAGE = 3
#: The fewest pixels across. Below, the coarse start takes most of the time.
FEWEST_PIXELS = 640
#: With bins that are further than this factor from the pixels' size, the two models differ more.
LARGEST_RATIO = 2.0
#: A smaller tolerance would need several corrections, which cost more than they save.
SMALLEST_TOLERANCE = 0.005
#: The iterations after a correction, at least, in which its effect reaches the image.
ITERATIONS_AFTER = 3


def with_surrogate(
    problem: Problem, projector: Projector, stopping: StoppingRule
) -> Problem | None:
    """Return the problem with the Fourier projector, if that pays."""
    options, table = problem.options, projector.table
    is_parallel = len(table.shape) == 2 and problem.measurement.rays.source is None
    # Those who limit the iterations would get less from each.
    stops_by_itself = stopping.warns and stopping.tolerance >= SMALLEST_TOLERANCE
    if not (is_parallel and stops_by_itself and options.area) or options.period:
        return None
    views = FEWEST_VIEWS[options.path] * (STACK_ADVANTAGE if projector.name == "stack" else 1)
    is_large = len(problem.measurement.order) >= views and min(table.shape) >= FEWEST_PIXELS
    is_alike = 1 / LARGEST_RATIO <= table.steps.typical[0] <= LARGEST_RATIO
    if not (is_large and is_alike):
        return None
    period = period_of(problem.grid, problem.measurement.rays)
    return replace(problem, options=replace(options, area=False, period=period))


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


def finish_with_own_operator(
    minimisation: Minimisation,
    problem: Problem,
    stopping: StoppingRule,
    after_each: Callable[[], object],
) -> None:
    """Take a minimisation with the stand-in on to the minimiser of the user's `problem`."""
    solver = minimisation.solver
    (subset,) = solver.schedule
    (block,) = subset.blocks
    measurement = minimisation.problem.measurement
    rays = measurement.rays.take(block.views)
    projector = make_projector(minimisation.problem.grid, rays, problem.options)
    scale = minimisation.operator.scale
    own = ScaledProjector(projector, scale, measurement.row_weights[block.views])

    def run_with(operator: LinearMap, at_least: int) -> None:
        subset.blocks = [replace(block, operator=operator)]
        fewest = len(solver.history) + at_least
        replace(stopping, fewest=fewest).run(solver.iterate, solver.history, after_each)

    def correct_backprojection() -> None:
        own.adjoint(minimisation.term.dual[block.views], solver.backprojection)

    defect = np.empty_like(block.sinogram)
    own.forward(solver.x, defect)
    block.operator.forward(solver.x, block.sinogram)
    defect -= block.sinogram
    correct_backprojection()
    before = solver.visible_sample()
    run_with(_Corrected(block.operator, defect), ITERATIONS_AFTER)
    movement = np.linalg.norm(solver.visible_sample() - before)
    if movement > stopping.tolerance * np.linalg.norm(before):
        del defect
        correct_backprojection()
        run_with(own, FEWEST_ITERATIONS)
