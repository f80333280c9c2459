"""The combination of some images that is flattest within its regions.

*Unevenness* is the L1 norm of the differences between pixels of a slice that have no edge between
them. Cupping and streaks add to it, whereas the L1 norm all but ignores faint true features.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

#: The blur of the images, in pixels, which keeps noise and aliasing from deciding the fit.
BLUR = 1.0
#: The distances between the pixels, as fractions of the image: from a streak's width to a cup's.
DISTANCES = 1 / 50, 1 / 16, 1 / 6
#: An edge is where the image changes by this fraction of the object's typical value per pixel, and
#: by this many times as much as it does at most pixels.
EDGE_SLOPE = 0.04
EDGE_OVER_NOISE = 4.0
#: Pixels within this many of an edge are left out, for the blur and for partial volumes.
EDGE_CLEARANCE = 2
#: The most pairs of pixels. More hardly change a fit of ten numbers.
MOST_PAIRS = 8000
#: Rounds of iteratively reweighted least squares, and the fraction of the mean difference below
#: which their weights grow no further.
REWEIGHTINGS = 6
SMALLEST_DIFFERENCE = 0.2


def blurred(image: NDArray) -> NDArray:
    """Return an image, or each slice of a volume, with three axes and slightly blurred."""
    from scipy.ndimage import gaussian_filter  # not needed at start-up

    return gaussian_filter(np.atleast_3d(image), (BLUR, BLUR, 0))


def typical_value(image: NDArray) -> float:
    """Return the value below which half of the object's area lies, without its air."""
    values = np.maximum(image, 0).ravel()
    # The mean, weighted by the roots of the values, is not swayed by a little metal or much air.
    roots = np.sqrt(values)
    level = (roots @ values) / (roots.sum() or 1)
    return float(np.median(values[values >= level / 3]))


def flat_pairs(image: NDArray, region: NDArray, hull: NDArray) -> tuple[NDArray, NDArray]:
    """Return the flat indices of pairs of pixels with no edge between them.

    They lie within the field of view, which is the `region`, and within the object's `hull`.
    """
    from scipy.ndimage import maximum_filter  # not needed at start-up

    slopes = np.hypot(*np.gradient(image, axis=(0, 1)))
    threshold = max(
        EDGE_SLOPE * typical_value(image[region]), EDGE_OVER_NOISE * np.median(slopes[region])
    )
    width = 2 * EDGE_CLEARANCE + 1
    is_barred = maximum_filter(slopes > threshold, (width, width, 1)) | ~(region & hull)
    numbers = np.arange(image.size).reshape(image.shape)
    firsts, seconds = [], []
    for axis in 0, 1:
        barred, index = (np.moveaxis(each, axis, 0) for each in (is_barred, numbers))
        crossings = np.cumsum(barred, axis=0)
        for fraction in DISTANCES:
            distance = max(round(fraction * len(barred)), 1)
            is_clear = ~barred[:-distance] & (crossings[distance:] == crossings[:-distance])
            firsts.append(index[:-distance][is_clear])
            seconds.append(index[distance:][is_clear])
    first, second = np.concatenate(firsts), np.concatenate(seconds)
    chosen = np.random.default_rng(0).permutation(len(first))[:MOST_PAIRS]
    return first[chosen], second[chosen]


def flattest(
    differences: NDArray,
    start: NDArray,
    bounds: list[tuple],
    constraints: list[Any],
    ridge: NDArray,
) -> NDArray:
    """Return the coefficients that minimise the mean of ``|differences @ c|``.

    The `start` satisfies SciPy's `bounds` and `constraints`. `ridge` is a penalty on each squared
    coefficient, relative to that mean.
    """
    from scipy.optimize import minimize  # not needed at start-up

    def unevenness(coefficients: NDArray) -> float:
        return float(np.abs(differences @ coefficients).mean())

    best = start
    for _ in range(REWEIGHTINGS):
        size = unevenness(best)
        if not size:
            break
        weights = 1 / np.maximum(np.abs(differences @ best), SMALLEST_DIFFERENCE * size)
        normal = differences.T * weights @ differences / (size * len(weights)) + np.diag(ridge)
        result = minimize(
            lambda c, normal: (c @ normal @ c, 2 * normal @ c),
            best,
            args=(normal,),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
        )
        if not (result.success and unevenness(result.x) < size):
            break
        best = result.x
    return best
