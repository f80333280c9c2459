"""Sharing the stages of `variation_kernel` among threads, by trapezoidal tiling.

Each thread takes a block of rows, less one more row at each stage where that would need its
neighbour's results. The wedges that this leaves between the blocks are done afterwards. The result
is the same for any number of blocks.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ..._projection.threads import run_plainly
from .variation_kernel import Parameters, VectorField, denoise_rows

#: One stage costs as much as projecting this many views.
STAGE_COST = 4


def denoise(
    noisy: NDArray, given: Parameters, sweeps: int, p: VectorField, x: NDArray, threads: int
) -> None:
    """Do so many pairs of a primal and a dual stage, and a last primal one."""
    stages = np.arange(2 * sweeps + 1)
    blocks = max(min(threads, len(x) // len(stages)), 1)
    cuts = [len(x) * n // blocks for n in range(1, blocks)]
    wedges = [np.column_stack([cut - (stages + 1) // 2, cut + stages // 2]) for cut in cuts]
    ends = np.zeros((len(stages), 2), int)
    limits = pairwise([ends, *wedges, ends + len(x)])
    trapezoids = [np.column_stack([before[:, 1], after[:, 0]]) for before, after in limits]

    def run_tiles(tiles: list[NDArray]) -> None:
        def work(start: int, stop: int) -> None:
            for rows in tiles[start:stop]:
                denoise_rows(noisy, given, rows, p, x)

        cost = STAGE_COST * x[0].size * int(np.diff(tiles[0]).sum())
        run_plainly(work, len(tiles), cost, threads)

    run_tiles(trapezoids)
    if wedges:
        run_tiles(wedges)
