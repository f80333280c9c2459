"""The stopping rule of the TV solvers, which is our own.

Toward the end, the relative updates of the image shrink about like ``k⁻³`` with the iteration
``k``. Their remaining sum, which estimates the distance to the minimiser, is then ``k / 2`` times
the latest one. Pixels that few views see converge slowly and mean little, so they are left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import positive_float, positive_int
from .._messages import ConvergenceWarning, warn
from .._projection.threads import Tick

#: The most iterations, unless the user says otherwise. Ordinary scans need 20 to 60.
DEFAULT_ITERATIONS = 150
#: From a good start, the image stands still for a few iterations while the dual variables grow.
FEWEST_ITERATIONS = 10


@dataclass(frozen=True)
class StoppingRule:
    """When to stop iterating."""

    iterations: int
    tolerance: float  #: on the relative distance to the minimiser; 0 for no early stop
    warns: bool = False  #: whether to warn if the iterations run out
    fewest: int = FEWEST_ITERATIONS  #: iterations before an early stop

    @classmethod
    def from_arguments(cls, steps: Any, tolerance: Any) -> "StoppingRule":
        """Check the user's arguments. Those who set `steps` themselves get no warning."""
        iterations = DEFAULT_ITERATIONS if steps is None else positive_int(steps, "steps")
        tolerance = positive_float(tolerance, "tolerance") if tolerance else 0.0
        return cls(iterations, tolerance, warns=steps is None)

    def is_met(self, updates: list[float]) -> bool:
        """Tell whether the image has converged, given the relative update of each iteration."""
        if len(updates) < self.fewest or not self.tolerance:
            return False
        return distance_to_minimiser(updates) <= self.tolerance

    def run(self, iterate: Callable[[int], None], updates: list[float], tick: Tick = None) -> None:
        """Call `iterate`, which appends to `updates`, until it is time to stop."""
        reported = 0.0
        while len(updates) < self.iterations and not self.is_met(updates):
            iterate(len(updates) + 1)
            if tick is not None:
                finished = max(self._finished_fraction(updates), reported)
                tick(finished - reported)
                reported = finished
        if self.warns and self.tolerance and not self.is_met(updates):
            warn(
                f"`reconstruct_tv` did not converge in {self.iterations} iterations: the image is "
                f"an estimated {distance_to_minimiser(updates):.1%} from the minimiser, and the "
                f"`tolerance` is {self.tolerance:.1%}; allow more iterations with `steps`, or "
                "pass a larger `weight`, which converges sooner",
                ConvergenceWarning,
            )

    def _finished_fraction(self, updates: list[float]) -> float:
        """Estimate the progress, taking the distance to fall like one over the iterations."""
        distance = max(distance_to_minimiser(updates), self.tolerance, 1e-30)
        return max(len(updates) / self.iterations, 0.99 * self.tolerance / distance)


def distance_to_minimiser(updates: list[float]) -> float:
    """Estimate the relative distance to the minimiser, from the relative updates so far."""
    return len(updates) * updates[-1] / 2


def visibility(sensitivity: NDArray, typical: float) -> NDArray:
    """Return each pixel's weight in the stopping rule, from the backprojection of ones.

    It rises from 0 at 90% of the `typical` sensitivity to 255 at 100%.
    """
    fraction = np.clip(10 * sensitivity / max(typical, 1e-30) - 9, 0, 1)
    return (255 * fraction).astype(np.uint8)
