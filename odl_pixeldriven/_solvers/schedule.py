"""The iteration of `primal_dual` by subsets of the views, which needs fewer projections.

This is the stochastic primal-dual hybrid gradient method of Chambolle, Ehrhardt, Richtárik and
Schönlieb (SIAM J. Optim. 28, 2018). It keeps the backprojection ``b = A* y`` of the dual variable.
An iteration visits each of ``n`` interleaved subsets once, in a seeded random order:

    Δy = Σ (1 + Σ)⁻¹ (A x - g - y),  y += Δy              on the subset's views
    Δb = A* Δy,  b += Δb
    x  = denoise(x - τ (b + n Δb))

The step sizes must satisfy ``n τ ‖A* Δy‖² ≤ ⟨Δy, Σ⁻¹ Δy⟩``. Both sides are at hand, so Σ starts
above the size that is safe for every ``Δy``, and is reduced for a subset that violates this. That
also covers subsets whose views are spaced or weighted unlike those of the first one.

Weights per ray would converge no sooner this way, so they are solved with all views at once.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._projection.projectors import Projector, make_projector
from .._projection.projectors.arrays import part
from .._projection.threads import run_plainly
from .primal_dual import (
    SMALLEST_STEP_WEIGHT,
    WARM_UP_ITERATIONS,
    PrimalDual,
    relative_update,
    times_view_weights,
)
from .priors.tiling import STAGE_COST
from .ramp import filtered_squares
from .solver import Solver
from .tv.problem import Problem
from .update_kernels import BLOCK, SAMPLING, extrapolate

#: A subset's projections should cost about as much as its primal step: this many parallel views.
SUBSET_COST = 30
#: They must also outweigh the interpreter's overhead, which takes this many pixels times views.
LEAST_WORK = 2**22
#: The fewest views in a subset, so that it still sees the object from all sides.
FEWEST_VIEWS = 8
#: Fewer subsets gain less than the over-relaxation that they forgo, and more gain nothing further.
FEWEST_SUBSETS = 10
MOST_SUBSETS = 16
#: After this many iterations, the dual variables have taken enough steps for the stopping rule.
FEWEST_PASSES = 3
#: The first primal step sizes of all subsets add up to that without subsets, times this factor for
#: images or volumes, and times this power of the weight. They decay to this fraction. These values
#: gave the fewest iterations on simulated and measured scans.
STEP_FACTOR = {2: 0.9, 3: 1.45}
STEP_EXPONENT = -0.25
FINAL_STEP_FRACTION = {2: 1.0, 3: 0.5}
#: Σ starts at this many times the size that is safe. More makes the image oscillate.
OPTIMISM = 1.5


@dataclass(frozen=True, kw_only=True)
class SubsetPrimalDual(PrimalDual):
    """The update rules for one subset. The ramp and the eigenvalue are that subset's."""

    subsets: int

    @cached_property
    def sweeps(self) -> int:
        """The smallest even number of denoising sweeps, since every subset repeats them."""
        return 2

    def primal_step_size(self, iteration: int) -> float:
        """Return τ."""
        ndim = len(self.image.shape)
        factor = STEP_FACTOR[ndim]
        factor *= max(self.weight, SMALLEST_STEP_WEIGHT) ** STEP_EXPONENT
        decay = min(max(WARM_UP_ITERATIONS / iteration, FINAL_STEP_FRACTION[ndim]), 1.0)
        return factor * decay * super().primal_step_size(1) / self.subsets

    def dual_step_sizes(self, iteration: int) -> NDArray:
        """Return Σ, at each cosine frequency of the detector."""
        return super().dual_step_sizes(iteration) * (OPTIMISM / self.subsets)

    def relaxation(self, iteration: int) -> float:
        """Return 1, since the method has no over-relaxation."""
        return 1.0


@dataclass
class _Subset:
    """Some views, and the step sizes that suit them."""

    views: NDArray
    projector: Projector
    method: PrimalDual


