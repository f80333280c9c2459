"""The same minimisation on a coarser grid, whose solution is the start on the fine one.

On measured data, the slowest components to converge are wide and smooth, such as the part of a
truncated object that lies outside the field of view. A coarse grid finds those at a fraction of the
cost. Its dual variable matters as much as its image: from the image alone, or from that of FBP,
the iteration takes as long as from zero.

A wide margin is solved on the coarse grid alone, but for a rim. Its projections are then a fixed
background, which is subtracted from the data. Few views see it, so it has no fine detail to lose.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.table import Table
from ..._projection.projectors import period_of
from ..margin import enlarged
from ..stopping import StoppingRule
from .problem import Problem

#: Pixels along x and y that are merged into one, which makes an iteration nine times as cheap.
COARSENING = 3
#: The fewest pixels and bins across that still show an object's outline.
FEWEST_ACROSS = 24
#: The number of pixels from which a coarse start saves more time than its set-up takes.
SMALLEST_IMAGE = 2**16
#: A more accurate coarse solution would be no better as a start.
COARSE_STOPPING = StoppingRule(iterations=80, tolerance=0.03)
#: But a margin that stays fixed must have converged, and it does so later than the image.
MARGIN_STOPPING = StoppingRule(iterations=400, tolerance=0.0007)
#: The rim of the margin that is solved on the fine grid too, in coarse pixels.
RIM = 4
#: A margin is wide if the image with it has this many times the pixels of that with the rim.
WIDE_MARGIN = 1.5


def coarsened(problem: Problem, table: Table, threads: int) -> Problem | None:
    """Return the problem on a coarser grid, if that pays."""
    image = problem.image
    is_planar = len(table.shape) == 2
    is_large = math.prod(problem.grid.shape) >= SMALLEST_IMAGE
    is_large &= min(image.shape[:2]) >= COARSENING * FEWEST_ACROSS
    if not is_large:
        return None

    # A stack keeps its slices and its rows, and so does any other thin volume.
    is_coarsened = np.array(image.shape) >= COARSENING * FEWEST_ACROSS / 2
    is_coarsened[2:] &= not is_planar
    pixel_factors = np.where(is_coarsened, COARSENING, 1)
    grid = image.regridded(np.round(image.shape / pixel_factors).astype(int))

    bins = np.array(problem.measurement.rays.bins.shape)
    bin_factors = np.ones(len(bins), int)
    for axis, bins_per_pixel in enumerate(table.steps.typical):
        wanted = pixel_factors[2 * axis] * bins_per_pixel + 0.5
        bin_factors[axis] = max(min(wanted, bins[axis] // FEWEST_ACROSS), 1)
    coarse = replace(
        problem,
        image=grid,
        measurement=problem.measurement.binned(bin_factors, threads),
        weight=problem.weight * _tv_factor(image) / _tv_factor(grid),
        margins=np.round(problem.margins / pixel_factors[:, None]).astype(int),
    )
    period = problem.options.period and period_of(coarse.grid, coarse.measurement.rays)
    options = replace(problem.options, degree=0, area=not period, period=period)
    return replace(coarse, options=options)


def margins_to_refine(fine: Problem, coarse: Problem) -> tuple[NDArray, NDArray]:
    """Return the part of the margins to solve on the fine grid, in fine and in coarse pixels."""
    if not has_wide_margin(fine):
        return fine.margins, coarse.margins
    ratios = (coarse.image.step / fine.image.step)[:, None]
    rim = np.minimum(coarse.margins, np.round(RIM * COARSENING / ratios).astype(int))
    return np.round(rim * ratios).astype(int), rim


def has_wide_margin(problem: Problem) -> bool:
    """Tell whether it pays to solve the outer margin on the coarse grid alone."""
    with_rim = enlarged(problem.image, np.minimum(problem.margins, RIM * COARSENING))
    return math.prod(problem.grid.shape) >= WIDE_MARGIN * math.prod(with_rim.shape)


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
