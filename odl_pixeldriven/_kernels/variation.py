"""The two half steps of denoising by total variation, each in one pass over a volume.

An image is a volume with one column. Its `flow` along the columns is a single line of zeros.
The flow out of the last voxel of any axis stays 0, so it also stands for that into the first.
"""

import math
from typing import TypeAlias

from numpy.typing import NDArray

from .compiling import kernel
from .tiles import Pair

#: One array per axis.
Flow: TypeAlias = tuple[NDArray, NDArray, NDArray]


@kernel
def settle(target: NDArray, flow: Flow, numbers: NDArray, rows: Pair, x: NDArray) -> None:
    """Write `target` plus the divergence of the `flow` to some rows of `x`, held above a floor.

    `numbers` are the three axes' weights, and the floor.
    """
    a, b, c, floor = numbers[0], numbers[1], numbers[2], numbers[3]
    for i in range(rows[0], rows[1]):
        for j in range(x.shape[1]):
            down, up = flow[0][i, j], flow[0][i - 1, j]
            right, left = flow[1][i % len(flow[1]), j], flow[1][i % len(flow[1]), j - 1]
            given, line, along = target[i, j], x[i, j], flow[2][i, j]
            line[0] = max(
                given[0] + a * (down[0] - up[0]) + b * (right[0] - left[0]) + c * along[0], floor
            )
            for k in range(len(line) - 1):
                n = k + 1
                divergence = (
                    a * (down[n] - up[n]) + b * (right[n] - left[n]) + c * (along[n] - along[k])
                )
                line[n] = max(given[n] + divergence, floor)


@kernel
def climb(x: NDArray, numbers: NDArray, rows: Pair, flow: Flow) -> None:
    """Add a step along the gradient of `x` to some rows of the `flow`, and limit its length.

    `numbers` are the three axes' steps, and that limit.
    """
    a, b, c, radius = numbers[0], numbers[1], numbers[2], numbers[3]
    solid = x.shape[1] > 1
    for i in range(rows[0], rows[1]):
        for j in range(x.shape[1]):
            line, below, beside = (
                x[i, j],
                x[min(i + 1, len(x) - 1), j],
                x[i, min(j + 1, x.shape[1] - 1)],
            )
            down, right, along = flow[0][i, j], flow[1][i % len(flow[1]), j], flow[2][i, j]
            for k in range(len(line) - 1):
                along[k] += c * (line[k + 1] - line[k])
            for k in range(len(line)):
                p, q, r = (
                    down[k] + a * (below[k] - line[k]),
                    right[k] + b * (beside[k] - line[k]),
                    along[k],
                )
                shrink = radius / max(math.sqrt(p * p + q * q + r * r), radius)
                down[k], along[k] = p * shrink, r * shrink
                if solid:
                    right[k] = q * shrink
