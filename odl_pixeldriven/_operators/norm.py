"""The largest singular value of a weighted matrix, by Lanczos's method."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._projectors.arrays import Factors, part
from .._projectors.plan import CHUNK

#: Products with the matrix and its adjoint, at most.
MOST_PAIRS = 24
#: The relative residual at which to stop earlier. The error is far below it.
SETTLED = 1e-4


def largest_eigenvalue(
    normal: Callable[[NDArray, NDArray], float],
    start: NDArray,
    weights: Factors,
    pairs: int = MOST_PAIRS,
) -> float:
    """Return the root of a positive operator's largest eigenvalue, with three arrays of memory.

    ``normal(x, out)`` writes the product with `x`, divided by a fixed scale, and returns that
    scale's root. The operator is symmetric for the inner product with the given `weights`.
    """
    unit = math.sqrt(start.size)  # vectors of this length have entries near 1
    current, previous, following = start, np.zeros_like(start), np.empty_like(start)
    current *= unit / math.sqrt(inner(current, current, weights))
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(pairs):
        root_of_scale = normal(current, following)
        diagonal.append(inner(following, current, weights) / unit**2)
        previous *= beside[-1] if beside else 0.0
        following -= previous
        following -= np.multiply(current, diagonal[-1], out=previous)
        length = math.sqrt(inner(following, following, weights)) / unit
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        if length * abs(vectors[-1, -1]) <= SETTLED * values[-1]:
            break
        beside.append(length)
        following /= length
        previous, current, following = current, following, previous
    return root_of_scale * math.sqrt(max(values[-1], 0.0))


def inner(x: NDArray, y: NDArray, weights: Factors) -> float:
    """Return the weighted sum of the products, in float64 and without a large temporary array."""
    total, rows = 0.0, max(CHUNK // x[0].size, 1)
    for start in range(0, len(x), rows):
        some = slice(start, start + rows)
        products = np.multiply(x[some], y[some], dtype=float)
        for factor in weights:
            products *= part(factor, some)
        total += float(products.sum())
    return total
