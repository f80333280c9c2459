"""The primal step size of a TV reconstruction. It affects the speed alone.

Long primal steps fill in the image, and short ones fit the dual variable to inconsistent data. So
the step size starts at ``factor * pixels * weight ** exponent``, and after the first iterations
decays like ``1 / k``. ``examples/benchmarks/fit_steps.py`` fits these constants, which
the measured scans must then confirm.
"""

from typing import NamedTuple

import numpy as np

from ..primal_dual import WARM_UP_ITERATIONS
from .coarse import has_wide_margin
from .problem import Problem


class Rule(NamedTuple):
    """The constants of one schedule. With subsets, they give the sum of all their step sizes."""

    factor: float
    exponent: float
    final_fraction: float  #: of the first step size, at which the decay ends


#: By the image's dimensions, and whether there are subsets.
RULES = {
    (2, False): Rule(0.45, -0.3, 0.35),
    (3, False): Rule(0.6, -0.4, 0.15),
    (2, True): Rule(0.4, -0.55, 1.0),
    (3, True): Rule(1.1, -0.4, 1.0),
}
#: The data hardly fix a wide margin, so the regularisation alone must fill it, by longer steps.
WITH_WIDE_MARGIN = Rule(0.45, -0.55, 0.5)
#: Below this weight, the step size grows no further.
SMALLEST_WEIGHT = 1e-3


def primal_step_size(problem: Problem, subsets: int, iteration: int) -> float:
    """Return τ. Iterations count from 1."""
    shape = problem.image.shape
    rule = RULES[len(shape), subsets > 1]
    if subsets == 1 and has_wide_margin(problem):
        rule = WITH_WIDE_MARGIN
    weight = max(problem.weight, SMALLEST_WEIGHT)
    first = rule.factor * float(np.median(shape)) * weight**rule.exponent
    decay = min(max(WARM_UP_ITERATIONS / iteration, rule.final_fraction), 1.0)
    return max(first * decay, 1.0) / subsets
