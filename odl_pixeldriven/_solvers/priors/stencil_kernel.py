"""The sweeps of `stencils`, for volumes of the shape (channel, row, column, line).

A linear operator is a table of *taps*. Each adds one channel to another, shifted by up to one voxel
along one axis, times a coefficient that depends on the index along that axis.
"""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from ..._projection.kernels.compiling import inline, kernel


class Taps(NamedTuple):
    """A linear operator. Its coefficients are 0 where a shift would leave the volume."""

    places: NDArray  #: for each tap: the target channel, the source channel, the axis, the shift
    coefficients: NDArray  #: for each tap, and each index of the target along the axis


@kernel
def update_primal(
    noisy: NDArray, taps: Taps, p: NDArray, bounds: NDArray, start: int, stop: int, x: NDArray
) -> None:
    """Write ``noisy + taps p``, within the `bounds` of each channel, to some rows of `x`."""
    for i in range(start, stop):
        for j in range(x.shape[2]):
            for channel in range(len(x)):
                line, given = x[channel, i, j], noisy[channel, i, j]
                for k in range(len(line)):
                    line[k] = given[k]
            _add(taps, p, i, j, x)
            for channel in range(len(x)):
                line, lower, upper = x[channel, i, j], bounds[channel, 0], bounds[channel, 1]
                for k in range(len(line)):
                    line[k] = min(max(line[k], lower), upper)


@kernel
def update_dual(
    x: NDArray,
    taps: Taps,
    groups: NDArray,
    shrinkage: NDArray,
    start: int,
    stop: int,
    factors: NDArray,
    p: NDArray,
) -> None:
    """Add ``taps x`` to some rows of `p`, shrink it, and project it onto balls.

    `groups` are ranges of channels. `shrinkage` holds each one's factor, and the reciprocal of its
    radius. `factors` is work space for one line.
    """
    for i in range(start, stop):
        for j in range(p.shape[2]):
            _add(taps, x, i, j, p)
            for group in range(len(groups)):
                factor, curvature = shrinkage[group, 0], shrinkage[group, 1]
                factors[:] = 0
                for channel in range(groups[group, 0], groups[group, 1]):
                    line = p[channel, i, j]
                    for k in range(len(line)):
                        factors[k] += (curvature * line[k]) * (curvature * line[k])
                limit = shrinkage.dtype.type(1) / factor
                for k in range(len(factors)):
                    factors[k] = limit * factor / max(math.sqrt(factors[k]), limit)
                for channel in range(groups[group, 0], groups[group, 1]):
                    line = p[channel, i, j]
                    for k in range(len(line)):
                        line[k] *= factors[k]


@inline
def _add(taps: Taps, sources: NDArray, i: int, j: int, targets: NDArray) -> None:
    """Apply all taps to the line ``(i, j)``."""
    _, rows, columns, length = targets.shape
    for tap in range(len(taps.places)):
        target = targets[taps.places[tap, 0], i, j]
        channel, axis, shift = taps.places[tap, 1], taps.places[tap, 2], taps.places[tap, 3]
        if axis == 2:
            first, last = max(-shift, 0), length - max(shift, 0)
            source = sources[channel, i, j, first + shift : last + shift]
            coefficients = taps.coefficients[tap, first:last]
            target = target[first:last]
            for k in range(len(target)):
                target[k] += coefficients[k] * source[k]
        else:
            row = min(max(i + shift * (axis == 0), 0), rows - 1)
            column = min(max(j + shift * (axis == 1), 0), columns - 1)
            source = sources[channel, row, column]
            coefficient = taps.coefficients[tap, j if axis else i]
            for k in range(len(target)):
                target[k] += coefficient * source[k]
