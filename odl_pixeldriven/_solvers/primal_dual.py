"""The update rules of the primal-dual iteration, on any part of its arrays.

It minimises ``F(A x) + G(x)``, for a *data term* ``F`` and a *prior* ``G``. The method is the
primal-dual hybrid gradient method of Chambolle and Pock (J. Math. Imaging Vis. 40, 2011). With all
views at once it is over-relaxed, as by Condat (J. Optim. Theory Appl. 158, 2013). With ``n``
subsets of the views it is the stochastic method of Chambolle, Ehrhardt, Richtárik and Schönlieb
(SIAM J. Optim. 28, 2018). From the image ``u``, the dual variable ``y`` and its backprojection
``b = A* y``, one step is

    Δy = prox of F* with the step size Σ, at y + Σ A u, less y         dual step
    Δb = A* Δy
    x  = prox of G with the step size τ, at u - τ (b + (1 + n) Δb)     primal step
    u += ρ (x - u),  y += ρ Δy,  b += ρ Δb                             over-relaxation

The dual step size is ``Σ = R / (n τ L)``, where ``R`` is a ramp filter, so that fine detail
converges as fast as coarse. The iteration converges if

    ‖Δb‖² ≤ L ⟨Δy, R⁻¹ Δy⟩.

Both sides are at hand before the primal step, so every step is tested, as in the line search of
Malitsky and Pock (SIAM J. Optim. 28, 2018). If it fails, the *bound* ``L`` is raised, and ``Δy``
and ``Δb`` are shortened to match. A poor first guess of ``L`` thus costs only time.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._projection.threads import run_plainly
from . import update_kernels
from .sketch import SKETCH, Pattern, pattern_of

#: The over-relaxation ρ. Convergence needs less than 2, and the inexact priors some room.
RELAXATION = 1.75
#: Over-relaxation starts after these first iterations, whose long steps fill in the image.
WARM_UP_ITERATIONS = 4
#: A bound that fails is raised this far above what the step needed, since later ones need more.
SAFETY_FACTOR = 1.15
#: A data term may have a slack variable with the step size ``τ_z``. The step sizes must then
#: satisfy ``τ ‖A* Σ A‖ + τ_z ‖Σ‖ ≤ 1``, and the slack variable gets this part.
SLACK_SHARE = 0.3
#: A subset's dual steps are many times as long, which would leave the slack variable far behind.
SLACK_SHARE_WITH_SUBSETS = 0.8
#: What a pass over one value costs, in pixel-views.
PASS_COST = 4


class Step(NamedTuple):
    """The sizes of one step."""

    primal: float  #: τ
    dual: float  #: Σ over the ramp filter
    relaxation: float
    subsets: int

    @classmethod
    def of(cls, iteration: int, tau: float, bound: float, subsets: int, has_slack: bool) -> "Step":
        """Return the longest step that a bound allows. Iterations count from 1."""
        share = 1 - _slack_share(subsets) if has_slack else 1.0
        is_relaxed = subsets == 1 and iteration > WARM_UP_ITERATIONS
        return cls(tau, share / (subsets * tau * bound), RELAXATION if is_relaxed else 1.0, subsets)

    def slack(self, ramp: NDArray) -> float:
        """Return the step size of a slack variable."""
        return _slack_share(self.subsets) / (self.dual * float(ramp.max()))


def _slack_share(subsets: int) -> float:
    return SLACK_SHARE if subsets == 1 else SLACK_SHARE_WITH_SUBSETS


def checked_bound(bound: float, squared_backprojection: float, squared_change: float) -> float:
    """Return the bound if a step satisfies it, and else one that it does satisfy."""
    if not math.isfinite(squared_backprojection + squared_change):
        raise not_finite()
    if squared_backprojection <= bound * squared_change or not squared_change:
        return bound
    return SAFETY_FACTOR * squared_backprojection / squared_change


def not_finite() -> ValueError:
    """Return the error for an iteration that has met NaN or infinity."""
    return ValueError(
        "the iteration met values that are not finite; check the data and the factors of the "
        "objective for NaN and infinity, and rescale those that are near the limits of their dtype"
    )


def squared_norm(values: NDArray, threads: int) -> float:
    """Return the sum of the squares. It is the same for any number of threads."""
    return float(_in_blocks(update_kernels.squared_norm, [values], (), threads).sum())


def gradient_step(
    change: NDArray, total: NDArray, image: NDArray, step: Step, fraction: float, threads: int
) -> None:
    """Update ``b`` in `total`, and replace ``Δb`` in `change` by the argument of the primal prox.

    Only a `fraction` of ``Δb`` counts. The arrays have the same memory order.
    """
    factors = step.primal, fraction * (1 + step.subsets), fraction * step.relaxation
    scalars = tuple(map(image.dtype.type, factors))
    _in_blocks(update_kernels.gradient_step, [change, total, image], scalars, threads)


def relax(
    x: NDArray,
    relaxed: NDArray,
    visibility: NDArray,
    relaxation: float,
    threads: int,
    first_slice: int = 0,
) -> NDArray:
    """Update the `relaxed` image. Return the squared norms of that update and of `x`, and a sketch.

    All are weighted by the pixels' `visibility`. The arrays have the same memory order. They may be
    the part of a volume that starts at some slice.
    """
    flat = _flat([x, relaxed, visibility])
    along, of_lines, first_sums = pattern_of(x, first_slice)
    lines = max(update_kernels.BLOCK // len(along), 1)
    block = lines * len(along)
    sums = np.zeros((-(-len(of_lines) // lines), 2 + 2 * SKETCH))
    factor = x.dtype.type(relaxation)

    def work(start: int, stop: int) -> None:
        some = slice(start * lines, stop * lines)
        pattern = Pattern(along, of_lines[some], first_sums[some])
        targets, values, weights = (each[start * block : stop * block] for each in flat)
        update_kernels.relax(targets, values, weights, factor, pattern, lines, sums[start:stop])

    run_plainly(work, len(sums), PASS_COST * block, threads)
    totals = sums.sum(axis=0)
    return np.concatenate([totals[:2], totals[2:].reshape(2, SKETCH).sum(axis=0)])


def _flat(arrays: list[NDArray]) -> list[NDArray]:
    flat = [array.ravel("K") for array in arrays]
    assert all(len(each) == len(flat[0]) and not each.flags.owndata for each in flat)
    return flat


def _in_blocks(
    kernel: Callable[..., None], arrays: list[NDArray], scalars: tuple, threads: int
) -> NDArray:
    """Run one of the `update_kernels` on contiguous arrays, and return each block's sum."""
    flat = _flat(arrays)
    block = update_kernels.BLOCK
    sums = np.zeros(-(-len(flat[0]) // block))

    def work(start: int, stop: int) -> None:
        kernel(*(each[start * block : stop * block] for each in flat), *scalars, sums[start:stop])

    run_plainly(work, len(sums), PASS_COST * block, threads)
    return sums
