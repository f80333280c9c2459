"""Any data term ``F`` that has a proximal operator, with the ramp filter or without it.

A filter as the dual step size would turn the proximal operator of ``F*`` into a linear system. So
`Split` writes ``F(A x)`` as ``F(z)`` subject to ``z = A x``, where ``z`` is a second primal
variable:

    Δy = Σ (A u - z),    z' = prox of F with the step size τ_z, at z + τ_z (y + 2 Δy).

This generalises the slack variable of `least_squares`, and is our own arrangement.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import NDArray

from ..._projection.threads import by_rows
from ..measurement import Views
from ..primal_dual import Step
from ..ramp import filter_in_place

#: Maps values and a step size to a new array.
ProximalOperator: TypeAlias = Callable[[NDArray, float], NDArray]


@dataclass(kw_only=True)
class Split:
    """A function of a whole sinogram, whose inner product has the `row_weights`."""

    proximal: ProximalOperator
    row_weights: NDArray
    dual: NDArray
    slack: NDArray
    threads: int
    has_slack: bool = True

    def propose(self, views: Views, sinogram: NDArray, ramp: NDArray, step: Step) -> float:
        """Replace the projections in `sinogram` by ``Δy``, and return ``⟨Δy, ramp⁻¹ Δy⟩``."""

        def propose(some: slice) -> float:
            sinogram[some] -= self.slack[some]
            return filter_in_place(sinogram[some], step.dual * ramp, ramp, self.row_weights[some])

        return by_rows(propose, sinogram, self.threads)

    def accept(self, views: Views, change: NDArray, ramp: NDArray, step: Step) -> None:
        """Update the dual and the slack variable."""
        step_size = step.slack(ramp)
        updated = self.proximal(self.slack + step_size * (self.dual + 2 * change), step_size)
        self.slack += step.relaxation * (updated - self.slack)
        self.dual += step.relaxation * change


@dataclass(kw_only=True)
class Plain:
    """The textbook's dual step, for a function of any array. Its ramp is one number."""

    conjugate_proximal: ProximalOperator
    squared_norm: Callable[[NDArray], float]
    dual: NDArray
    has_slack: bool = False

    def propose(self, views: Views, sinogram: NDArray, ramp: NDArray, step: Step) -> float:
        """Replace ``A u`` in `sinogram` by ``Δy``, and return ``⟨Δy, ramp⁻¹ Δy⟩``."""
        sigma = step.dual * ramp.item()
        sinogram[...] = self.conjugate_proximal(self.dual + sigma * sinogram, sigma) - self.dual
        return self.squared_norm(sinogram) / ramp.item()

    def accept(self, views: Views, change: NDArray, ramp: NDArray, step: Step) -> None:
        """Update the dual variable."""
        self.dual += step.relaxation * change
