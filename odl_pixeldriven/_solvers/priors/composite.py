"""Any prior ``f(x) + Σ Hᵢ(Kᵢ x)`` whose parts have proximal operators.

Its own proximal operator is solved inexactly, by warm-started sweeps of projected gradient ascent
on the dual problem:

    x  = prox of f with the step size τ, at noisy - τ Σ Kᵢ* pᵢ
    pᵢ = prox of Hᵢ* with the step size σ, at pᵢ + σ Kᵢ x

That is stable for ``σ τ ‖K‖² < 2``. As in `primal_dual`, each sweep tests this on its own update.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..data_terms.proximal import ProximalOperator
from ..primal_dual import checked_bound
from ..solver import LinearMap

#: Sweeps per step. One often fails to converge, and more than this gain little.
SWEEPS = 4
#: ``σ τ ‖K‖²``, a little below the limit.
SWEEP_STEP = 1.8


@dataclass(frozen=True, kw_only=True)
class Summand:
    """One ``H(K x)``, for a ``K`` whose norm is about 1."""

    operator: LinearMap
    conjugate_proximal: ProximalOperator
    squared_norm: Callable[[NDArray], float]  #: in the range of K
    dual: NDArray


class Composite:
    """The prior, and its dual variables."""

    def __init__(
        self,
        proximal: ProximalOperator,
        summands: Sequence[Summand],
        squared_norm: Callable[[NDArray], float],
    ) -> None:
        """`proximal` is that of ``f``, and `squared_norm` that of the images."""
        self._proximal = proximal
        self._summands = summands
        self._squared_norm = squared_norm
        self._bound = float(len(summands))
        self._backprojection: NDArray | float = 0.0

    def denoise(self, noisy: NDArray, step_size: float, out: NDArray) -> None:
        """Write the proximal operator to `out`."""
        for sweep in range(SWEEPS + 1 if self._summands else 1):
            if sweep:
                self._sweep(out, SWEEP_STEP / (step_size * self._bound))
            out[...] = self._proximal(noisy - step_size * self._backprojection, step_size)

    def _sweep(self, x: NDArray, sigma: float) -> None:
        total, term = np.zeros_like(x), np.empty_like(x)
        changes = []
        squared_change = 0.0
        for summand in self._summands:
            change = np.empty_like(summand.dual)
            summand.operator.forward(x, change)
            change = summand.conjugate_proximal(summand.dual + sigma * change, sigma)
            change -= summand.dual
            summand.operator.adjoint(change, term)
            total += term
            squared_change += summand.squared_norm(change)
            changes.append(change)
        bound = checked_bound(self._bound, self._squared_norm(total), squared_change)
        fraction = self._bound / bound
        self._bound = bound
        self._backprojection = self._backprojection + fraction * total
        for summand, change in zip(self._summands, changes, strict=True):
            summand.dual[...] += fraction * change
