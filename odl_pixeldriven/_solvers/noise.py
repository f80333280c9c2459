"""A robust estimate of white noise, from finite differences.

Differences of high order cancel the smooth signal. Those of order ``n`` multiply the variance of
white noise by the binomial coefficient ``C(2n, n)``, for each axis along which they are taken. The
median of their absolute values ignores the few large ones at the object's edges:

    σ = median |Δⁿ g| / (Φ⁻¹(3/4) · √C(2n, n)).
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

#: The median absolute deviation of a standard normal variable.
NORMAL_MAD = NormalDist().inv_cdf(0.75)


def estimate_noise(values: NDArray, orders: dict[int, int], *, skip_zeros: bool = True) -> float:
    """Return the noise's standard deviation, from differences of the given order for each axis.

    NaN is ignored. With `skip_zeros`, so are exactly constant regions, such as air that was set to
    zero. Without any usable difference the result is 0.
    """
    gain = 1
    for axis, order in orders.items():
        values = np.diff(values, order, axis=axis)
        gain *= math.comb(2 * order, order)
    sizes = np.abs(values)
    sizes = sizes[sizes > 0 if skip_zeros else sizes >= 0]
    if not sizes.size:
        return 0.0
    return float(np.median(sizes)) / (NORMAL_MAD * math.sqrt(gain))
