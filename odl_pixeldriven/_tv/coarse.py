"""The same minimisation on a coarser grid, whose solution is the start on the fine one.

On measured data, the slowest components to converge are wide and smooth, such as the part of a
truncated object that lies outside the field of view. A coarse grid finds those at a fraction of the
cost. Its dual variable matters as much as its image: from the image alone, or from that of FBP,
the iteration takes as long as from zero. Images and stacks use this start. Cone beam scans gained
nothing from it, whether simulated or measured.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.table import Table
from .._parallel.threads import by_rows
from .._sinograms.binning import binned_rays, weighted_binned
from .problem import Problem
from .stopping import StoppingRule

#: Pixels along x and y that are merged into one, which makes an iteration nine times as cheap.
COARSENING = 3
#: The fewest pixels and bins across that still show an object's outline.
FEWEST_ACROSS = 32
#: The number of pixels from which a coarse start saves more time than its set-up takes.
SMALLEST_IMAGE = 2**16
#: A more accurate coarse solution would be no better as a start.
COARSE_STOPPING = StoppingRule(iterations=80, tolerance=0.01)


def coarsened(problem: Problem, table: Table, data_scale: float, threads: int) -> Problem | None:
    """Return the problem on a coarser grid, its data divided by `data_scale`, if that pays."""
    image = problem.image
    is_planar = len(table.shape) == 2
    is_wide = min(table.shape) >= COARSENING * FEWEST_ACROSS
    if not (is_planar and is_wide and math.prod(image.shape) >= SMALLEST_IMAGE):
        return None

    pixel_factors = np.ones(len(image.shape), int)
    pixel_factors[:2] = COARSENING
    grid = regridded(image, np.round(image.shape / pixel_factors).astype(int))

    bins = problem.rays.bins.shape
    bin_factors = np.ones(len(bins), int)
    bins_per_coarse_pixel = COARSENING * table.steps.typical[0]
    bin_factors[0] = max(min(bins_per_coarse_pixel + 0.5, bins[0] // FEWEST_ACROSS), 1)
    rays = binned_rays(problem.rays, bin_factors)
    data = np.empty((len(problem.data), *rays.bins.shape), problem.dtype)
    weights = np.empty_like(data)

    def bin_views(views: slice) -> None:
        scaled = problem.valid_data(views) / data_scale
        binned = weighted_binned(scaled, problem.ray_weights(views), bin_factors)
        data[views], weights[views] = binned

    by_rows(bin_views, problem.data, threads)
    return replace(
        problem,
        image=grid,
        rays=rays,
        options=replace(problem.options, degree=0, area=True, period=None),
        data=data,
        ray_factors=[weights] if problem.ray_factors else [],
        largest_ray_weight=1.0,
        weight=problem.weight * _tv_factor(image) / _tv_factor(grid),
        margins=np.round(problem.margins / pixel_factors[:, None]).astype(int),
    )


def regridded(image: Grid, shape: NDArray) -> Grid:
    """Return a grid of another shape that covers the same region."""
    step = image.size / shape
    return Grid(image.first + (step - image.step) / 2, step, tuple(shape.tolist()))


def _tv_factor(image: Grid) -> float:
    """Return the factor ``h / n`` of the total variation in the objective."""
    return float(np.median(image.step) / np.median(image.shape))


def resampled(values: NDArray, source: Grid, target: Grid, rows: slice = slice(None)) -> NDArray:
    """Interpolate an array linearly along its last axes, for some `rows` of the `target` grid."""
    leading_axes = values.ndim - len(source.shape)
    for axis, count in enumerate(source.shape):
        positions = (target.centres(axis) - source.first[axis]) / source.step[axis]
        positions = np.clip(positions if axis else positions[rows], 0, count - 1)
        cells = positions.astype(int)
        low, high = (values.take(cells + n, leading_axes + axis, mode="clip") for n in (0, 1))
        fractions = (positions - cells).reshape(-1, *(1,) * (len(source.shape) - 1 - axis))
        values = low + (high - low) * fractions.astype(values.dtype)
    return values
