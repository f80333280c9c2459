"""The primal step after one subset of the views, in a single pass over three volumes."""

from numpy.typing import NDArray

from .._projection.kernels.compiling import kernel

#: Values that stay in the first-level cache between the two loops.
BLOCK = 1024
#: One of this many values counts toward a norm, since a sum in strict order cannot be vectorised.
#: A prime number spreads them over an image's columns.
SAMPLING = 11


@kernel
def extrapolate(
    change: NDArray, total: NDArray, x: NDArray, step_size: float, factor: float, squares: NDArray
) -> None:
    """Add `change` to `total`, and then replace it by ``x - step_size (total + factor change)``.

    The arrays have one axis. `squares` gets an estimate of the squared norm of each block of
    `change`.
    """
    for block in range(len(squares)):
        first = block * BLOCK
        changes = change[first : first + BLOCK]
        totals = total[first : first + BLOCK]
        values = x[first : first + BLOCK]
        sampled = 0.0
        for n in range(block % SAMPLING, len(values), SAMPLING):
            sampled += changes[n] * changes[n]
        squares[block] = SAMPLING * sampled
        for n in range(len(values)):
            totals[n] += changes[n]
            changes[n] = values[n] - step_size * (totals[n] + factor * changes[n])
