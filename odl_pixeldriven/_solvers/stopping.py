"""The stopping rule of the solvers, which is our own.

Toward the end, the relative updates of the image shrink about like ``k⁻³`` with the iteration
``k``. Their remaining sum, which estimates the distance to the minimiser, is then ``k / 2`` times
the latest one. That holds while successive updates differ in their direction. If they all point the
same way, one slow component is left, whose updates shrink more slowly. So the factor grows with the
cosine between the last two updates. That is taken from their *sketches*: a few sums with random
signs, which preserve angles.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import positive_float, positive_int
from .._messages import ConvergenceWarning, warn
from .._projection.threads import Tick
from .primal_dual import not_finite

#: The most iterations, unless the user says otherwise. Ordinary scans need 20 to 60, and truncated
#: ones with few views or a small weight up to 200.
DEFAULT_ITERATIONS = 250
#: From a good start, the image stands still for a few iterations while the dual variables grow.
FEWEST_ITERATIONS = 10
#: With subsets, the dual variables have taken enough steps after this many.
FEWEST_PASSES = 3
#: The distance over ``k`` times the update, between two cosines. Fitted on the seeds below 1,200 of
#: ``examples/benchmarks/stopping.py``. A pass over subsets takes a slow component further.
COSINES = 0.7, 1.0
FACTORS = 0.5, 1.3
FACTORS_WITH_SUBSETS = 0.5, 0.8
#: Rays of little weight leave parts of the image to the prior, which moves them slowly unless there
#: are subsets.
FACTORS_WITH_UNEVEN_WEIGHTS = 0.7, 1.8


@dataclass
class History:
    """What the stopping rule knows of the iterations so far. It holds plain lists, for JSON."""

    distances: list[float] = field(default_factory=list)  #: to the minimiser, as estimated
    cosines: list[float] = field(default_factory=list)  #: between successive updates
    sketch: list[float] = field(default_factory=list)  #: of the latest update

    def __len__(self) -> int:
        return len(self.distances)

    def record(self, sums: NDArray, subsets: int = 1, uneven_weights: bool = False) -> None:
        """Add an iteration, from the summed results of `primal_dual.relax`."""
        if not np.isfinite(sums).all():
            raise not_finite()
        squared_update, squared_image = sums[:2].tolist()
        update = math.sqrt(squared_update / max(squared_image, squared_update)) if sums[0] else 0.0
        sketch = sums[2:] / (np.linalg.norm(sums[2:]) or 1)
        cosine = float(sketch @ self.sketch) if self.sketch else 0.0
        factors = FACTORS_WITH_UNEVEN_WEIGHTS if uneven_weights else FACTORS
        factor = np.interp(cosine, COSINES, factors if subsets == 1 else FACTORS_WITH_SUBSETS)
        self.distances.append((len(self) + 1) * update * float(factor))
        self.cosines.append(cosine)
        self.sketch = sketch.tolist()


@dataclass(frozen=True)
class StoppingRule:
    """When to stop iterating."""

    iterations: int
    tolerance: float  #: on the relative distance to the minimiser; 0 for no early stop
    warns: bool = False  #: whether to warn if the iterations run out
    fewest: int = FEWEST_ITERATIONS  #: iterations before an early stop

    @classmethod
    def from_arguments(
        cls, limit: Any, tolerance: Any, name: str = "steps", default: int = DEFAULT_ITERATIONS
    ) -> "StoppingRule":
        """Check the user's arguments. Those who set the `limit` themselves get no warning."""
        iterations = default if limit is None else positive_int(limit, name)
        tolerance = positive_float(tolerance, "tolerance") if tolerance else 0.0
        return cls(iterations, tolerance, warns=limit is None)

    def is_met(self, history: History) -> bool:
        """Tell whether the image has converged."""
        if len(history) < self.fewest or not self.tolerance:
            return False
        return history.distances[-1] <= self.tolerance

    def run(
        self,
        iterate: Callable[[], None],
        history: History,
        after_each: Callable[[], object] | None = None,
        tick: Tick = None,
    ) -> None:
        """Call `iterate`, which adds to the `history`, until it is time to stop."""
        reported = 0.0
        while len(history) < self.iterations and not self.is_met(history):
            iterate()
            if after_each is not None:
                after_each()
            if tick is not None:
                finished = max(self._finished_fraction(history), reported)
                tick(finished - reported)
                reported = finished

    def warn_unless_met(self, history: History, function: str, remedy: str) -> None:
        """Warn if the iterations of a public `function` ran out."""
        if self.warns and self.tolerance and not self.is_met(history):
            warn(
                f"`{function}` did not converge in {self.iterations} iterations: the image is "
                f"an estimated {history.distances[-1]:.1%} from the minimiser, and the "
                f"`tolerance` is {self.tolerance:.1%}; {remedy}",
                ConvergenceWarning,
            )

    def _finished_fraction(self, history: History) -> float:
        """Estimate the progress, taking the distance to fall like one over the iterations."""
        distance = max(history.distances[-1], self.tolerance, 1e-30)
        return max(len(history) / self.iterations, 0.99 * self.tolerance / distance)
