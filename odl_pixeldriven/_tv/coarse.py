"""The same minimisation on a coarser grid, from whose end a large one starts.

What takes longest on measured data is wide and smooth, such as the rim of an object that the
detector cuts off. A coarse grid settles that for a fraction of the cost. Its residuals matter as
much as its image: with the image alone, or that of FBP, the dual variables are as far off as ever.
It serves images and stacks. Cones gained nothing from it, simulated or measured.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.table import Table
from .._parallel.threads import by_rows
from .._sinograms.binning import binned, binned_rays
from .arguments import Problem

#: Pixels along x and y that become one, and the fewest that must remain, of bins too.
FACTOR = 3
FEWEST = 32
#: Pixels from which a coarse start pays.
SMALLEST = 2**16
#: The most steps on the coarse grid, and its tolerance: a closer start would be no better.
COARSE_STEPS = 80
COARSE_TOLERANCE = 0.01


def coarsened(problem: Problem, table: Table, level: float, threads: int) -> Problem | None:
    """Return the problem on a coarser grid, with its data over `level`, if that pays."""
    image = problem.image
    bins = problem.rays.bins
    if (
        len(table.shape) > 2
        or min(table.shape) < FACTOR * FEWEST
        or math.prod(image.shape) < SMALLEST
    ):
        return None
    merged = np.ones(len(image.shape), int)
    factors = np.ones(len(bins.shape), int)
    merged[:2] = FACTOR
    factors[0] = max(min(FACTOR * table.steps.typical[0] + 0.5, bins.shape[0] // FEWEST), 1)
    shape = np.round(image.shape / merged).astype(int)
    step = image.size / shape
    grid = Grid(image.first + (step - image.step) / 2, step, tuple(shape.tolist()))
    rays = binned_rays(problem.rays, factors)
    data = np.empty((len(problem.data), *rays.bins.shape), problem.dtype)
    weights = np.empty_like(data)

    def merge(views: slice) -> None:
        values = problem.counted(views) / level
        own = problem.ray_weights(views)
        weights[views] = binned(np.broadcast_to(own, values.shape), factors)
        data[views] = binned(values * own, factors) / np.maximum(weights[views], 1e-30)

    by_rows(merge, problem.data, threads)
    return replace(
        problem,
        image=grid,
        rays=rays,
        options=replace(problem.options, degree=0, area=True, period=None),
        data=data,
        per_ray=[weights] if problem.per_ray else [],
        largest=1.0,
        weight=problem.weight * _share(image) / _share(grid),
        margins=np.round(problem.margins / merged[:, None]).astype(int),
    )


def _share(image: Grid) -> float:
    """Return the factor ``h / n`` of the objective's total variation."""
    return float(np.median(image.step) / np.median(image.shape))


def resampled(values: NDArray, given: Grid, wanted: Grid, rows: slice = slice(None)) -> NDArray:
    """Interpolate an array along its last axes, for some `rows` of the `wanted` grid."""
    skipped = values.ndim - len(given.shape)
    for axis, count in enumerate(given.shape):
        places = (wanted.centres(axis) - given.first[axis]) / given.step[axis]
        places = np.clip(places if axis else places[rows], 0, count - 1)
        cells = places.astype(int)
        low, high = (values.take(cells + n, skipped + axis, mode="clip") for n in (0, 1))
        fractions = (places - cells).reshape(-1, *(1,) * (len(given.shape) - 1 - axis))
        values = low + (high - low) * fractions.astype(values.dtype)
    return values
