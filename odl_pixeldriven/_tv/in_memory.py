"""The solver of `primal_dual` on arrays in memory."""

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
from .arguments import Problem
from .coarse import COARSE_STEPS, COARSE_TOLERANCE, coarsened, resampled
from .primal_dual import BOUNDING_PAIRS, filtered, first_guess, iterate, relative, visibility


class Solver:
    """The state of one minimisation. `x` is the scaled image with its margins."""

    def __init__(self, problem: Problem, projector: Projector) -> None:
        """Take the `projector` of the image without its margins."""
        self._problem = problem
        self._inner = inner_part(problem.margins)
        self._grid = problem.grid
        self._dtype = problem.dtype
        self._threads = projector.threads
        self._projector = projector
        self._sinogram = np.empty(problem.data.shape, self._dtype)
        projector.forward(np.ones(problem.image.shape, self._dtype), self._sinogram)
        #: The norms of the projections of ones, and of the data.
        self.norms = self._norm(self._sinogram.__getitem__), self._norm(problem.counted)
        if problem.margins.any():
            self._projector = make_projector(self._grid, problem.rays, problem.options)
        #: The length of each step so far, relative to the image's norm.
        self.moves: list[float] = []

    def start(self, x0: NDArray | None = None) -> None:
        """Work out the steps, and set up the variables."""
        shape = self._grid.shape
        dtype = self._dtype
        table = self._projector.table
        gain = self._problem.gain(self.norms)
        ramp = self._problem.ramp(table.steps)
        self.method = self._problem.method(self.norms, ramp, self._bound(ramp, gain))
        self._visible = self._visibility()
        self.x, self._ahead, self._target = (np.zeros(shape, dtype) for _ in range(3))
        if x0 is not None:
            self._ahead[...] = np.pad(x0 / self.method.level, self._problem.margins, "edge")
        self._dual = np.zeros(self._sinogram.shape, dtype)
        self._slack = np.zeros(self._dual.shape, dtype) if self.method.masked else self._dual
        solid = shape if len(shape) == 3 else (shape[0], 1, shape[1])
        sideways = solid if solid[1] > 1 else (1, 1, solid[2])
        self._flow = np.zeros(solid, dtype), np.zeros(sideways, dtype), np.zeros(solid, dtype)

    def start_from_coarse_grid(self) -> None:
        """Move the variables to where a minimisation on a coarser grid ends, if that pays."""
        own = self._problem
        problem = coarsened(own, self._projector.table, self.method.level, self._threads)
        if problem is None:
            return
        coarse = Solver(problem, make_projector(problem.image, problem.rays, problem.options))
        if not all(coarse.norms):
            return
        coarse.start()
        iterate(coarse.step, coarse.moves, COARSE_STEPS, COARSE_TOLERANCE, None)
        level = coarse.method.level

        def image(rows: slice) -> None:
            self._ahead[rows] = resampled(coarse.x, coarse._grid, self._grid, rows) * level

        def residuals(views: slice) -> None:
            found = resampled(coarse._dual[views], problem.rays.bins, own.rays.bins)
            found *= level * coarse.method.gain / self.method.gain
            if self.method.masked:  # a residual is the sum of both, which the weight shares out
                weights = own.ray_weights(views)
                left = self._sinogram[views]
                left -= own.counted(views) / self.method.level
                self._slack[views] = left * (1 - weights) / self.method.gain
                found *= weights > 0
            self._dual[views] = found

        self._by_rows(image, self.x)
        if self.method.masked:
            self._projector.forward(self._ahead, self._sinogram)
        self._by_rows(residuals, self._sinogram)

    def step(self, number: int) -> None:
        """Take one step, and add its length to the `moves`."""
        method = self.method

        def dual_step(views: slice) -> None:
            given = self._problem.counted(views), self._problem.ray_weights(views)
            method.dual_step(
                number, self._sinogram[views], *given, self._dual[views], self._slack[views]
            )

        def add(rows: slice) -> None:
            self._target[rows] += self._ahead[rows]

        def relax(rows: slice) -> NDArray:
            return method.relax(number, self.x[rows], self._ahead[rows], self._visible[rows])

        self._projector.forward(self._ahead, self._sinogram)
        self._by_rows(dual_step, self._sinogram)
        self._back(-method.stride(number) / method.gain, self._target)
        self._by_rows(add, self.x)
        method.denoise(number, self._target, self._flow, self.x, self._threads)
        self.moves.append(relative(self._by_rows(relax, self.x)))

    def write(self, out: NDArray) -> None:
        """Write the user's part of the image, in the user's unit."""
        np.multiply(self.x[self._inner], self.method.level, out=out, casting="same_kind")

    def _by_rows(self, function: Callable[[slice], Any], array: NDArray) -> Any:
        return by_rows(function, array, self._threads)

    def _norm(self, values: Callable[[slice], NDArray]) -> float:
        problem = self._problem

        def squares(views: slice) -> float:
            weights = [problem.ray_weights(views), *(part(w, views) for w in problem.per_view)]
            return inner(found := values(views), found, weights)

        return math.sqrt(self._by_rows(squares, self._sinogram))

    def _back(self, factor: float, out: NDArray) -> None:
        scalar = np.full((1,) * self._sinogram.ndim, factor)
        self._projector.back(self._sinogram, [scalar, *self._problem.per_view], out)

    def _bound(self, ramp: NDArray, gain: float) -> float:
        def sharpen(views: slice) -> None:
            self._sinogram[views] = filtered(self._sinogram[views], ramp / gain)

        def normal(x: NDArray, out: NDArray) -> float:
            self._projector.forward(x, self._sinogram)
            self._by_rows(sharpen, self._sinogram)
            self._back(1 / gain, out)
            return 1.0

        start = first_guess(self._grid.shape, range(self._grid.shape[-1]), self._dtype)
        return largest_eigenvalue(normal, start, (), self._threads, BOUNDING_PAIRS) ** 2

    def _visibility(self) -> NDArray:
        whole = np.empty(self._grid.shape, self._dtype)
        visible = np.zeros(self._grid.shape, np.uint8)
        self._sinogram[...] = 1
        self._back(1 / self.method.gain, whole)
        seen = whole[self._inner]

        def sums(rows: slice) -> NDArray:
            return np.array([inner(seen[rows], seen[rows], ()), seen[rows].sum(dtype=float)])

        def weigh(rows: slice) -> None:
            visible[self._inner][rows] = visibility(seen[rows], float(squares / total))

        squares, total = self._by_rows(sums, seen)
        self._by_rows(weigh, seen)
        return visible
