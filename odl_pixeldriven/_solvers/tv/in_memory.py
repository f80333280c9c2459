"""Putting the solver together for a TV problem in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._arguments import free_memory
from ..._projection.projectors import Options, Projector, make_projector, period_of
from ..._projection.threads import by_rows
from ..data_terms.least_squares import LeastSquares
from ..margin import inner_part
from ..primal_dual import not_finite
from ..priors.total_variation import TotalVariation, zero_field
from ..schedule import ScaledProjector, schedule_for, subsets_that_pay
from ..solver import DataTerm, Solver
from ..stopping import StoppingRule
from ..visibility import FieldOfView
from .coarse import (
    COARSE_STOPPING,
    MARGIN_STOPPING,
    coarsened,
    has_wide_margin,
    margins_to_refine,
    resampled,
)
from .problem import Norms, Problem, squared_norms
from .step_size import primal_step_size

#: With fewer slices than this, the loops along the last axis would be too short for the processor's
#: vectors. The last two axes of all arrays are then swapped in memory.
THIN_VOLUME = 24
#: The volumes that the solver allocates. The result takes the place of one.
VOLUMES = 7.25
#: The sinograms: work space and the dual variable. Relative weights add the slack variable.
SINOGRAMS = 2


def require_memory(
    image_shape: tuple[int, ...], data_shape: tuple[int, ...], dtype: Any, further_sinograms: int
) -> None:
    """Refuse a problem that does not fit in memory."""
    sinograms = SINOGRAMS + further_sinograms
    numbers = VOLUMES * math.prod(image_shape) + sinograms * math.prod(data_shape)
    needed = numbers * np.dtype(dtype).itemsize
    free = free_memory()
    if needed > free:
        raise MemoryError(
            f"`reconstruct_tv` needs {needed / 1e9:.3g} GB for {image_shape} pixels, where "
            f"{free / 1e9:.3g} GB are free; use `chunked.reconstruct_tv`, which works slab by "
            "slab, or bin the data"
        )


class ScaledImage(NamedTuple):
    """An image as the solver holds it."""

    values: NDArray  #: without its margins
    unit: float

    def write(self, out: NDArray) -> None:
        """Write it in the user's unit."""
        with np.errstate(all="ignore"):
            np.multiply(self.values, np.float64(self.unit), out=out, casting="same_kind")
        if not np.isfinite([out.min(), out.max()]).all():
            raise not_finite()


@dataclass(frozen=True)
class Minimisation:
    """A solver with its parts. Its image is scaled, and has its margins."""

    problem: Problem
    norms: Norms
    operator: ScaledProjector  #: of all views
    term: LeastSquares
    prior: TotalVariation
    solver: Solver

    @property
    def image(self) -> ScaledImage:
        """The latest image."""
        return ScaledImage(self.solver.x[inner_part(self.problem.margins)], self.norms.image_scale)

    @property
    def relative_residual(self) -> float:
        """The norm of the residual in the latest iteration, over that of the data."""
        return math.sqrt(self.term.squared_residuals.sum()) * self.term.unit / self.norms.data

    def run(self, stopping: StoppingRule) -> None:
        """Iterate until it is time to stop."""
        rule = replace(stopping, fewest=self.solver.fewest_iterations)
        rule.run(self.solver.iterate, self.solver.history)

    def operator_with(self, options: Options) -> ScaledProjector:
        """Return the operator of its single block, for another way to project."""
        (subset,) = self.solver.schedule
        (block,) = subset.blocks
        measurement = self.problem.measurement
        projector = make_projector(self.problem.grid, measurement.rays.take(block.views), options)
        return ScaledProjector(projector, self.operator.scale, measurement.row_weights[block.views])

    def projections(self, image: NDArray | None = None) -> NDArray:
        """Return those of a scaled image, by default the latest, in the unit of the data."""
        out = np.empty_like(self.term.dual)
        self.operator.projector.forward(self.solver.x if image is None else image, out)
        out *= out.dtype.type(self.norms.image_scale)
        return out


def set_up(
    problem: Problem,
    projector: Projector | None = None,
    x0: NDArray | None = None,
    *,
    from_coarse_grid: bool = False,
    by_subsets: bool = False,
    extend_term: Callable[[LeastSquares], DataTerm] | None = None,
) -> Minimisation | None:
    """Return a minimisation before its first iteration, or None if its minimiser is 0.

    The `projector` is that of the image without its margins. A coarse start and subsets are used
    only where they pay. `extend_term` builds another data term around that of least squares.
    """
    projector = projector or make_projector(
        problem.image, problem.measurement.rays, problem.options
    )
    threads = projector.threads
    sinogram = _zeros(problem, problem.measurement.data.shape)
    norms = _norms(problem, projector, sinogram)
    if not all(norms):  # the data are all zero, or no ray meets the image
        return None
    coarse = None
    if from_coarse_grid:
        problem, coarse = _solve_on_coarse_grid(problem, projector, by_subsets)
    grid, measurement = problem.grid, problem.measurement
    if problem.margins.any():
        require_memory(grid.shape, (0,), problem.dtype, 0)
        options = problem.options
        period = options.period and period_of(grid, measurement.rays)
        projector = make_projector(grid, measurement.rays, replace(options, period=period))

    scale = norms.operator_scale(problem.image)
    operator = ScaledProjector(projector, scale, measurement.row_weights)
    pixel_weights = _pixel_visibility(problem)
    term = LeastSquares(
        measurement=measurement,
        unit=norms.data_scale(problem.image),
        dual=np.zeros_like(sinogram),
        slack=None if measurement.ray_weights is None else np.zeros_like(sinogram),
        threads=threads,
    )
    start = _zeros(problem, grid.shape)
    if coarse is not None:
        _interpolate(coarse, problem, norms, start, term)
    elif x0 is not None:
        start[...] = np.pad(x0 / norms.image_scale, problem.margins, "edge")
    if x0 is not None:
        start[inner_part(problem.margins)] = x0 / norms.image_scale
    has_dual = coarse is not None
    del coarse  # before the other variables take their memory
    if term.has_slack:
        has_start = has_dual or x0 is not None
        if has_start:
            operator.forward(start, sinogram)
        term.start_slack(sinogram if has_start else None)

    count = subsets_that_pay(grid, measurement, projector) if by_subsets else 1
    whole_term = term if extend_term is None else extend_term(term)
    schedule = schedule_for(grid, measurement, operator, whole_term, count, sinogram)
    prior = _prior(problem, count, threads)
    step_size = partial(primal_step_size, problem, count)
    solver = Solver(start, schedule, prior, step_size, pixel_weights, threads, term.has_slack)
    if has_dual:
        operator.adjoint(term.dual, solver.backprojection)
    return Minimisation(problem, norms, operator, term, prior, solver)


