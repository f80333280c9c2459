"""A coarse copy of a scan, and what a quick reconstruction of it leaves unexplained."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._compat import is_lazy
from ..._operators.engine import Engine
from ..._operators.models import bin_widths
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.projectors import Options, make_projector
from ..._solvers.binning import binned_rays, weighted_binned
from ..._solvers.margin import enlarged, margins_for
from ..._solvers.noise import estimate_noise
from ..._solvers.solver import Solver
from ..._solvers.stopping import StoppingRule
from ..._solvers.tv.problem import Problem

#: The most bins across the coarse detector of an image or a stack, and of any other volume. With
#: these, a reconstruction takes about a tenth of a second.
PLANAR_BINS = 80
VOLUME_BINS = 32
#: The most slices of a stack that are looked at.
STACK_SLICES = 4
#: The most views in a reconstruction, per coarse bin. The others are only compared with its image.
VIEWS_PER_BIN = 1.5
#: The most views that are read of a lazy array.
LAZY_VIEWS = 120
#: The most numbers that are read. Larger detectors are sampled with a stride.
MOST_VALUES = 2**23
#: A weight so small that the image explains all that any object could.
WEIGHT = 0.03
#: The residual has stopped falling by then.
STOPPING = StoppingRule(iterations=24, tolerance=0.0)


@dataclass(frozen=True)
class CoarseScan:
    """A binned sample of a scan. Changed copies of it serve to try out remedies."""

    image: Grid
    rays: Rays
    data: NDArray  #: 0 where there is no weight
    weights: NDArray
    views: NDArray  #: the number of each view in the whole scan
    bins_per_coarse_bin: int  #: across the rotation axis
    options: Options
    nonnegative: bool = True

    def with_data(self, data: NDArray) -> "CoarseScan":
        """Return the same scan with other data."""
        return replace(self, data=np.where(self.weights > 0, data, 0).astype("float32"))

    def take(self, views: NDArray) -> "CoarseScan":
        """Return some of the views."""
        arrays: Any = {name: getattr(self, name)[views] for name in ("data", "weights", "views")}
        return replace(self, rays=self.rays.take(views), **arrays)

    def mean(self, values: NDArray, axis: Any = None) -> Any:
        """Return the weighted mean of an array in the data's shape."""
        total = (values * self.weights).sum(axis, dtype=float)
        return total / np.maximum(self.weights.sum(axis, dtype=float), 1e-30)

    @cached_property
    def fit(self) -> "Fit":
        """The reconstruction."""
        return _reconstruct(self)


@dataclass(frozen=True)
class Fit:
    """A quick reconstruction of a coarse scan."""

    scan: CoarseScan
    image: NDArray  #: with its margins
    projections: NDArray

    @cached_property
    def residual(self) -> NDArray:
        """The data less the projections."""
        return np.where(self.scan.weights > 0, self.scan.data - self.projections, 0)

    @cached_property
    def noise(self) -> float:
        """The root mean square of the white noise in the residual."""
        residual = np.where(self.scan.weights > 0, self.residual, np.nan)
        # Noise is stronger behind the object, so it is estimated for each quartile of the data.
        quartiles = np.searchsorted(
            np.quantile(self.projections, [0.25, 0.5, 0.75]), self.projections
        )
        parts = (np.where(quartiles == n, residual, np.nan) for n in range(4))
        variances = [estimate_noise(part, {0: 1, 1: 2}) ** 2 for part in parts]
        return math.sqrt(self.scan.mean(np.take(variances, quartiles)))

    @cached_property
    def misfit(self) -> float:
        """The root mean square of the residual beyond the noise."""
        return math.sqrt(max(self.scan.mean(self.residual**2) - self.noise**2, 0))

    @cached_property
    def contrast(self) -> float:
        """The standard deviation of the data."""
        scan = self.scan
        return math.sqrt(scan.mean((scan.data - scan.mean(scan.data)) ** 2))

    @property
    def excess(self) -> float:
        """The misfit, relative to the contrast."""
        return self.misfit / self.contrast if self.contrast else 0.0


