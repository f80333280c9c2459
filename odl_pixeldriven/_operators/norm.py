"""The largest singular value of a weighted matrix, by Lanczos's method."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._projection.projectors.arrays import Factors, part
from .._projection.threads import CHUNK, by_rows

#: Products with the matrix and its adjoint, at most.
MOST_PAIRS = 24
#: The relative residual at which to stop earlier. The error is far below it.
SETTLED = 1e-4


def _lanczos(
    squares: float,
    product: Callable[[int], float],
    advance: Callable[[int, float, float, float], float],
) -> float:
    """Return the largest eigenvalue of a positive operator ``M``, whose vectors the caller holds.

    `squares` are those of ``x[0]``. ``product(n)`` returns the inner product of ``M x[n]`` and
    ``x[n]``. ``advance(n, a, b, c)`` makes ``a M x[n] + b x[n] + c x[n - 1]`` the next vector, and
    returns its squares. The vectors are not normalised, which saves a pass over them.
    """
    lengths = [math.sqrt(squares)]
    diagonal = []
    beside: list[float] = []
    for n in range(MOST_PAIRS):
        diagonal.append(product(n) / lengths[n] ** 2)
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        if n + 1 == MOST_PAIRS:
            break
        scale = lengths[0] / lengths[n]  # so that the entries keep about their first size
        before = -beside[-1] * lengths[0] / lengths[n - 1] if n else 0.0
        lengths.append(math.sqrt(advance(n, scale, -diagonal[n] * scale, before)))
        beside.append(lengths[-1] / lengths[0])
        if not beside[n] * abs(vectors[-1, -1]) > SETTLED * values[-1]:
            break
    return max(float(values[-1]), 0.0)


def operator_norm(
    normal: Callable[[NDArray, NDArray], float],
    start: NDArray,
    weights: Factors,
    threads: int,
) -> float:
    """Return the root of a positive operator's largest eigenvalue, with three arrays of memory.

    ``normal(x, out)`` writes the product with `x`, divided by a fixed scale, and returns that
    scale's root. The operator is symmetric for the inner product with the given `weights`.
    """
    x = [start, np.empty_like(start), np.zeros(start.shape, start.dtype)]
    roots = []

    def dot(rows: slice, first: int, second: int) -> float:
        return inner(x[first % 3][rows], x[second % 3][rows], [part(w, rows) for w in weights])

    def product(n: int) -> float:
        roots.append(normal(x[n % 3], x[(n + 1) % 3]))
        return by_rows(lambda rows: dot(rows, n, n + 1), start, threads)

    def advance(n: int, a: float, b: float, c: float) -> float:
        def combine(rows: slice) -> float:
            previous, current, following = (x[m % 3][rows] for m in (n - 1, n, n + 1))
            following[...] = a * following + b * current + c * previous
            return dot(rows, n + 1, n + 1)

        return by_rows(combine, start, threads)

    squares = by_rows(lambda rows: dot(rows, 0, 0), start, threads)
    return math.sqrt(_lanczos(squares, product, advance)) * roots[0]


def inner(x: NDArray, y: NDArray, weights: Factors) -> float:
    """Return the weighted sum of the products, in float64 and without a large temporary array."""
    total = 0.0
    rows = max(CHUNK // x[0].size, 1)
    for start in range(0, len(x), rows):
        some = slice(start, start + rows)
        products = np.multiply(x[some], y[some], dtype=float)
        for factor in weights:
            products *= part(factor, some)
        total += float(products.sum())
    return total
