"""The iteration of `primal_dual` on arrays in memory, put together from parts.

The parts are a `DataTerm`, a `Prior`, and a *schedule*: the subsets of the views, of which each
step takes one. None of them knows the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from .measurement import Views
from .primal_dual import (
    Step,
    checked_bound,
    gradient_step,
    relax,
    squared_norm,
)
from .stopping import FEWEST_ITERATIONS, FEWEST_PASSES, History
from .visibility import FULLY_VISIBLE

#: A sample holds one of this many pixels. A prime spreads them over the columns.
SAMPLING = 11


class LinearMap(Protocol):
    """The operator ``A`` of some views, with its adjoint."""

    def forward(self, image: NDArray, out: NDArray) -> None:
        """Write the projections to `out`."""

    def adjoint(self, sinogram: NDArray, out: NDArray) -> None:
        """Write the backprojection to `out`."""


class DataTerm(Protocol):
    """A convex function ``F`` of the projections, with its dual variable ``y``."""

    @property
    def dual(self) -> NDArray:
        """``y``, for all views."""

    @property
    def has_slack(self) -> bool:
        """Whether it has a primal variable of its own, which needs a share of the step size."""

    def propose(self, views: Views, sinogram: NDArray, ramp: NDArray, step: Step) -> float:
        """Replace the projections in `sinogram` by ``Δy``, and return ``⟨Δy, ramp⁻¹ Δy⟩``."""

    def accept(self, views: Views, change: NDArray, ramp: NDArray, step: Step) -> None:
        """Update its variables by ``Δy``, which may have been shortened in the meantime."""


class Prior(Protocol):
    """A convex function ``G`` of the image."""

    def denoise(self, noisy: NDArray, step_size: float, out: NDArray) -> None:
        """Write its proximal operator to `out`. That may be inexact, if repeating it converges."""


@dataclass(frozen=True)
class Block:
    """Some views of a data term, with their operator."""

    operator: LinearMap
    term: DataTerm
    views: Views
    ramp: NDArray  #: the preconditioner, at each cosine frequency of the detector
    sinogram: NDArray  #: work space


@dataclass
class Subset:
    """The blocks that one step takes, and the bound ``L`` of their step sizes."""

    blocks: Sequence[Block]
    bound: float


class Solver:
    """One minimisation. All its images have the memory order of the initial one."""

    def __init__(
        self,
        start: NDArray,
        schedule: Sequence[Subset],
        prior: Prior,
        step_size: Callable[[History], float],
        visibility: NDArray,
        threads: int,
        uneven_weights: bool = False,
    ) -> None:
        """Take over the `start`. `step_size` gives τ for the iteration after a history."""
        self.schedule = schedule
        self.prior = prior
        self.step_size = step_size
        self._visibility = visibility
        self._threads = threads
        self._uneven_weights = uneven_weights
        #: The latest image.
        self.x = start
        #: The over-relaxed image. With subsets, it is the image before the iteration.
        self.relaxed = start.copy("K")
        #: ``A* y``. Whoever starts a data term from a dual variable other than 0 must set it.
        self.backprojection = np.zeros_like(start)
        self._random = np.random.default_rng(0)
        self.history = History()
        #: The squared norm of the image's visible part.
        self.squared_image = 0.0

    @property
    def fewest_iterations(self) -> int:
        """The number from which the updates tell the distance to the minimiser."""
        return FEWEST_ITERATIONS if len(self.schedule) == 1 else FEWEST_PASSES

    def backproject(self, blocks: Sequence[Block]) -> None:
        """Form ``A* y`` anew, from blocks that hold all views."""
        duals = [block.term.dual[block.views] for block in blocks]
        _sum_of_adjoints(blocks, duals, self.backprojection)

    def iterate(self) -> None:
        """Take a step for each subset, in a seeded random order."""
        iteration = len(self.history) + 1
        tau = self.step_size(self.history)
        count = len(self.schedule)
        for number in self._random.permutation(count):
            subset = self.schedule[number]
            has_slack = any(block.term.has_slack for block in subset.blocks)
            step = Step.of(iteration, tau, subset.bound, count, has_slack)
            self._take_step(subset, step, self.relaxed if count == 1 else self.x)
        sums = relax(self.x, self.relaxed, self._visibility, step.relaxation, self._threads)
        self.history.record(sums, count, self._uneven_weights)
        self.squared_image = float(sums[1]) / FULLY_VISIBLE

    def visible_sample(self) -> NDArray:
        """Return a copy of some of the pixels that the stopping rule watches."""
        return self.x.ravel("K")[::SAMPLING][self._visibility.ravel("K")[::SAMPLING] > 0]

    def _take_step(self, subset: Subset, step: Step, image: NDArray) -> None:
        squared_change = 0.0
        for block in subset.blocks:
            block.operator.forward(image, block.sinogram)
            squared_change += block.term.propose(block.views, block.sinogram, block.ramp, step)
        # Where the step starts from the relaxed image, the latest one can lend its memory.
        noisy = np.empty_like(image) if image is self.x else self.x
        _sum_of_adjoints(subset.blocks, [block.sinogram for block in subset.blocks], noisy)

        squared_backprojection = squared_norm(noisy, self._threads)
        bound = checked_bound(subset.bound, squared_backprojection, squared_change)
        fraction = subset.bound / bound
        subset.bound = bound
        for block in subset.blocks:
            if fraction < 1:
                block.sinogram[...] *= fraction
            block.term.accept(block.views, block.sinogram, block.ramp, step)

        gradient_step(noisy, self.backprojection, image, step, fraction, self._threads)
        if noisy is self.x:
            self.x = np.empty_like(noisy)
        self.prior.denoise(noisy, step.primal, self.x)


def _sum_of_adjoints(blocks: Sequence[Block], sinograms: Sequence[NDArray], out: NDArray) -> None:
    blocks[0].operator.adjoint(sinograms[0], out)
    for block, sinogram in zip(blocks[1:], sinograms[1:], strict=True):
        summand = np.empty_like(out)
        block.operator.adjoint(sinogram, summand)
        out += summand
