"""Total-variation denoising by projected gradient ascent on its dual problem.

The minimiser of ``½ ‖x - f‖² + τ λ ‖∇x‖₁`` subject to ``x ≥ floor`` is found by alternating

    x = max(f + τ div p, floor)                    (`update_primal`)
    p = project(p + σ ∇x) onto |p| ≤ λ             (`update_dual`)

with forward differences for ``∇``. Each is one pass over a volume. A 2D image is a volume with one
column, whose dual variable along the columns is a single line of zeros. Along any axis, ``p`` stays
0 at the last voxel, so that the index -1 also gives the boundary condition at the first voxel.
"""

import math
from typing import TypeAlias

from numpy.typing import NDArray

from .compiling import kernel
from .tiles import Pair

#: The dual variable ``p``, as one array per axis.
VectorField: TypeAlias = tuple[NDArray, NDArray, NDArray]


@kernel
def update_primal(
    noisy: NDArray, p: VectorField, steps: NDArray, floor: float, rows: Pair, x: NDArray
) -> None:
    """Write ``max(noisy + τ div p, floor)`` to some rows of `x`, with one step ``τ`` per axis."""
    tau0, tau1, tau2 = steps[0], steps[1], steps[2]
    for i in range(rows[0], rows[1]):
        for j in range(x.shape[1]):
            p0 = p[0][i, j]
            p0_before = p[0][i - 1, j]
            p1 = p[1][i % len(p[1]), j]
            p1_before = p[1][i % len(p[1]), j - 1]
            p2 = p[2][i, j]
            f = noisy[i, j]
            line = x[i, j]
            first = f[0] + tau0 * (p0[0] - p0_before[0]) + tau1 * (p1[0] - p1_before[0])
            line[0] = max(first + tau2 * p2[0], floor)
            for before in range(len(line) - 1):  # counting from 0 lets the compiler vectorise
                k = before + 1
                divergence = (
                    tau0 * (p0[k] - p0_before[k])
                    + tau1 * (p1[k] - p1_before[k])
                    + tau2 * (p2[k] - p2[before])
                )
                line[k] = max(f[k] + divergence, floor)


@kernel
def update_dual(x: NDArray, steps: NDArray, radii: NDArray, rows: Pair, p: VectorField) -> None:
    """Add ``σ ∇x`` to some rows of `p`, with one step ``σ`` per axis, and project onto balls.

    Their `radii` are a volume, or a single line that stands for all lines.
    """
    sigma0, sigma1, sigma2 = steps[0], steps[1], steps[2]
    is_volume = x.shape[1] > 1
    for i in range(rows[0], rows[1]):
        for j in range(x.shape[1]):
            line = x[i, j]
            next_row = x[min(i + 1, len(x) - 1), j]
            next_column = x[i, min(j + 1, x.shape[1] - 1)]
            p0 = p[0][i, j]
            p1 = p[1][i % len(p[1]), j]
            p2 = p[2][i, j]
            radius = radii[i % len(radii), j % radii.shape[1]]
            for k in range(len(line) - 1):
                p2[k] += sigma2 * (line[k + 1] - line[k])
            for k in range(len(line)):
                q0 = p0[k] + sigma0 * (next_row[k] - line[k])
                q1 = p1[k] + sigma1 * (next_column[k] - line[k])
                q2 = p2[k]
                shrinkage = radius[k] / max(math.sqrt(q0 * q0 + q1 * q1 + q2 * q2), radius[k])
                p0[k] = q0 * shrinkage
                p2[k] = q2 * shrinkage
                if is_volume:
                    p1[k] = q1 * shrinkage
