"""What the two estimators of the centre of rotation have in common."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The fewest bins on each side of the axis that allow a comparison with the mirror image.
FEWEST_BINS_BESIDE_AXIS = 4
#: A stripe, from a dead bin or one of another gain, is its own mirror image and would attract the
#: search. A median filter of this length removes those of up to half its width.
STRIPE_FILTER_LENGTH = 9
#: A bin is an outlier if it exceeds its neighbours by this many times the views' own steepest
#: detail, which is taken at this quantile of the differences.
OUTLIER_FACTOR = 3
DETAIL_QUANTILE = 0.9
#: A view is replaced if it differs from its neighbours this many times as much as is usual.
BLANK_VIEW_FACTOR = 5
#: The half width, in bins, of the interval in which a mismatch has a single minimum.
LOCAL_RADIUS = 2


class Estimate(NamedTuple):
    """A centre of rotation, and how far to trust it."""

    centre: float
    error: float  #: its standard error, from the scatter between parts of the data
    mismatch: float  #: about 0 if the data agree with their mirror image, and 1 if unrelated


class Candidate(NamedTuple):
    """The result of a coarse search over all centres."""

    centre: float
    radius: float  #: how far from it the true minimum may lie, in bins
    ambiguity: float  #: the score of the second-best minimum, as a fraction of the best one's


def without_outliers_and_stripes(sinogram: NDArray) -> NDArray:
    """Return a 2D sinogram without single outliers, blank views and thin stripes."""
    from scipy.ndimage import median_filter  # not needed at start-up

    smoothed = median_filter(sinogram, (3, 1), mode="mirror")
    deviations = np.sqrt(np.mean((sinogram - smoothed) ** 2, axis=1))
    is_blank = deviations > max(BLANK_VIEW_FACTOR * np.median(deviations), smoothed.std() / 2)
    sinogram = np.where(is_blank[:, None], smoothed, sinogram)

    padded = np.pad(sinogram, ((0, 0), (1, 1)), mode="reflect")
    low = np.minimum(padded[:, :-2], padded[:, 2:])
    high = np.maximum(padded[:, :-2], padded[:, 2:])
    excess = sinogram - np.clip(sinogram, low, high)
    threshold = OUTLIER_FACTOR * np.quantile(high - low, DETAIL_QUANTILE)
    sinogram = sinogram - np.where(np.abs(excess) > threshold, excess, 0)
    mean_view = sinogram.mean(axis=0)
    stripes = mean_view - median_filter(mean_view, STRIPE_FILTER_LENGTH, mode="mirror")
    return sinogram - stripes


def minimise_near(function: Callable[[float], float], guess: float, radius: float) -> float:
    """Return the minimiser of a function of the centre, within `radius` bins of a guess."""
    from scipy.optimize import minimize_scalar  # not needed at start-up

    if radius > LOCAL_RADIUS:
        guess = min(np.linspace(guess - radius, guess + radius, int(radius) + 1), key=function)
    bounds = guess - LOCAL_RADIUS, guess + LOCAL_RADIUS
    return float(minimize_scalar(function, bounds=bounds, options={"xatol": 0.01}).x)


def best_and_ambiguity(scores: NDArray) -> tuple[int, float]:
    """Return the index of the lowest of some negative scores, and the `Candidate.ambiguity`."""
    best = int(np.argmin(scores))
    # The best minimum's valley ends where the scores have risen by half its depth and stop rising.
    is_high = scores > (scores[best] + np.median(scores)) / 2
    is_rising = np.diff(scores, prepend=np.inf) > 0
    ends_before = np.flatnonzero(is_high[:best] & is_rising[:best])
    ends_after = best + np.flatnonzero(is_high[best:] & ~is_rising[best:])
    start = ends_before[-1] if ends_before.size else 0
    stop = ends_after[0] if ends_after.size else len(scores)
    second_best = float(np.r_[scores[:start], scores[stop:]].min(initial=np.inf))
    return best, second_best / min(scores[best], -1e-9)


def spline_values(coefficients: NDArray, positions: NDArray) -> NDArray:
    """Evaluate cubic B-splines, with their coefficients along the last axis, at some positions."""
    x = positions % 1
    first = np.floor(positions).astype(int) - 1
    weights = (1 - x) ** 3, 3 * x**3 - 6 * x**2 + 4, 3 * (x + x**2 - x**3) + 1, x**3
    total = np.zeros(())
    for tap, weight in enumerate(weights):
        total = total + coefficients.take(first + tap, axis=-1, mode="clip") * (weight / 6)
    return total
