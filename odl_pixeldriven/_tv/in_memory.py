"""The solver of `primal_dual` on arrays in memory."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._operators.engine import Engine
from .._operators.norm import inner, largest_eigenvalue
from .._projectors import make_projector, plan
from .._projectors.arrays import part
from .._projectors.threads import in_chunks
from .._scans.margin import enlarged, inner_part
from .arguments import Problem
from .primal_dual import BOUNDING_PAIRS, filtered, first_guess, relative, visibility


class Solver:
    """The state of one minimisation. `x` is the scaled image with its margins."""

    def __init__(self, engine: Engine, problem: Problem) -> None:
        self._problem, self._inner = problem, inner_part(problem.margins)
        self._dtype, self._threads = engine.options.dtype, engine.projector.threads
        self._sinogram = np.empty(engine.flat_shape, self._dtype)
        engine.projector.forward(np.ones(engine.image.shape, self._dtype), self._sinogram)
        #: The norms of the projections of ones, and of the data.
        self.norms = self._norm(self._sinogram.__getitem__), self._norm(self._data)
        self._grid, self._projector = enlarged(engine.image, problem.margins), engine.projector
        if problem.margins.any():
            self._projector = make_projector(self._grid, engine.rays, problem.options_for(engine))

    def start(self, x0: NDArray | None) -> None:
        """Work out the steps, and set up the variables."""
        shape, dtype, table = self._grid.shape, self._dtype, self._projector.table
        gain, ramp = self._problem.gain(self.norms), self._problem.ramp(table.steps)
        self.method = self._problem.method(self.norms, ramp, self._bound(ramp, gain))
        self._visible = self._visibility()
        self.x = np.zeros(shape, dtype)
        if x0 is not None:
            self.x[...] = np.pad(x0 / self.method.level, self._problem.margins, "edge")
        self._ahead, self._target = self.x.copy(), np.empty_like(self.x)
        self._dual = np.zeros_like(self._sinogram)
        self._slack = np.zeros_like(self._dual) if self.method.masked else self._dual
        solid = shape if len(shape) == 3 else (shape[0], 1, shape[1])
        sideways = solid if solid[1] > 1 else (1, 1, solid[2])
        self._flow = np.zeros(solid, dtype), np.zeros(sideways, dtype), np.zeros(solid, dtype)

    def step(self, number: int) -> float:
        """Take one step, and return its length, relative to the image's norm."""
        method, sums = self.method, np.zeros((len(self.x), 2))

        def dual_step(views: slice) -> None:
            given = self._data(views), self._problem.ray_weights(views)
            method.dual_step(
                number, self._sinogram[views], *given, self._dual[views], self._slack[views]
            )

        def add(rows: slice) -> None:
            self._target[rows] += self._ahead[rows]

        def relax(rows: slice) -> None:
            sums[rows.start] = method.relax(
                number, self.x[rows], self._ahead[rows], self._visible[rows]
            )

        self._projector.forward(self._ahead, self._sinogram)
        self._by_batches(dual_step, self._sinogram, plan.FFT_COST)
        self._back(-method.stride(number) / method.gain, self._target)
        self._by_batches(add, self.x, plan.COPY_COST)
        method.denoise(number, self._target, self._flow, self.x, self._threads)
        self._by_batches(relax, self.x, plan.FFT_COST)
        return relative(sums.sum(axis=0))

    def write(self, out: NDArray) -> None:
        """Write the user's part of the image, in the user's unit."""
        np.multiply(self.x[self._inner], self.method.level, out=out, casting="same_kind")

    def _by_batches(self, function: Callable[[slice], None], array: NDArray, cost: float) -> None:
        size = array[0].size
        in_chunks(function, len(array), max(plan.CHUNK // 2 // size, 1), cost * size, self._threads)

    def _data(self, views: slice) -> NDArray:
        """Return the data, with zeros where they have no weight."""
        data = self._problem.data[views]
        return (
            np.where(self._problem.ray_weights(views) > 0, data, 0)
            if self._problem.per_ray
            else data
        )

    def _norm(self, values: Callable[[slice], NDArray]) -> float:
        sums, problem = np.zeros(len(self._sinogram)), self._problem

        def work(views: slice) -> None:
            weights = [problem.ray_weights(views), *(part(w, views) for w in problem.per_view)]
            sums[views.start] = inner(found := values(views), found, weights)

        self._by_batches(work, self._sinogram, plan.FFT_COST)
        return math.sqrt(sums.sum())

    def _back(self, factor: float, out: NDArray) -> None:
        scalar = np.full((1,) * self._sinogram.ndim, factor)
        self._projector.back(self._sinogram, [scalar, *self._problem.per_view], out)

    def _bound(self, ramp: NDArray, gain: float) -> float:
        def sharpen(views: slice) -> None:
            self._sinogram[views] = filtered(self._sinogram[views], ramp / gain)

        def normal(x: NDArray, out: NDArray) -> float:
            self._projector.forward(x, self._sinogram)
            self._by_batches(sharpen, self._sinogram, plan.FFT_COST)
            self._back(1 / gain, out)
            return 1.0

        start = first_guess(self._grid.shape, range(self._grid.shape[-1]), self._dtype)
        return largest_eigenvalue(normal, start, (), BOUNDING_PAIRS) ** 2

    def _visibility(self) -> NDArray:
        seen, visible = (
            np.empty(self._grid.shape, self._dtype),
            np.zeros(self._grid.shape, np.uint8),
        )
        self._sinogram[...] = 1
        self._back(1 / self.method.gain, seen)
        seen = seen[self._inner]
        visible[self._inner] = visibility(seen, inner(seen, seen, ()) / seen.sum(dtype=float))
        return visible
