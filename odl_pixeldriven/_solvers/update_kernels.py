"""The passes over an image that each step of `primal_dual` makes.

All arrays have one axis, and the same length. Each kernel writes a few sums for each block of
values, so that the total does not depend on how threads share the blocks.
"""

from numpy.typing import NDArray

from .._projection.kernels.compiling import kernel, summing_kernel
from .sketch import SKETCH, Pattern

#: Values per block: many to outweigh its sums, and few enough for the first-level cache.
BLOCK = 2048


@summing_kernel
def squared_norm(values: NDArray, sums: NDArray) -> None:
    """Add up the squares."""
    for block in range(len(sums)):
        some = values[block * BLOCK : (block + 1) * BLOCK]
        total = 0.0
        for n in range(len(some)):
            total += 1.0 * some[n] * some[n]
        sums[block] = total


@kernel
def gradient_step(
    change: NDArray,
    total: NDArray,
    x: NDArray,
    step_size: float,
    extrapolation: float,
    relaxation: float,
    _sums: NDArray,
) -> None:
    """Replace `change` by ``x - step_size (total + extrapolation change)``, and update `total`."""
    for n in range(len(x)):
        extrapolated = total[n] + extrapolation * change[n]
        total[n] += relaxation * change[n]
        change[n] = x[n] - step_size * extrapolated


@summing_kernel
def relax(
    x: NDArray,
    relaxed: NDArray,
    weights: NDArray,
    relaxation: float,
    pattern: Pattern,
    lines_per_block: int,
    sums: NDArray,
) -> None:
    """Move `relaxed` toward `x`.

    The sums are the weighted squares of that update and of `x`, and then the update's sketch, in
    two halves that are yet to be added.
    """
    length = len(pattern.along)
    for line in range(len(pattern.of_lines)):
        totals, sign = sums[line // lines_per_block], pattern.of_lines[line]
        sketch = totals[2 + pattern.first_sums[line] :]
        of_update = of_image = 0.0
        for first in range(0, length, SKETCH):
            some = slice(line * length + first, line * length + min(first + SKETCH, length))
            targets, values, factors = x[some], relaxed[some], weights[some]
            signs = pattern.along[first:]
            for n in range(len(targets)):
                update = relaxation * (targets[n] - values[n])
                values[n] += update
                weighted = 1.0 * factors[n] * update
                sketch[n] += sign * signs[n] * weighted
                of_update += weighted * update
                of_image += 1.0 * factors[n] * targets[n] * targets[n]
        totals[0] += of_update
        totals[1] += of_image
