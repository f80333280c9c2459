"""A coarse copy of a scan, and what a quick reconstruction of it leaves unexplained."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._compat import is_lazy
from ..._operators.engine import Engine
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.projectors import Options, make_projector
from ..._solvers.margin import enlarged, margins_for
from ..._solvers.measurement import Measurement
from ..._solvers.noise import estimate_noise
from ..._solvers.stopping import StoppingRule
from ..._solvers.tv.in_memory import set_up
from ..._solvers.tv.problem import Problem
from ..coarse_grid import coarse_image, coarse_options
from ..hardening.fitting import Correction, fit_curve
from ..hardening.small_scan import SmallScan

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
#: Binning a constant in float32 changes it by less than this fraction.
ROUNDING = 1e-5
#: What changes no faster than over this fraction of the views is near enough for the image's
#: margin.
SLOW_CHANGE = 0.05
#: This fraction of the views, such as blank ones, may be extreme for other reasons.
OUTLYING_VIEWS = 0.01


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A quick reconstruction, made on demand. Changed copies of it serve to try out remedies."""

    scan: Measurement  #: binned, with its views in order, and 0 where there is no weight
    grid: Grid
    options: Options
    unit: float  #: of the data, in the user's unit
    has_numbers: bool  #: False if the user's data are NaN or infinite throughout
    bins_per_coarse_bin: int  #: across the rotation axis
    angles: NDArray | None  #: the user's own, of all views
    nonnegative: bool = True

    def with_data(self, data: NDArray) -> "Fit":
        """Return the fit of other data."""
        values = self.scan.with_data(data).values().astype("float32")
        return replace(self, scan=self.scan.with_data(values))

    def with_rays(self, rays: Rays) -> "Fit":
        """Return the fit for another geometry."""
        return replace(self, scan=replace(self.scan, rays=rays))

    @cached_property
    def weights(self) -> NDArray:
        """The weight of each ray."""
        return np.broadcast_to(self.scan.weights(), self.scan.data.shape)

    @cached_property
    def whole_grid(self) -> Grid:
        """The grid with a margin that holds the whole object."""
        return enlarged(self.grid, margins_for(self.grid, self.scan))

    @cached_property
    def image(self) -> NDArray:
        """The reconstruction from some of the views, on the `whole_grid`."""
        problem = Problem(
            image=self.whole_grid,
            measurement=self.scan.sample(self._most_views),
            options=self.options,
            weight=WEIGHT,
            nonnegative=self.nonnegative,
            margins=np.zeros((len(self.grid.shape), 2), int),
        )
        image = np.zeros(self.whole_grid.shape, "float32")
        if minimisation := set_up(problem):
            minimisation.run(STOPPING)
            minimisation.image.write(image)
        return image

    @cached_property
    def projections(self) -> NDArray:
        """Those of the image, in all views."""
        projections = np.empty_like(self.scan.data)
        projector = make_projector(self.whole_grid, self.scan.rays, self.options)
        projector.forward(self.image, projections)
        return projections

    @cached_property
    def residual(self) -> NDArray:
        """The data less the projections."""
        return np.where(self.weights > 0, self.scan.data - self.projections, 0)

    @cached_property
    def noise(self) -> float:
        """The root mean square of the white noise in the residual."""
        residual = np.where(self.weights > 0, self.residual, np.nan)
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
        if not np.ptp(scan.data[self.weights > 0]) > ROUNDING:
            return 0.0
        return math.sqrt(scan.mean((scan.data - scan.mean(scan.data)) ** 2))

    @cached_property
    def from_outside(self) -> float:
        """The root mean square of the tracks that structure outside the field of view leaves.

        They cross both ends of the detector, quickly, and at different times. Air leaves none, and
        a flickering beam moves both ends alike. No image of a practical size explains them.
        """
        from scipy.ndimage import gaussian_filter1d  # not needed at start-up

        views = len(self.scan.data)
        measured = np.flatnonzero(np.atleast_3d(self.weights).any(axis=(0, 2)))
        ends = np.atleast_3d(self.scan.filled())[:, measured[[0, -1]]].astype(float)
        ends -= gaussian_filter1d(ends, SLOW_CHANGE * views, axis=0, mode="nearest")
        ends = np.clip(ends, *np.quantile(ends, [OUTLYING_VIEWS, 1 - OUTLYING_VIEWS]))
        (left, shared), (_, right) = np.einsum("qar,qbr->ab", ends, ends) / ends[:, 0].size
        return math.sqrt(max(min(left, right) - max(shared, 0) - self.noise**2, 0))

    @cached_property
    def hardening(self) -> Correction | None:
        """The correction for beam hardening, if one is worthwhile."""
        small = SmallScan(self.scan.sample(self._most_views), self.grid, self.options)
        if not (self.contrast and small.has_formula):
            return None
        curve = fit_curve(small)
        return curve if curve.is_worthwhile else None

    @property
    def _most_views(self) -> int:
        return int(VIEWS_PER_BIN * max(self.scan.data.shape[1], VOLUME_BINS))

    @property
    def excess(self) -> float:
        """The misfit that those tracks do not account for, relative to the contrast."""
        unexplained = math.sqrt(max(self.misfit**2 - self.from_outside**2, 0))
        return unexplained / self.contrast if self.contrast else 0.0


def coarse_fit(engine: Engine, measurement: Measurement) -> Fit:
    """Read a sample of the data, and bin it. NaN and infinity get no weight."""
    shape = np.array(measurement.data.shape[1:])
    views = measurement.spread_views(LAZY_VIEWS) if is_lazy(measurement.data) else measurement.order
    if len(engine.table.shape) == 2:
        factors = -(-shape // np.array([PLANAR_BINS, STACK_SLICES])[: len(shape)])
    else:
        factors = np.minimum(-(-shape.max() // VOLUME_BINS), np.maximum(shape // 4, 1))
    excess_values = len(views) * shape.prod() / MOST_VALUES
    strides = np.ones(len(shape), int)
    for axis in reversed(range(len(shape))):  # rows are thinned out first
        strides[axis] = np.clip(math.ceil(excess_values), 1, factors[axis])
        excess_values /= strides[axis]
    factors = np.maximum(np.round(factors / strides).astype(int), 1)
    bins = (slice(stride // 2, None, stride) for stride in strides.tolist())

    sample = measurement.take(views, *bins).loaded()
    scan = sample.without_non_finite()
    has_numbers = bool(scan.order.size)
    if not has_numbers:  # data without any number count as blank
        scan = sample.with_data(np.zeros(sample.data.shape, "float32"))
    scan = scan.binned(factors)
    scan, unit = scan.take(scan.order).normalised()
    return Fit(
        scan=scan,
        grid=coarse_image(engine, scan.rays),
        options=coarse_options(engine),
        unit=unit,
        angles=engine.angles,
        has_numbers=has_numbers,
        bins_per_coarse_bin=int(factors[0] * strides[0]),
    )
