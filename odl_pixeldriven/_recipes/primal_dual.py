"""A primal-dual solver for least squares plus total variation, in few arrays.

It is Chambolle and Pock's method with two changes. The dual step is a ramp filter, which undoes
the blur of backprojection, so that fine detail converges as fast as coarse. And the primal step
denoises by total variation, with a few cheap sweeps that start where the last ones ended.

The filter does not commute with weights per ray. So ``w r²`` is written as the least of
``(r - z)² + z² w / (1 - w)`` over a *slack* ``z``, which becomes a further primal variable.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._kernels import variation
from .._operators.engine import Engine
from .._operators.norm import inner, largest_eigenvalue
from .._projectors import plan
from .._projectors.arrays import Factors, part
from .._projectors.threads import in_chunks, run_plainly

#: The primal step per pixel across the image, at the weight 1. Weaker weights do better with more.
STRIDE, STRIDE_POWER = 0.45, -0.3
#: Pairs of projections for the dual step's bound, and a margin for what they may miss.
BOUNDING_PAIRS, MARGIN = 6, 1.15
#: Half waves across the image, per view, up to which neighbouring views see the same.
OVERLAP = 0.6
#: The slack's share of the room that the steps have.
SLACK_SHARE = 0.3
#: What a sweep of denoising costs per pixel, in pixel-views; the fewest and most per step.
SWEEP_COST, FEWEST_SWEEPS, MOST_SWEEPS = 16, 4, 12


class Problem:
    """The data term ``½ Σ w (A x - g)²``, scaled so that the image and the norm of A are near 1."""

    def __init__(self, engine: Engine, data: NDArray, weights: Factors) -> None:
        self.engine, self._data = engine, data
        self.dtype, self.threads = np.dtype(engine.options.dtype), engine.projector.threads
        #: The weights that are constant over each view, and the others with their largest product.
        self.per_view = [w for w in weights if w[0].size == 1]
        self.per_ray = [w for w in weights if w[0].size > 1]
        self._largest = math.prod(float(w.max()) for w in self.per_ray)
        self.sinogram = np.empty(engine.flat_shape, self.dtype)
        engine.projector.forward(np.ones(engine.image.shape, self.dtype), self.sinogram)
        ones, squares = self._norm(self.sinogram.__getitem__), self._norm(self._masked)
        #: The value of the constant image whose projections are as large as the data.
        self.level = squares / ones if ones else 0.0
        self.gain = ones / math.sqrt(engine.setup.domain.size)

    def by_batches(self, function: Callable[[slice], None]) -> None:
        """Call a function of some views for all of them."""
        size = self.sinogram[0].size
        in_chunks(
            function,
            len(self.sinogram),
            max(plan.CHUNK // 2 // size, 1),
            plan.FFT_COST * size,
            self.threads,
        )

    def ray_weights(self, views: slice) -> NDArray:
        """Return the weights that vary within views, at most 1."""
        factors = [part(w, views) for w in self.per_ray]
        return (math.prod(factors, start=np.float64(1 / self._largest))).astype(self.dtype)

    def _masked(self, views: slice) -> NDArray:
        data = self._data[views]
        return np.where(self.ray_weights(views) > 0, data, 0) if self.per_ray else data

    def data(self, views: slice) -> NDArray:
        """Return the scaled data, with zeros where they have no weight."""
        return np.multiply(self._masked(views), 1 / (self.level * self.gain), dtype=self.dtype)

    def _norm(self, values: Callable[[slice], NDArray]) -> float:
        sums = np.zeros(len(self.sinogram))

        def work(views: slice) -> None:
            weights = [self.ray_weights(views)] if self.per_ray else []
            found = values(views)
            sums[views.start] = inner(
                found, found, weights + [part(w, views) for w in self.per_view]
            )

        self.by_batches(work)
        return math.sqrt(sums.sum())

    def back(self, factor: float, out: NDArray) -> None:
        """Write `factor` times the scaled adjoint of the `sinogram` to `out`."""
        scalar = np.full((1,) * self.sinogram.ndim, factor / self.gain)
        self.engine.projector.back(self.sinogram, [scalar, *self.per_view], out)

    def filtered(self, values: NDArray, response: NDArray) -> NDArray:
        """Multiply the cosine series of each line of bins by a `response`."""
        from scipy import fft  # not needed at start-up

        series = fft.dct(values, axis=1, overwrite_x=True)
        series *= response.astype(self.dtype).reshape(-1, *(1,) * (values.ndim - 2))
        return fft.idct(series, axis=1, overwrite_x=True)


def _ramp(problem: Problem) -> NDArray:
    """Return about the inverse of ``A A*``, which levels off where views no longer overlap."""
    engine = problem.engine
    (views, bins), step = engine.flat_shape[:2], float(min(engine.table.steps.typical[0], 1e3))
    # In half waves across the image.
    waves = np.arange(bins) * step * max(engine.table.shape[:2]) / bins
    return 1 + np.minimum(waves, min(OVERLAP * views, max(engine.table.shape[:2])))


def _dual_steps(problem: Problem, stride: float) -> NDArray:
    """Return the largest multiple of the ramp that goes with the primal `stride`."""
    ramp, sinogram = _ramp(problem), problem.sinogram

    def sharpen(views: slice) -> None:
        sinogram[views] = problem.filtered(sinogram[views], ramp / problem.gain)

    def normal(x: NDArray, out: NDArray) -> float:
        problem.engine.projector.forward(x, sinogram)
        problem.by_batches(sharpen)
        problem.back(1.0, out)
        return 1.0

    start = np.random.default_rng(0).standard_normal(problem.engine.image.shape, problem.dtype)
    start += 0.1
    bound = MARGIN * largest_eigenvalue(normal, start, (), BOUNDING_PAIRS) ** 2
    return ramp * ((1 - SLACK_SHARE * bool(problem.per_ray)) / (stride * bound))


class Solver:
    """The state of one minimisation. `x` is the scaled image, and is updated in place."""

    def __init__(self, problem: Problem, weight: float, floor: float, x: NDArray) -> None:
        self.problem, self.x, image = problem, x, problem.engine.image
        across = float(np.median(image.shape))
        self._stride = stride = max(STRIDE * across * max(weight, 1e-3) ** STRIDE_POWER, 1.0)
        steps = _dual_steps(problem, stride)
        self._response, self._slack_step = steps / (1 + steps), SLACK_SHARE / steps.max()
        self._dual = np.zeros_like(problem.sinogram)
        self._slack = np.zeros_like(self._dual) if problem.per_ray else None
        self._solid = shape = image.shape if x.ndim == 3 else (image.shape[0], 1, image.shape[1])
        self._target, self._before = np.empty_like(x), np.empty_like(x)
        sideways = shape if shape[1] > 1 else (1, 1, shape[2])
        self._flow = np.zeros(shape, x.dtype), np.zeros(sideways, x.dtype), np.zeros(shape, x.dtype)
        axes = np.median(image.step) / image.step * (np.array(image.shape) > 1)
        axes = axes if x.ndim == 3 else np.insert(axes, 1, 0)
        step = 0.45 / max(axes @ axes, 1e-3)  # under 2 over the squared norm of the differences
        self._numbers = np.array(
            [*axes, floor, step, max(stride * weight / across, 1e-18)], x.dtype
        )
        # Such a step overshoots on the finest detail, which is stable only in pairs.
        self._sweeps = (
            int(np.clip(len(self._dual) // SWEEP_COST, FEWEST_SWEEPS, MOST_SWEEPS)) // 2 * 2
        )

    def step(self) -> float:
        """Take one step, and return by how much it changed `x`, relative to its norm."""
        problem, x = self.problem, self.x
        problem.engine.projector.forward(x, problem.sinogram)
        problem.by_batches(self._dual_step)
        problem.back(-self._stride, self._target)
        self._target += x
        self._before[...] = x
        self._denoise()
        self._before -= x
        return math.sqrt(inner(self._before, self._before, ()) / max(inner(x, x, ()), 1e-300))

    def _dual_step(self, views: slice) -> None:
        """Turn the projections into the extrapolated dual variable, and update the slack."""
        problem, dual, out = self.problem, self._dual[views], self.problem.sinogram[views]
        out *= self.x.dtype.type(1 / problem.gain)
        out -= problem.data(views)
        out -= dual
        if self._slack is not None:
            out -= self._slack[views]
        change = problem.filtered(out, self._response)
        dual += change
        np.add(dual, change, out=out)
        if self._slack is not None:
            slack, weights, step = (
                self._slack[views],
                problem.ray_weights(views),
                float(self._slack_step),
            )
            slack += step * out
            slack *= (1 - weights) / (1 - weights + step * weights)

    def _denoise(self) -> None:
        x, target = self.x.reshape(self._solid), self._target.reshape(self._solid)
        flow, numbers, threads = self._flow, self._numbers, self.problem.threads
        cost = SWEEP_COST // 2 * x[0].size

        def settle(start: int, stop: int) -> None:
            variation.settle(target, flow, numbers, (start, stop), x)

        def climb(start: int, stop: int) -> None:
            variation.climb(x, numbers, (start, stop), flow)

        for half in [settle, climb] * self._sweeps + [settle]:
            run_plainly(half, len(x), cost, threads)
