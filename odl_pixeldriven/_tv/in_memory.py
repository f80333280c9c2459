"""The iteration of `primal_dual` on arrays in memory."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._operators.norm import inner, largest_eigenvalue
from .._parallel.threads import by_rows
from .._projectors import Projector, make_projector
from .._projectors.arrays import part
from .._sinograms.margin import inner_part
from .._sinograms.ramp import cosine_filtered
from .coarse import COARSE_STOPPING, coarsened, resampled
from .primal_dual import LANCZOS_ITERATIONS, lanczos_start, relative_update
from .problem import Norms, Problem
from .stopping import visibility


class Solver:
    """The variables of one minimisation. `x` is the scaled image, with its margins."""

    def __init__(self, problem: Problem, projector: Projector) -> None:
        """Compute the problem's `norms`, given the `projector` of the image without margins."""
        self._problem = problem
        self._grid = problem.grid
        self._inner = inner_part(problem.margins)
        self._dtype = problem.dtype
        self._threads = projector.threads
        #: Work space for projections, and for whatever is to be backprojected.
        self._sinogram = np.empty(problem.data.shape, self._dtype)
        projector.forward(np.ones(problem.image.shape, self._dtype), self._sinogram)
        self.norms = Norms(self._norm(self._sinogram.__getitem__), self._norm(problem.valid_data))
        if problem.margins.any():
            projector = make_projector(self._grid, problem.rays, problem.options)
        self._projector = projector
        #: The relative update of the image in each iteration so far.
        self.updates: list[float] = []

    def start(self, x0: NDArray | None = None) -> None:
        """Choose the step sizes, and initialise the variables."""
        problem = self._problem
        shape = self._grid.shape
        ramp = problem.ramp(self._projector.table.steps)
        eigenvalue = self._largest_eigenvalue(ramp, problem.operator_scale(self.norms))
        self.method = problem.method(self.norms, ramp, eigenvalue)
        self._visibility = self._pixel_visibility()

        self.x = np.zeros(shape, self._dtype)
        self._relaxed = np.zeros(shape, self._dtype)
        self._noisy = np.zeros(shape, self._dtype)
        if x0 is not None:
            self._relaxed[...] = np.pad(x0 / self.method.image_scale, problem.margins, "edge")
        self._dual = np.zeros(self._sinogram.shape, self._dtype)
        self._slack = np.zeros_like(self._dual) if self.method.has_slack else self._dual
        volume = shape if len(shape) == 3 else (shape[0], 1, shape[1])
        along_columns = volume if volume[1] > 1 else (1, 1, volume[2])
        self._tv_dual = (
            np.zeros(volume, self._dtype),
            np.zeros(along_columns, self._dtype),
            np.zeros(volume, self._dtype),
        )

    def start_from_coarse_grid(self) -> None:
        """Set the variables to the solution on a coarser grid, if that pays."""
        fine = self._problem
        method = self.method
        problem = coarsened(fine, self._projector.table, method.image_scale, self._threads)
        if problem is None:
            return
        coarse = Solver(problem, make_projector(problem.image, problem.rays, problem.options))
        if not all(coarse.norms):
            return
        coarse.start()
        COARSE_STOPPING.run(coarse.iterate, coarse.updates)
        scale = coarse.method.image_scale

        def interpolate_image(rows: slice) -> None:
            self._relaxed[rows] = resampled(coarse.x, coarse._grid, self._grid, rows) * scale

        def interpolate_dual(views: slice) -> None:
            dual = resampled(coarse._dual[views], problem.rays.bins, fine.rays.bins)
            dual *= scale * coarse.method.operator_scale / method.operator_scale
            if method.has_slack:  # at the minimiser, the slack is (1 - w) times the residual
                weights = fine.ray_weights(views)
                residual = self._sinogram[views]
                residual -= fine.valid_data(views) / method.image_scale
                self._slack[views] = residual * (1 - weights) / method.operator_scale
                dual = np.where(weights > 0, dual, 0)
            self._dual[views] = dual

        self._by_rows(interpolate_image, self.x)
        if method.has_slack:
            self._projector.forward(self._relaxed, self._sinogram)
        self._by_rows(interpolate_dual, self._sinogram)

    def iterate(self, iteration: int) -> None:
        """Do one iteration, and append its relative update to `updates`."""
        method = self.method

        def dual_step(views: slice) -> None:
            method.dual_step(
                iteration,
                self._sinogram[views],
                self._problem.valid_data(views),
                self._problem.ray_weights(views),
                self._dual[views],
                self._slack[views],
            )

        def add_relaxed(rows: slice) -> None:
            self._noisy[rows] += self._relaxed[rows]

        def relax(rows: slice) -> NDArray:
            return method.relax(
                iteration, self.x[rows], self._relaxed[rows], self._visibility[rows]
            )

        self._projector.forward(self._relaxed, self._sinogram)
        self._by_rows(dual_step, self._sinogram)
        self._backproject(method.backprojection_factor(iteration), self._noisy)
        self._by_rows(add_relaxed, self.x)
        method.denoise(iteration, self._noisy, self._tv_dual, self.x, self._threads)
        self.updates.append(relative_update(self._by_rows(relax, self.x)))

    def residual_norm(self) -> float:
        """Return the weighted norm of the data less the projections of the image."""
        self._projector.forward(self.x, self._sinogram)
        scale = self.method.image_scale
        return self._norm(
            lambda views: self._problem.valid_data(views) - scale * self._sinogram[views]
        )

    def write_image(self, out: NDArray) -> None:
        """Write the image without its margins, in the user's unit."""
        np.multiply(self.x[self._inner], self.method.image_scale, out=out, casting="same_kind")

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

    def _largest_eigenvalue(self, ramp: NDArray, operator_scale: float) -> float:
        """Return that of ``A* ramp A`` for the scaled A, which limits the step sizes."""

        def filter_views(views: slice) -> None:
            self._sinogram[views] = cosine_filtered(self._sinogram[views], ramp / operator_scale)

        def normal_operator(x: NDArray, out: NDArray) -> float:
            self._projector.forward(x, self._sinogram)
            self._by_rows(filter_views, self._sinogram)
            self._backproject(1 / operator_scale, out)
            return 1.0

        start = lanczos_start(self._grid.shape, range(self._grid.shape[-1]), self._dtype)
        root = largest_eigenvalue(normal_operator, start, (), self._threads, LANCZOS_ITERATIONS)
        return root**2

    def _pixel_visibility(self) -> NDArray:
        """Return the pixels' weights in the stopping rule. Those of the margins are 0."""
        backprojection = np.empty(self._grid.shape, self._dtype)
        self._sinogram[...] = 1
        self._backproject(1 / self.method.operator_scale, backprojection)
        sensitivity = backprojection[self._inner]
        weights = np.zeros(self._grid.shape, np.uint8)

        def moments(rows: slice) -> NDArray:
            values = sensitivity[rows]
            return np.array([inner(values, values, ()), values.sum(dtype=float)])

        def write_weights(rows: slice) -> None:
            weights[self._inner][rows] = visibility(sensitivity[rows], float(squares / total))

        squares, total = self._by_rows(moments, sensitivity)
        self._by_rows(write_weights, sensitivity)
        return weights