def coarse_scan_of(engine: Engine, data: Any, weights: Any) -> CoarseScan:
    """Read a sample of the data, and bin it. NaN and infinity get no weight."""
    is_stack = bool(engine.table.slices)
    count = data.shape[0]
    shape = np.array(data.shape[1:])
    views = slice(None, None, -(-count // LAZY_VIEWS) if is_lazy(data) else 1)
    view_numbers = np.arange(count)[views]

    if len(engine.table.shape) == 2:
        factors = -(-shape // np.array([PLANAR_BINS, STACK_SLICES])[: len(shape)])
    else:
        factors = np.minimum(-(-shape.max() // VOLUME_BINS), np.maximum(shape // 4, 1))
    excess_values = len(view_numbers) * shape.prod() / MOST_VALUES
    strides = np.ones(len(shape), int)
    for axis in reversed(range(len(shape))):  # rows are thinned out first
        strides[axis] = np.clip(math.ceil(excess_values), 1, factors[axis])
        excess_values /= strides[axis]
    factors = np.maximum(np.round(factors / strides).astype(int), 1)
    index = (views, *(slice(stride // 2, None, stride) for stride in strides.tolist()))

    sample = np.asarray(data[index])
    sample_weights = np.ones((1,) * sample.ndim, bool)
    if weights is not None:
        sample_weights = np.asarray(np.broadcast_to(weights, data.shape)[index])
    binned_data = np.empty((len(sample), *(sample.shape[1:] // factors)), "float32")
    binned_weights = np.empty_like(binned_data)
    for view, values in enumerate(sample):  # one at a time, to need little memory
        view_weights = np.where(np.isfinite(values), sample_weights[view % len(sample_weights)], 0)
        binned_data[view], binned_weights[view] = weighted_binned(
            values[None], view_weights, factors
        )

    bins = engine.rays.bins
    sampled_bins = Grid(
        bins.first + strides // 2 * bins.step, bins.step * strides, sample.shape[1:]
    )
    rays = binned_rays(replace(engine.rays.take(views), bins=sampled_bins), factors)
    return CoarseScan(
        image=_coarse_image(engine, rays, is_stack),
        rays=rays,
        data=binned_data,
        weights=binned_weights / max(binned_weights.max(), 1e-30),
        views=view_numbers,
        bins_per_coarse_bin=int(factors[0] * strides[0]),
        options=replace(engine.options, dtype="float32", degree=0, area=True, period=None),
    )


def _coarse_image(engine: Engine, rays: Rays, is_stack: bool) -> Grid:
    """Return the image with pixels of the size of the coarse bins. A stack stays one."""
    image = engine.image
    pixels = np.ceil(image.size / bin_widths(image, rays)[0])
    grid = image.regridded(np.clip(pixels, 1, 2 * PLANAR_BINS).astype(int))
    if not is_stack:
        return grid
    rows = engine.rays.bins
    slices_per_row = image.step[2] / rows.step[1]
    first = image.first[2] + (rays.bins.first[1] - rows.first[1]) * slices_per_row
    step = rays.bins.step[1] * slices_per_row
    shape = *grid.shape[:2], rays.bins.shape[1]
    return Grid(np.r_[grid.first[:2], first], np.r_[grid.step[:2], step], shape)


def _reconstruct(scan: CoarseScan) -> Fit:
    """Reconstruct from some of the views, on an image that holds the whole object."""
    most_views = VIEWS_PER_BIN * max(scan.data.shape[1], VOLUME_BINS)
    views = slice(None, None, math.ceil(len(scan.data) / most_views))
    grid = enlarged(scan.image, margins_for(scan.image, scan.rays, scan.data, scan.weights))
    rays = scan.rays.take(views)
    weights = scan.weights[views]
    problem = Problem(
        image=grid,
        rays=rays,
        options=scan.options,
        data=scan.data[views],
        ray_factors=[weights] if np.ptp(weights) else [],
        weight=WEIGHT,
        nonnegative=scan.nonnegative,
        margins=np.zeros((len(grid.shape), 2), int),
    )
    image = np.zeros(grid.shape, "float32")
    solver = Solver(problem, make_projector(grid, rays, scan.options))
    if all(solver.norms):
        solver.start()
        solver.run(STOPPING)
        solver.write_image(image)
    projections = np.empty_like(scan.data)
    make_projector(grid, scan.rays, scan.options).forward(image, projections)
    return Fit(scan, image, projections)