def _is_thin(problem: Problem) -> bool:
    shape = problem.image.shape
    return len(shape) == 3 and shape[2] < min(THIN_VOLUME, shape[1])


def _zeros(problem: Problem, shape: tuple[int, ...], dtype: Any = None) -> NDArray:
    """Return an image or a sinogram in the memory order that suits the problem."""
    dtype = dtype or problem.dtype
    if _is_thin(problem):
        return np.zeros((shape[0], shape[2], shape[1]), dtype).mT
    return np.zeros(shape, dtype)


def _prior(problem: Problem, subsets: int, threads: int) -> TotalVariation:
    shape = (*problem.grid.shape, 1)[:3]
    swaps_axes = _is_thin(problem) or len(problem.grid.shape) == 2
    axes = (0, 2, 1) if swaps_axes else (0, 1, 2)
    dual = zero_field(tuple(shape[axis] for axis in axes), problem.dtype)
    return problem.regularisation(subsets).prior(dual, axes, threads, swaps_axes)


def _norms(problem: Problem, projector: Projector, sinogram: NDArray) -> Norms:
    measurement = problem.measurement
    projector.forward(_zeros(problem, problem.image.shape) + 1, sinogram)

    def squares(views: slice) -> NDArray:
        return squared_norms(measurement, views, sinogram[views])

    return Norms(*np.sqrt(by_rows(squares, sinogram, projector.threads)).tolist())


def _pixel_visibility(problem: Problem) -> NDArray:
    """Return the pixels' weights in the stopping rule. Those of the margins are 0."""
    weights = _zeros(problem, problem.grid.shape, np.uint8)
    field = FieldOfView.of(problem.image, problem.measurement.rays)
    field.write_weights(problem.image, weights[inner_part(problem.margins)])
    return weights


def _solve_on_coarse_grid(
    problem: Problem, projector: Projector, by_subsets: bool
) -> tuple[Problem, Minimisation | None]:
    """Return the problem that is left, and a finished minimisation on a coarser grid if it pays."""
    whole = coarsened(problem, projector.table, projector.threads)
    if whole is None:
        return problem, None
    coarse = set_up(whole, from_coarse_grid=True, by_subsets=by_subsets)
    if coarse is None:
        return problem, None
    coarse.run(MARGIN_STOPPING if has_wide_margin(problem) else COARSE_STOPPING)
    margins, coarse_margins = margins_to_refine(problem, coarse.problem)
    if (margins == problem.margins).all():
        return problem, coarse

    exterior = coarse.solver.x.copy("K")
    exterior[inner_part(coarse.problem.margins - coarse_margins)] = 0
    background = coarse.projections(exterior)
    # The coarse minimisation may have subtracted a background of its own.
    background += whole.measurement.values() - coarse.problem.measurement.values()
    measurement = problem.measurement
    bins = whole.measurement.rays.bins, measurement.rays.bins
    data = _zeros(problem, measurement.data.shape)

    def subtract(views: slice) -> None:
        data[views] = measurement.values(views) - resampled(background[views], *bins)

    by_rows(subtract, data, projector.threads)
    return replace(problem, margins=margins, measurement=measurement.with_data(data)), coarse


def _interpolate(
    coarse: Minimisation, fine: Problem, norms: Norms, image: NDArray, term: LeastSquares
) -> None:
    """Take the image and the dual variable from a solution on a coarser grid."""
    grids = coarse.problem.grid, fine.grid
    bins = coarse.problem.measurement.rays.bins, fine.measurement.rays.bins
    image_factor = coarse.norms.image_scale / norms.image_scale
    dual_factor = coarse.term.unit / term.unit

    def interpolate_image(rows: slice) -> None:
        image[rows] = resampled(coarse.solver.x, *grids, rows) * image_factor

    def interpolate_dual(views: slice) -> None:
        dual = resampled(coarse.term.dual[views], *bins)
        term.dual[views] = np.where(fine.measurement.weights(views) > 0, dual * dual_factor, 0)

    by_rows(interpolate_image, image, term.threads)
    by_rows(interpolate_dual, term.dual, term.threads)
