"""Which pixels the stopping rule watches: those in the field of view.

Pixels that few views see converge slowly and mean little. The field of view depends on the rays
alone, and not on their weights, so that it includes any gap that a mask leaves.
"""

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.gaps import TURN, closes, distinct, unroll
from .._projection.geometry.orbit import centre_of_rotation, orbit_if_any
from .._projection.geometry.rays import Rays

#: The weight of a pixel within the field of view. Weights take one byte.
FULLY_VISIBLE = 255


def redundancy_weights(rays: Rays) -> NDArray:
    """Return a weight for each bin, whose backprojection is even within the field of view.

    A full turn measures each line twice, except with the long side of an offset detector.
    """
    bins = np.arange(rays.bins.shape[0]).reshape(-1, *(1,) * (len(rays.bins.shape) - 1))
    orbit = orbit_if_any(rays)
    if orbit is None or not closes(distinct(unroll(orbit.angles, TURN)).angles, TURN):
        return np.ones(bins.shape)
    mirrored = 2 * np.mean(centre_of_rotation(rays)) - bins
    return 1.0 + ((mirrored < -1) | (mirrored > len(bins)))


def visibility(sensitivity: NDArray, typical: float) -> NDArray:
    """Return each pixel's weight in the stopping rule, from that backprojection.

    It rises from 0 at 90% of the `typical` sensitivity to the most at 100%.
    """
    fraction = np.clip(10 * sensitivity / max(typical, 1e-30) - 9, 0, 1)
    return (FULLY_VISIBLE * fraction).astype(np.uint8)
