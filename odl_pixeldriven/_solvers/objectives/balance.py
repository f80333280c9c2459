"""A primal step size that adapts itself, for objectives that no fitted rule knows.

The bound on the iteration's error from a start at 0 is ``‖x*‖² / τ + ‖y*‖²_{Σ⁻¹}``, for a minimiser
``x*`` and its dual variable ``y*``. Since ``Σ = R / (τ L)``, that is smallest for

    τ = ‖x*‖ / √(L ⟨y*, R⁻¹ y*⟩).

The current variables stand in for those, as the distances travelled do in PDLP (Applegate and
others, NeurIPS 2021). They converge, and so τ does too. The latest updates would not serve: a short
primal step makes the image's update small, which would shorten the step further.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..data_terms.least_squares import LeastSquares
from ..data_terms.proximal import Plain, Split
from ..ramp import filter_in_place
from ..solver import Block, Solver
from ..stopping import History

#: The first dual step size, at its largest, over the curvature of the data term.
FIRST_DUAL_STEP = 0.7
#: With the ramp filter and a known curvature, that is seldom off by more than a factor of 3. So the
#: ratio of the norms then counts with this power only, and lengthens τ by at most this factor.
TRUST = 0.5
LONGEST = 1.5
#: The fraction of that τ which is best. Most of the image is found at once, so its norm overstates
#: the way to go. Fitted on ``benchmarks/objectives.py``.
FRACTION = 0.2
#: The steps of all subsets add up to this many with all views, which are over-relaxed.
SUBSET_STEPS = 1.75
#: τ changes every so many iterations, once the dual variables have grown from 0.
PERIOD = 2
FIRST_ADAPTED = 4
#: It then moves toward its target by a power that falls to a quarter after this many iterations.
PATIENCE = 40


class Balance:
    """The step size of one solver."""

    solver: Solver

    def __init__(self, blocks: Sequence[Block], bound: float, has_curvature: bool) -> None:
        """Take the `blocks` of all views, and their `bound`."""
        self._step_size = max(float(x.ramp.max()) for x in blocks) / (bound * FIRST_DUAL_STEP)
        self._blocks = blocks
        self._bound = bound
        has_ramp = any(len(block.ramp) > 1 for block in blocks)
        self._first = self._step_size if has_ramp and has_curvature else None

    def __call__(self, history: History) -> float:
        """Return τ for the next iteration."""
        iteration = len(history) + 1
        schedule = self.solver.schedule
        if iteration >= FIRST_ADAPTED and iteration % PERIOD == 0:
            bound = schedule[0].bound if len(schedule) == 1 else self._bound
            dual = bound * sum(map(_squared_dual, self._blocks))
            if self.solver.squared_image > 0 and dual > 0:
                target = FRACTION * math.sqrt(self.solver.squared_image / dual)
                if self._first is not None:
                    target = self._first * min((target / self._first) ** TRUST, LONGEST)
                power = (1 + iteration / PATIENCE) ** -2
                self._step_size *= (target / self._step_size) ** power
        return self._step_size * (SUBSET_STEPS / len(schedule) if len(schedule) > 1 else 1)


def _squared_dual(block: Block) -> float:
    """Return ``⟨y, R⁻¹ y⟩``."""
    term = block.term
    if isinstance(term, Plain):
        return term.squared_norm(term.dual) / block.ramp.item()
    assert isinstance(term, LeastSquares | Split)
    block.sinogram[...] = term.dual
    return filter_in_place(block.sinogram, np.ones_like(block.ramp), block.ramp, term.row_weights)
