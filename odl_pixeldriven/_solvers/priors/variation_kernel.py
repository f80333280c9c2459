"""Total-variation denoising by projected gradient ascent on its dual problem.

The minimiser of ``½ ‖x - f‖² + τ λ ‖∇x‖₁`` subject to ``x ≥ floor`` is found by alternating

    x = max(f + τ div p, floor)                    (`_update_primal`)
    p = project(p + σ ∇x) onto |p| ≤ λ             (`_update_dual`)

with forward differences for ``∇``. A 2D image is a volume with one column, whose dual variable
along the columns is a single line of zeros. Along any axis, ``p`` stays 0 at the last voxel, so
that the index -1 also gives the boundary condition at the first voxel.

Each update is a *stage*, and reaches only one row further than the stage before. So all stages move
through the rows together, as a wavefront, and the arrays pass through the cache only once.
"""

import math
from typing import NamedTuple, TypeAlias

from numpy.typing import NDArray

from ..._projection.kernels.compiling import inline, kernel

#: The dual variable ``p``, as one array per axis.
VectorField: TypeAlias = tuple[NDArray, NDArray, NDArray]


class Parameters(NamedTuple):
    """The constants of one denoising problem and its solver, in the arrays' precision."""

    primal_steps: NDArray  #: τ for each axis
    dual_steps: NDArray  #: σ for each axis
    floor: float
    radii: NDArray  #: λ for each voxel, or a single line that stands for all lines


@kernel
def denoise_rows(
    noisy: NDArray, given: Parameters, rows: NDArray, p: VectorField, x: NDArray
) -> None:
    """Do primal and dual stages in turn, each on the range of rows that `rows` holds for it."""
    for front in range(len(x) + len(rows)):
        for stage in range(len(rows)):
            i = front - (stage + 1) // 2
            if max(rows[stage, 0], 0) <= i < min(rows[stage, 1], len(x)):
                if stage % 2:
                    _update_dual(x, given.dual_steps, given.radii, i, p)
                else:
                    _update_primal(noisy, p, given.primal_steps, given.floor, i, x)


@inline
def _update_primal(
    noisy: NDArray, p: VectorField, steps: NDArray, floor: float, i: int, x: NDArray
) -> None:
    """Write ``max(noisy + τ div p, floor)`` to row `i` of `x`."""
    tau0, tau1, tau2 = steps[0], steps[1], steps[2]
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


@inline
def _update_dual(x: NDArray, steps: NDArray, radii: NDArray, i: int, p: VectorField) -> None:
    """Add ``σ ∇x`` to row `i` of `p`, and project onto the balls."""
    sigma0, sigma1, sigma2 = steps[0], steps[1], steps[2]
    is_volume = x.shape[1] > 1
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
