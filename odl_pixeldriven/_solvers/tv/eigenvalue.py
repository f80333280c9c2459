"""The largest eigenvalue of ``A* ramp A``, which limits the step sizes.

Lanczos's method takes six projections and backprojections, which is a third of a short run. For an
image or a stack with evenly spaced views, it runs on a miniature instead, by an idea of our own.
Shrinking the numbers of pixels, bins and views by one factor leaves the spectrum nearly the same,
apart from a scale: in plain sums, ``‖A x‖² / ‖x‖²`` is proportional to the number of views and to
the size of a pixel, and inversely so to the size of a bin. For cones and uneven angles, a miniature
can be off by a factor of 2.

In a circular cone beam scan, the leading eigenvectors vary little from slice to slice. So there the
method runs on a slab about the source's plane.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._operators.norm import largest_eigenvalue
from ..._projection.geometry.gaps import TURN, distinct, unroll
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.steps import Steps
from ..._projection.geometry.table import is_stack, one_slice
from ..._projection.geometry.windows import rays_in, window_of
from ..._projection.projectors import Projector, make_projector, period_of
from ..._projection.projectors.arrays import Factors
from ..._projection.threads import by_rows
from ..primal_dual import LANCZOS_ITERATIONS, lanczos_start
from ..ramp import cosine_filtered, ramp_response
from .problem import Problem

#: The pixels across a miniature, and the fewest views that it keeps.
MINIATURE_SIZE = 96
FEWEST_VIEWS = 24
#: A miniature must be this many times as small to be worth its inaccuracy.
SMALLEST_FACTOR = 2
#: Views count as even if their steps and their weights vary by less than this ratio.
EVEN = 1.1
#: Next to a source, pixels cast wide shadows that a miniature does not resolve. So the widest may
#: be at most this many times the typical one.
WIDEST_SHADOW = 3
#: A margin for the miniature's error, on top of the solver's own safety factor.
MINIATURE_ALLOWANCE = 1.05
#: The slices of that slab, and a margin for the part of its shadow that its ends lose.
SLAB_SLICES = 16
SLAB_ALLOWANCE = 1.05


def preconditioned_eigenvalue(
    problem: Problem, projector: Projector, ramp: NDArray, scale: float, sinogram: NDArray
) -> float:
    """Return the eigenvalue for ``A / scale``. `sinogram` is work space."""
    eigenvalue = eigenvalue_of_surrogate(problem, projector.table.steps, ramp, scale)
    if eigenvalue is not None:
        return eigenvalue
    return _by_lanczos(problem.grid, projector, ramp, scale, problem.view_weights, sinogram)


def eigenvalue_of_surrogate(
    problem: Problem, steps: Steps, ramp: NDArray, scale: float
) -> float | None:
    """Return the eigenvalue from a miniature or a central slab, or None if neither will do."""
    grid, rays = problem.grid, problem.rays
    if is_stack(grid, rays):
        grid, rays = one_slice(grid, rays)
    factor = min(grid.shape) / MINIATURE_SIZE
    is_plain = len(grid.shape) == 2 and steps.longest.max() <= WIDEST_SHADOW * steps.typical[0]
    if is_plain and factor >= SMALLEST_FACTOR and rays.bins.shape[0] >= MINIATURE_SIZE:
        weights = problem.weight_per_view
        views = _evenly_spaced_views(rays, weights)
        if views is not None:
            return _from_miniature(problem, grid, rays.take(views), factor, scale, weights.sum())
    if len(grid.shape) == 3:
        return _from_central_slab(problem, ramp, scale) or None
    return None


def _evenly_spaced_views(rays: Rays, weights: NDArray) -> NDArray | None:
    """Return one view for each angle, in order, if they are evenly spaced and weighted."""
    views = distinct(unroll(np.arctan2(*rays.heading.T), TURN))
    if len(views.angles) < FEWEST_VIEWS:
        return None
    for values in np.diff(views.angles), np.bincount(views.which, weights):
        if values.max() > EVEN * np.median(values) or np.median(values) > EVEN * values.mean():
            return None
    return np.unique(views.which, return_index=True)[1]


def _from_miniature(
    problem: Problem, grid: Grid, rays: Rays, factor: float, scale: float, total_weight: float
) -> float:
    count = len(rays.origin)
    # An even number keeps opposite views opposite, which doubles the eigenvalue of parallel beams.
    kept = min(max(2 * round(count / factor / 2), FEWEST_VIEWS), count)
    small_grid, small_bins = (
        g.regridded(np.ceil(np.divide(g.shape, factor)).astype(int)) for g in (grid, rays.bins)
    )
    small_rays = replace(rays.take(np.arange(kept) * count // kept), bins=small_bins)
    options = problem.options
    if options.period:
        options = replace(options, period=period_of(small_grid, small_rays))
    projector = make_projector(small_grid, small_rays, options)
    bins_per_pixel = float(projector.table.steps.typical[0])
    ramp = ramp_response(kept, small_bins.shape[0], max(small_grid.shape), bins_per_pixel)
    sinogram = np.empty((kept, *small_bins.shape), problem.dtype)
    eigenvalue = _by_lanczos(small_grid, projector, ramp, scale, (), sinogram)
    pixel_ratio = np.prod(grid.step / small_grid.step)
    bin_ratio = rays.bins.step[0] / small_bins.step[0]
    return float(MINIATURE_ALLOWANCE * eigenvalue * total_weight / kept * pixel_ratio / bin_ratio)


def _from_central_slab(problem: Problem, ramp: NDArray, scale: float) -> float | None:
    """Return the eigenvalue of a thick volume whose sources all lie in one of its slices."""
    grid, rays = problem.grid, problem.rays
    if rays.source is None or grid.shape[2] < SMALLEST_FACTOR * SLAB_SLICES:
        return None
    levels = (rays.source[:, 2] - grid.first[2]) / grid.step[2]
    first = round(levels.mean() - SLAB_SLICES / 2)
    if np.ptp(levels) > 1 or not 0 <= first <= grid.shape[2] - SLAB_SLICES:
        return None
    slab = grid.cut(slice(first, first + SLAB_SLICES))
    window = window_of(slab, rays)
    if window is None or len(window.views) < len(rays.origin):
        return None
    if window.rows.start == 0 or window.rows.stop == rays.bins.shape[1]:
        return None  # the panel does not see all of the slab
    projector = make_projector(slab, rays_in(rays, window), problem.options, stack=False)
    sinogram = np.empty(window.shape(rays.bins.shape[0]), problem.dtype)
    eigenvalue = _by_lanczos(slab, projector, ramp, scale, problem.view_weights, sinogram)
    # Tilted rays are longer, and lie closer together.
    height = np.abs(grid.centres(2) - rays.source[0, 2]).max()
    radius = np.linalg.norm((rays.source - grid.middle)[:, :2], axis=1).min()
    return float(SLAB_ALLOWANCE * eigenvalue * (1 + (height / radius) ** 2))


def _by_lanczos(
    grid: Grid,
    projector: Projector,
    ramp: NDArray,
    scale: float,
    weights: Factors,
    sinogram: NDArray,
) -> float:
    factors = [np.full((1,) * sinogram.ndim, 1 / scale), *weights]

    def filter_views(views: slice) -> None:
        sinogram[views] = cosine_filtered(sinogram[views], ramp / scale)

    def normal_operator(x: NDArray, out: NDArray) -> float:
        projector.forward(x, sinogram)
        by_rows(filter_views, sinogram, projector.threads)
        projector.back(sinogram, factors, out)
        return 1.0

    start = lanczos_start(grid.shape, range(grid.shape[-1]), sinogram.dtype.name)
    return (
        largest_eigenvalue(normal_operator, start, (), projector.threads, LANCZOS_ITERATIONS) ** 2
    )
