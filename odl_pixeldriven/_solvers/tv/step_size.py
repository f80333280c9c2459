"""The primal step size of a TV reconstruction. It affects the speed alone.

Long primal steps fill in the image, and short ones fit the dual variable to inconsistent data. So
the step size starts at ``factor * pixels * weight ** exponent``, and after the first iterations
decays like ``1 / k``. ``examples/benchmarks/fit_steps.py`` fits these constants, which
the measured scans must then confirm.

Updates that keep pointing the same way show that the image creeps toward the minimiser, as in a
margin or behind masked rays. The step size then grows, by a bounded factor.
"""

import math
from typing import NamedTuple

import numpy as np

from ..primal_dual import WARM_UP_ITERATIONS
from ..stopping import History
from .problem import Problem


class Rule(NamedTuple):
    """The constants of one schedule. With subsets, they give the sum of all their step sizes."""

    factor: float
    exponent: float
    final_fraction: float  #: of the first step size, at which the decay ends


#: By the image's dimensions, and whether there are subsets.
RULES = {
    (2, False): Rule(0.45, -0.3, 0.35),
    (3, False): Rule(0.45, -0.3, 0.15),
    (2, True): Rule(0.4, -0.55, 1.0),
    (3, True): Rule(0.65, -0.55, 0.5),
}
#: Below this weight, the step size grows no further.
SMALLEST_WEIGHT = 1e-3
#: An update lengthens the steps by up to this factor, as its cosine with the one before rises
#: between these two. A truncated scan with few views oscillates slowly, with cosines of up to 0.98,
#: and longer steps would damp that even less.
ALIGNED = 0.99, 0.998
GROWTH = 1.3
#: Longer steps gained nothing in ``examples/benchmarks/stopping.py``. They also make the denoising
#: harder, so a regularisation that is stronger than the ordinary one allows less.
LARGEST_GROWTH = 4.0


def primal_step_size(problem: Problem, subsets: int, history: History) -> float:
    """Return τ for the next iteration."""
    shape = problem.image.shape
    rule = RULES[len(shape), subsets > 1]
    weight = max(problem.weight, SMALLEST_WEIGHT)
    first = rule.factor * float(np.median(shape)) * weight**rule.exponent
    decay = min(max(WARM_UP_ITERATIONS / (len(history) + 1), rule.final_fraction), 1.0)
    return max(first * decay, 1.0) * _growth(problem, history) / subsets


def _growth(problem: Problem, history: History) -> float:
    limit = LARGEST_GROWTH / max(problem.strength, 1.0)
    aligned = float(np.interp(history.cosines, ALIGNED, (0, 1)).sum())
    return GROWTH ** min(aligned, max(math.log(limit, GROWTH), 0))