class SubsetSolver(Solver):
    """A solver that works by subsets if that pays, and otherwise with all views at once."""

    _subsets: list[_Subset]

    def start(self, x0: NDArray | None = None, *, from_coarse_grid: bool = False) -> None:
        """Choose the step sizes, and initialise the variables."""
        super().start(x0, from_coarse_grid=from_coarse_grid)
        if not self._subsets:
            return
        self._random = np.random.default_rng(0)
        self.x[...] = self._relaxed
        self._previous_sample = self._sample(self.x).copy()
        self._dual_backprojection = self._relaxed  # nothing is relaxed, so that memory is free
        self._dual_backprojection[...] = 0
        if self._dual.any():
            self._sinogram[...] = self._dual
            self._backproject(1 / self.method.operator_scale, self._dual_backprojection)

    @property
    def fewest_iterations(self) -> int:
        """The number from which the updates tell the distance to the minimiser."""
        return FEWEST_PASSES if self._subsets else super().fewest_iterations

    def iterate(self, iteration: int) -> None:
        """Do one iteration, and append its relative update to `updates`."""
        if not self._subsets:
            super().iterate(iteration)
            return
        order = self._random.permutation(len(self._subsets))
        self.residual_norm = math.sqrt(sum(self._visit(self._subsets[n], iteration) for n in order))
        samples = self._sample(self.x), self._previous_sample, self._sample(self._visibility)
        self.updates.append(relative_update(self.method.relax(iteration, *samples)))

    def _method_for(self, problem: Problem, projector: Projector) -> PrimalDual:
        self._subsets = []
        dealt = _deal_out_views(problem, projector)
        if not dealt:
            return super()._method_for(problem, projector)
        projectors = [
            make_projector(problem.grid, problem.rays.take(views), problem.options)
            for views in dealt
        ]
        of_first = super()._method_for(problem.take(dealt[0]), projectors[0])
        method = SubsetPrimalDual(**vars(of_first), subsets=len(dealt))
        self._subsets = [_Subset(*each, method) for each in zip(dealt, projectors, strict=True)]
        return method

    @staticmethod
    def _coarse_solver(problem: Problem, projector: Projector) -> Solver:
        return SubsetSolver(problem, projector)

    def _visit(self, subset: _Subset, iteration: int) -> float:
        """Do the dual and the primal step of one subset. Return its squared residual."""
        method = subset.method
        problem = self._problem
        sigma = method.dual_step_sizes(iteration)
        tau = method.primal_step_size(iteration)
        change = self._sinogram[: len(subset.views)]
        view_weights = [part(weights, subset.views) for weights in problem.view_weights]

        def dual_step(some: slice) -> NDArray:
            views = subset.views[some]
            weights = [part(each, some) for each in view_weights]
            given = problem.valid_data(views), problem.ray_weights(views), weights
            dual = self._dual[views]
            squares = method.dual_step(iteration, change[some], *given, dual, slack=dual)
            self._dual[views] = dual
            change[some] -= dual  # from ``y + 2 Δy`` to ``Δy``
            norms = times_view_weights(filtered_squares(change[some], 1 / sigma), weights)
            return np.array([squares, norms.sum()])

        subset.projector.forward(self.x, change)
        squared_residual, right_side = self._by_rows(dual_step, change)
        scale = np.full((1,) * change.ndim, 1 / method.operator_scale)
        subset.projector.back(change, [scale, *view_weights], self._noisy)
        left_side = len(self._subsets) * tau * self._extrapolate(tau)
        if left_side > right_side > 0:
            subset.method = replace(method, eigenvalue=method.eigenvalue * left_side / right_side)
        self._denoise(iteration)
        return squared_residual

    def _extrapolate(self, tau: float) -> float:
        """Turn Δb into the image to denoise, and return approximately its squared norm."""
        arrays = self._noisy, self._dual_backprojection, self.x
        change, total, x = (self._in_memory_order(array).ravel() for array in arrays)
        factors = x.dtype.type(tau), x.dtype.type(len(self._subsets))
        squares = np.zeros(-(-len(x) // BLOCK))

        def work(start: int, stop: int) -> None:
            some = slice(start * BLOCK, stop * BLOCK)
            extrapolate(change[some], total[some], x[some], *factors, squares[start:stop])

        run_plainly(work, len(squares), STAGE_COST * BLOCK, self._threads)
        return float(squares.sum())

    def _sample(self, image: NDArray) -> NDArray:
        """Return the pixels that the stopping rule follows, which saves a copy of the image."""
        return self._in_memory_order(image).ravel()[::SAMPLING]


def _deal_out_views(problem: Problem, projector: Projector) -> list[NDArray]:
    """Return interleaved subsets of the views that have a weight, or none if they do not pay."""
    if problem.ray_factors or problem.options.period:  # an FFT costs as much for a few views
        return []
    views = np.flatnonzero(problem.weight_per_view)
    cost = len(views) * projector.effort
    count = min(
        cost // SUBSET_COST,
        cost * math.prod(problem.grid.shape) // LEAST_WORK,
        len(views) // FEWEST_VIEWS,
        MOST_SUBSETS,
    )
    return [views[first::count] for first in range(count)] if count >= FEWEST_SUBSETS else []
