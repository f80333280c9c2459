"""The iteration of `primal_dual` on arrays in memory."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import free_memory
from .._operators.norm import inner
from .._projection.projectors import Projector, make_projector
from .._projection.projectors.arrays import part
from .._projection.threads import Tick, by_rows
from .margin import inner_part
from .primal_dual import PrimalDual, relative_update
from .stopping import FEWEST_ITERATIONS, StoppingRule, visibility
from .tv.coarse import (
    COARSE_STOPPING,
    MARGIN_STOPPING,
    coarsened,
    has_wide_margin,
    margins_to_refine,
    resampled,
)
from .tv.eigenvalue import preconditioned_eigenvalue
from .tv.problem import Norms, Problem

#: With fewer slices than this, the loops along the last axis would be too short for the processor's
#: vectors. The last two axes of all arrays are then swapped in memory.
THIN_VOLUME = 24
#: The volumes and sinograms that the solver allocates, the result included.
VOLUMES = 7.25
SINOGRAMS = 2


def require_memory(
    image_shape: tuple[int, ...], data_shape: tuple[int, ...], dtype: Any, with_data: bool = False
) -> None:
    """Refuse a problem that does not fit in memory; `with_data`, if those are still to be read."""
    sinograms = SINOGRAMS + 1 if with_data else SINOGRAMS
    numbers = VOLUMES * math.prod(image_shape) + sinograms * math.prod(data_shape)
    needed = numbers * np.dtype(dtype).itemsize
    free = free_memory()
    if needed > free:
        raise MemoryError(
            f"`reconstruct_tv` needs {needed / 1e9:.3g} GB for {image_shape} pixels, where "
            f"{free / 1e9:.3g} GB are free; use `chunked.reconstruct_tv`, which works slab by "
            "slab, or bin the data"
        )


class Solver:
    """The variables of one minimisation. `x` is the scaled image, with its margins."""

    def __init__(self, problem: Problem, projector: Projector) -> None:
        """Compute the problem's `norms`, given the `projector` of the image without margins."""
        self._problem = problem
        self._projector = projector
        self._threads = projector.threads
        shape = problem.image.shape
        self._is_thin = len(shape) == 3 and shape[2] < min(THIN_VOLUME, shape[1])
        #: Work space for projections, and for whatever is to be backprojected.
        self._sinogram = self._zeros(problem.data.shape)
        projector.forward(self._zeros(shape) + 1, self._sinogram)
        self.norms = Norms(self._norm(self._sinogram.__getitem__), self._norm(problem.valid_data))
        #: The relative update of the image in each iteration so far.
        self.updates: list[float] = []
        #: The weighted norm of the residual in the latest iteration.
        self.residual_norm = self.norms.data
        self._tv_weights: NDArray | None = None

    def start(self, x0: NDArray | None = None, *, from_coarse_grid: bool = False) -> None:
        """Choose the step sizes, and initialise the variables."""
        coarse = self._solve_on_coarse_grid() if from_coarse_grid else None
        if coarse is not None:
            self._fix_outer_margin(coarse)
        problem = self._problem
        grid = problem.grid
        if problem.margins.any():
            require_memory(grid.shape, (0,), problem.dtype)
            self._projector = make_projector(grid, problem.rays, problem.options)
        self.method = self._method_for(problem, self._projector)
        self._visibility = self._pixel_visibility()

        self._relaxed = self._zeros(grid.shape)
        self._dual = self._zeros(problem.data.shape)
        if coarse is not None:
            self._interpolate_from(coarse)
        elif x0 is not None:
            self._relaxed[...] = np.pad(x0 / self.method.image_scale, problem.margins, "edge")
        if x0 is not None:
            self._relaxed[inner_part(problem.margins)] = x0 / self.method.image_scale
        has_start = coarse is not None or x0 is not None
        del coarse  # before the other variables take their memory

        self.x, self._noisy = self._zeros(grid.shape), self._zeros(grid.shape)
        self._slack = self._zeros(problem.data.shape) if self.method.has_slack else self._dual
        volume = self._in_memory_order(self.x).shape
        along_columns = volume if volume[1] > 1 else (1, 1, volume[2])
        self._tv_dual = (
            np.zeros(volume, problem.dtype),
            np.zeros(along_columns, problem.dtype),
            np.zeros(volume, problem.dtype),
        )
        if self.method.has_slack and has_start:
            self._start_slack()

    @property
    def fewest_iterations(self) -> int:
        """The number from which the updates tell the distance to the minimiser."""
        return FEWEST_ITERATIONS

    def run(
        self,
        stopping: StoppingRule,
        after_each: Callable[[], object] | None = None,
        tick: Tick = None,
    ) -> None:
        """Iterate until it is time to stop."""

        def iterate(iteration: int) -> None:
            self.iterate(iteration)
            if after_each is not None:
                after_each()

        replace(stopping, fewest=self.fewest_iterations).run(iterate, self.updates, tick)

    def iterate(self, iteration: int) -> None:
        """Do one iteration, and append its relative update to `updates`."""
        method = self.method
        problem = self._problem

        def dual_step(views: slice) -> float:
            return method.dual_step(
                iteration,
                self._sinogram[views],
                problem.valid_data(views),
                problem.ray_weights(views),
                [part(weights, views) for weights in problem.view_weights],
                self._dual[views],
                self._slack[views],
            )

        def add_relaxed(rows: slice) -> None:
            self._noisy[rows] += self._relaxed[rows]

        def relax(rows: slice) -> NDArray:
            arrays = self.x, self._relaxed, self._visibility
            return method.relax(iteration, *(self._in_memory_order(a[rows]) for a in arrays))

        self._project_relaxed(iteration)
        self.residual_norm = math.sqrt(self._by_rows(dual_step, self._sinogram))
        self._backproject(method.backprojection_factor(iteration), self._noisy)
        self._by_rows(add_relaxed, self.x)
        self._denoise(iteration)
        self.updates.append(relative_update(self._by_rows(relax, self.x)))

    def restart(self, weight: float) -> None:
        """Start again from zero with another weight, but without the set-up."""
        self.method = replace(self.method, weight=weight)
        self.updates.clear()
        for variable in self._relaxed, self._dual, self._slack, *self._tv_dual:
            variable[...] = 0

    def projections(self) -> NDArray:
        """Return the projections of the image and its margins, in the unit of the data."""
        self._projector.forward(self.x, self._sinogram)
        return self._sinogram * self.method.image_scale

    def write_image(self, out: NDArray) -> None:
        """Write the image without its margins, in the user's unit."""
        image = self.x[inner_part(self._problem.margins)]
        np.multiply(image, self.method.image_scale, out=out, casting="same_kind")

    def _method_for(self, problem: Problem, projector: Projector) -> PrimalDual:
        ramp = problem.ramp(projector.table.steps)
        scale = problem.operator_scale(self.norms)
        sinogram = self._sinogram[: len(problem.data)]
        eigenvalue = preconditioned_eigenvalue(problem, projector, ramp, scale, sinogram)
        return problem.method(self.norms, ramp, eigenvalue)

    def _denoise(self, iteration: int) -> None:
        noisy, x = self._in_memory_order(self._noisy), self._in_memory_order(self.x)
        axes = (0, 2, 1) if self._is_thin or self.x.ndim == 2 else (0, 1, 2)
        self.method.denoise(
            iteration, noisy, self._tv_dual, x, axes, self._threads, self._tv_weights
        )

    @staticmethod
    def _coarse_solver(problem: Problem, projector: Projector) -> "Solver":
        return Solver(problem, projector)

    def _project_relaxed(self, iteration: int) -> None:
        """Write the model of the data to the work space."""
        self._projector.forward(self._relaxed, self._sinogram)

    def _solve_on_coarse_grid(self) -> "Solver | None":
        """Return a finished solver on a coarser grid, if that pays. Its unit is the scaled one."""
        image_scale = self.norms.data / self.norms.ones
        table = self._projector.table
        problem = coarsened(self._problem, table, image_scale, self._threads)
        if problem is None:
            return None
        projector = make_projector(problem.image, problem.rays, problem.options)
        coarse = self._coarse_solver(problem, projector)
        if not all(coarse.norms):
            return None
        coarse.start(from_coarse_grid=True)
        stopping = MARGIN_STOPPING if has_wide_margin(self._problem) else COARSE_STOPPING
        coarse.run(stopping)
        return coarse

    def _fix_outer_margin(self, coarse: "Solver") -> None:
        """Narrow wide margins to a rim, and keep the coarse solution for all that lies beyond."""
        fine = self._problem
        margins, coarse_margins = margins_to_refine(fine, coarse._problem)
        if (margins == fine.margins).all():
            return
        exterior = coarse.x * coarse.x.dtype.type(coarse.method.image_scale)
        exterior[inner_part(coarse._problem.margins - coarse_margins)] = 0
        projections = coarse._sinogram
        coarse._projector.forward(exterior, projections)
        if coarse._problem.background is not None:
            projections += coarse._problem.background
        background = self._zeros(fine.data.shape)
        image_scale = self.norms.data / self.norms.ones

        def interpolate(views: slice) -> None:
            values = resampled(projections[views], coarse._problem.rays.bins, fine.rays.bins)
            background[views] = values * image_scale

        self._by_rows(interpolate, background)
        self._problem = replace(fine, margins=margins, background=background)

    def _interpolate_from(self, coarse: "Solver") -> None:
        """Take the image and the dual variable from a solution on a coarser grid."""
        fine = self._problem
        grids = coarse._problem.grid, fine.grid
        scale = coarse.method.image_scale
        dual_scale = scale * coarse.method.operator_scale / self.method.operator_scale

        def interpolate_image(rows: slice) -> None:
            self._relaxed[rows] = resampled(coarse.x, *grids, rows) * scale

        def interpolate_dual(views: slice) -> None:
            dual = resampled(coarse._dual[views], coarse._problem.rays.bins, fine.rays.bins)
            self._dual[views] = np.where(fine.ray_weights(views) > 0, dual * dual_scale, 0)

        self._by_rows(interpolate_image, self._relaxed)
        self._by_rows(interpolate_dual, self._sinogram)

    def _start_slack(self) -> None:
        problem = self._problem

        def start_views(views: slice) -> None:
            given = problem.valid_data(views), problem.ray_weights(views)
            self._slack[views] = self.method.initial_slack(self._sinogram[views], *given)

        self._projector.forward(self._relaxed, self._sinogram)
        self._by_rows(start_views, self._sinogram)

    def _zeros(self, shape: tuple[int, ...], dtype: Any = None) -> NDArray:
        """Return an image or a sinogram in the memory order that suits the problem."""
        dtype = dtype or self._problem.dtype
        if self._is_thin:
            return np.zeros((shape[0], shape[2], shape[1]), dtype).mT
        return np.zeros(shape, dtype)

    def _in_memory_order(self, image: NDArray) -> NDArray:
        """Return a contiguous view with three axes."""
        return np.atleast_3d(image).mT if self._is_thin or image.ndim == 2 else image

    def _by_rows(self, function: Callable[[slice], Any], array: NDArray) -> Any:
        return by_rows(function, array, self._threads)

    def _norm(self, get_views: Callable[[slice], NDArray]) -> float:
        """Return the weighted norm of a sinogram, which is read a few views at a time."""
        problem = self._problem

        def squared_norm(views: slice) -> float:
            values = get_views(views)
            weights = [problem.ray_weights(views), *(part(w, views) for w in problem.view_weights)]
            return inner(values, values, weights)

        return math.sqrt(self._by_rows(squared_norm, self._sinogram))

    def _backproject(self, factor: float, out: NDArray) -> None:
        scalar = np.full((1,) * self._sinogram.ndim, factor)
        self._projector.back(self._sinogram, [scalar, *self._problem.view_weights], out)

    def _pixel_visibility(self) -> NDArray:
        """Return the pixels' weights in the stopping rule. Those of the margins are 0."""
        shape = self._problem.grid.shape
        image = inner_part(self._problem.margins)
        backprojection = self._zeros(shape)
        self._sinogram[...] = 1
        self._backproject(1 / self.method.operator_scale, backprojection)
        sensitivity = backprojection[image]
        weights = self._zeros(shape, np.uint8)

        def moments(rows: slice) -> NDArray:
            values = sensitivity[rows]
            return np.array([inner(values, values, ()), values.sum(dtype=float)])

        def write_weights(rows: slice) -> None:
            weights[image][rows] = visibility(sensitivity[rows], float(squares / total))

        squares, total = self._by_rows(moments, sensitivity)
        self._by_rows(write_weights, sensitivity)
        return weights
