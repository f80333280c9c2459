"""What the two measures of a centre have in common."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: Bins on each side of the axis that a detector must have.
NARROWEST = 4
#: A dead bin, or a bin of another gain, is a stripe that is its own mirror image. Those narrower
#: than half of this many bins are taken out.
STRIPE = 9


class Estimate(NamedTuple):
    """A centre, and how far to trust it."""

    centre: float
    error: float  #: its standard error, from parts of the data that did not decide it alone
    mismatch: float  #: about 0 where the data agree with their mirror image, and 1 if unrelated


def cleaned(line: NDArray) -> NDArray:
    """Return a 2D sinogram without single outliers and thin stripes."""
    from scipy.ndimage import median_filter  # not needed at start-up

    padded = np.pad(line, ((0, 0), (1, 1)), mode="reflect")
    low, high = np.minimum(padded[:, :-2], padded[:, 2:]), np.maximum(padded[:, :-2], padded[:, 2:])
    # Only what sticks out far more than the views' own detail counts as an outlier.
    excess = line - np.clip(line, low, high)
    line = line - excess * (np.abs(excess) > 3 * np.quantile(high - low, 0.9))
    profile = line.mean(axis=0)
    return line - (profile - median_filter(profile, STRIPE, mode="mirror"))


def least_near(function: Callable[[float], float], guess: float, reach: float) -> float:
    """Return where a function is least, within `reach` of a guess."""
    from scipy.optimize import minimize_scalar  # not needed at start-up

    if reach > 2:
        guess = min(np.linspace(guess - reach, guess + reach, int(reach) + 1), key=function)
    return float(
        minimize_scalar(function, bounds=(guess - 2, guess + 2), options={"xatol": 0.01}).x
    )


def best_two(scores: NDArray) -> tuple[int, float]:
    """Return where the scores are least, and the least score outside that valley."""
    best = int(np.argmin(scores))
    # The valley ends where the scores have risen by half of their depth, and stop rising.
    high = scores > (scores[best] + np.median(scores)) / 2
    rises = np.diff(scores, prepend=np.inf) > 0
    before = np.flatnonzero(high[:best] & rises[:best])
    after = best + np.flatnonzero(high[best:] & ~rises[best:])
    outside = np.r_[
        scores[: before[-1] if before.size else 0],
        scores[after[0] if after.size else len(scores) :],
    ]
    return best, float(outside.min(initial=np.inf))


def sampled(series: NDArray, places: NDArray) -> NDArray:
    """Evaluate cubic splines, with their coefficients along the last axis, at some places."""
    x = places % 1
    first = np.floor(places).astype(int) - 1
    weights = (1 - x) ** 3, 3 * x**3 - 6 * x**2 + 4, 3 * (x + x**2 - x**3) + 1, x**3
    terms = (series.take(first + n, axis=-1, mode="clip") * (w / 6) for n, w in enumerate(weights))
    return sum(terms, start=np.zeros(()))
