"""The combination of some images that is flattest within its regions.

*Unevenness* is the L1 norm of the differences between pixels of a slice that have no edge between
them. Cupping and streaks add to it, whereas the L1 norm all but ignores faint true features.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.windows import cut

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
#: About the most pairs of pixels. More hardly change a fit of ten numbers.
MOST_PAIRS = 8000
#: Rounds of iteratively reweighted least squares, and the fraction of the mean difference below
#: which their weights grow no further.
REWEIGHTINGS = 6
SMALLEST_DIFFERENCE = 0.2
#: The pairs that are converted to float64 at a time.
BATCH = 1000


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
    is_barred = _near_edges(image, region) | ~(region & hull)
    candidates = []
    for axis in 0, 1:
        barred = np.moveaxis(is_barred, axis, 0)
        crossings = np.cumsum(barred, axis=0, dtype=np.int32)
        for fraction in DISTANCES:
            distance = max(round(fraction * len(barred)), 1)
            is_first = np.zeros_like(barred)
            is_first[:-distance] = crossings[distance:] == crossings[:-distance]
            offset = distance * math.prod(image.shape[axis + 1 :])
            candidates.append((np.moveaxis(is_first & ~barred, 0, axis), offset))

    share = MOST_PAIRS / max(sum(np.count_nonzero(mask) for mask, _ in candidates), MOST_PAIRS)
    random = np.random.default_rng(0)
    firsts, seconds = [], []
    for is_first, offset in candidates:
        first = np.flatnonzero(is_first & (random.random(image.shape, np.float32) < share))
        firsts.append(first)
        seconds.append(first + offset)
    return np.concatenate(firsts), np.concatenate(seconds)


def _near_edges(image: NDArray, region: NDArray) -> NDArray:
    from scipy.ndimage import maximum_filter  # not needed at start-up

    slopes = np.hypot(*np.gradient(image, axis=(0, 1)))
    threshold = max(
        EDGE_SLOPE * typical_value(image[region]), EDGE_OVER_NOISE * np.median(slopes[region])
    )
    width = 2 * EDGE_CLEARANCE + 1
    return maximum_filter(slopes > threshold, (width, width, 1))


class Differences(NamedTuple):
    """Those between pairs of pixels, in each of some images."""

    values: NDArray  #: (image, pair)

    @classmethod
    def of(
        cls, images: list[NDArray], biases: list[NDArray], first: NDArray, second: NDArray
    ) -> "Differences":
        """Return them without what any combination of the `biases` would explain."""
        values = np.empty((len(images), len(first)), np.float32)
        for row, image in zip(values, images, strict=True):
            row[...] = image.flat[first] - image.flat[second]
        if biases:
            columns = np.array([bias.flat[first] - bias.flat[second] for bias in biases]).T
            values -= (columns @ np.linalg.lstsq(columns, values.T)[0]).T
        return cls(values)

    def sizes(self, coefficients: NDArray) -> NDArray:
        """Return their absolute values in a combination of the images."""
        return np.abs(np.einsum("i,ip->p", coefficients, self.values))

    def unevenness(self, coefficients: NDArray) -> float:
        """Return the mean of those."""
        return float(self.sizes(coefficients).mean())

    def normal_matrix(self, weights: NDArray) -> NDArray:
        """Return that of weighted least squares. The images are too alike for float32."""
        total = np.zeros((len(self.values),) * 2)
        for pairs in cut(len(weights), BATCH):
            total += self.values[:, pairs] * weights[pairs] @ self.values[:, pairs].T
        return total / len(weights)


def flattest(
    differences: Differences,
    start: NDArray,
    bounds: list[tuple],
    constraints: list[Any],
    ridge: NDArray,
) -> NDArray:
    """Return the coefficients that minimise the unevenness.

    The `start` satisfies SciPy's `bounds` and `constraints`. `ridge` is a penalty on each squared
    coefficient, relative to the unevenness.
    """
    from scipy.optimize import minimize  # not needed at start-up

    best = start
    for _ in range(REWEIGHTINGS):
        size = differences.unevenness(best)
        if not size:
            break
        weights = 1 / np.maximum(differences.sizes(best), SMALLEST_DIFFERENCE * size)
        normal = differences.normal_matrix(weights) / size + np.diag(ridge)
        result = minimize(
            lambda c, normal: (c @ normal @ c, 2 * normal @ c),
            best,
            args=(normal,),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
        )
        if not (result.success and differences.unevenness(result.x) < size):
            break
        best = result.x
    return best
