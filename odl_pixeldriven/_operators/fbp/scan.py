"""A scan as filtered backprojection needs it: how to weight the data, and where to backproject.

For a circular orbit of radius ``R``, the formula is that of Feldkamp, Davis and Kress (FDK):

    f(x) = Σ_views  R D / U(x)² · (ramp * (w · cos γ · cos κ · g))(projection of x)

``D`` is the distance from the source to the detector, ``U`` the depth of ``x`` from the source,
``γ`` and ``κ`` are a ray's fan and cone angles, and ``w`` is its `redundancy` weight. A fan has no
``κ``, and parallel rays have only ``w`` and the cosine of their tilt. For a helix, see `helix`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import distinct
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import NEAREST_TO_SOURCE, Orbit
from ..._projection.geometry.rays import Rays, dot
from ..._projection.kernels.tiles import Pair
from ..._projection.projectors.arrays import ALL, part
from .helix import helix_cells
from .redundancy import FILLING_STEP, Fan, Pass, coverage_of, ray_weights
from .virtual_detector import VirtualDetector

#: With ``padding="edge"``, truncated data fade out over this fraction of the field of view, which
#: suits objects of up to twice its width.
EXTRAPOLATION = 0.75


@dataclass(frozen=True)
class Scan:
    """All that happens around the filter: rebinning, weighting, padding and the gain per view."""

    orbit: Orbit
    detector: VirtualDetector
    fan: Fan
    weights: list[NDArray]  #: factors on the rebinned data
    margins: tuple[int, int]  #: bins added before and after the columns, for the filter's tails
    extrapolated: int  #: bins on each side over which truncated data are continued
    gains: NDArray  #: per view, after the filter
    gaps_to_fill: NDArray  #: as in `Coverage`
    passes: list[Pass]  #: empty for a helix, and for a part of a scan
    extra_rows: Pair = (0, 0)  #: copies of the end rows, added below and above
    area: bool = False  #: whether to backproject to the pixels' areas rather than their centres

    @property
    def rays(self) -> Rays:
        """The rays of the padded detector."""
        bins = self.detector.rays.bins
        padding = np.array([self.margins, self.extra_rows])[: len(bins.shape)]
        shape = tuple(map(int, bins.shape + padding.sum(axis=1)))
        padded = Grid(bins.first - padding[:, 0] * bins.step, bins.step, shape)
        return replace(self.detector.rays, bins=padded)

    @property
    def depth_power(self) -> int:
        """The power of the depth by which the backprojection of a fan or cone divides."""
        return 1 if self.orbit.feed else 2

    def backprojected(self) -> tuple[Rays, NDArray, NDArray]:
        """Return the rays to backproject along, and for each the filtered view and its gain.

        The measured views come first. Those beside a wide gap then give a part of their weight to
        rotated copies of themselves, which interpolates the data linearly across the gap.
        """
        remaining = np.ones(len(self.gains))
        views = [np.arange(len(remaining))]
        rotations = [np.zeros(len(remaining))]
        fractions = [remaining]
        for view, side in np.argwhere(self.gaps_to_fill[:, :2]):
            gap, cell = self.gaps_to_fill[view, [side, 2]]
            count = round(gap / FILLING_STEP)
            positions = np.arange(1, count) / count
            views.append(np.full(count - 1, view))
            rotations.append(positions * gap * (2 * side - 1))
            fractions.append((1 - positions) * gap / count / cell)
            remaining[view] -= fractions[-1].sum()
        all_views = np.concatenate(views)
        rays = self.rays.take(all_views)
        rays = rays.turned(self.orbit.centre, np.concatenate(rotations), *self.orbit.axis)
        return rays, all_views, np.concatenate(fractions) * self.gains[all_views]

    def needed_for(self, views: NDArray, rows: slice) -> tuple["Scan", NDArray, slice]:
        """Return the scan for some views and virtual rows, and the measured ones that it needs."""
        views = np.unique(views)
        if self.orbit.feed:  # its filter runs across the rows, and takes the neighbouring views
            ranks = distinct(self.orbit.angles).which
            first, last = ranks[views].min() - 1, ranks[views].max() + 1
            views = np.flatnonzero((first <= ranks) & (ranks <= last))
            return self._take(views), views, slice(None)
        below = self.extra_rows[0] if rows.start == 0 else 0
        above = self.extra_rows[1] if rows.stop == self.detector.rays.bins.shape[1] else 0
        scan = self._take(views)
        detector, measured_rows = scan.detector.cropped(rows)
        weights = [part(factor, ALL, ALL, rows) for factor in scan.weights]
        scan = replace(scan, detector=detector, weights=weights, extra_rows=(below, above))
        return scan, views, measured_rows

    def _take(self, views: NDArray) -> "Scan":
        """Return some of the views, with the weights that they have in the whole scan."""
        return replace(
            self,
            orbit=self.orbit.take(views),
            detector=self.detector.take(views),
            weights=[part(factor, views) for factor in self.weights],
            gains=self.gains[views],
            gaps_to_fill=self.gaps_to_fill[views],
            passes=[],
        )


def scan_of(
    image: Grid, orbit: Orbit, detector: VirtualDetector, padding: Any, whole: Scan | None = None
) -> Scan:
    """Work out the weights of a scan. A thinned copy keeps the decisions made for the `whole`."""
    rays = detector.rays
    view = _mean_view(rays, orbit)
    columns = rays.bins.centres(0)[None]
    directions = view.directions(columns)[0]
    points = view.points(columns)[0]
    offsets = points[:, 0] * directions[:, 1] - points[:, 1] * directions[:, 0]
    source_radius = np.inf if orbit.radii is None else float(orbit.radii.mean())
    fan = Fan(offsets, source_radius, *orbit.image_radii(image))

    gaps_to_fill = np.zeros((len(orbit.angles), 3))
    passes = []
    if orbit.feed:
        weights = [np.ones((1, 1))]
        gains = helix_cells(orbit.angles) / (2 * np.pi)
    else:
        passes = _passes(orbit, detector, fan, whole)
        fan_cosines = directions[None, :, 1]
        weights = [ray_weights(passes, offsets), fan_cosines]
        gains = _gains(rays, orbit)
        for each in passes:
            gaps_to_fill[each.views] = each.coverage.gaps_to_fill
    if orbit.axis.size:
        weights = [factor[..., None] for factor in weights]
        if view.source is not None and not orbit.feed:
            weights.append(_cone_cosines(rays, orbit, np.linalg.norm(points - view.source, axis=1)))
    margins, extrapolated = _padding(view, fan, padding)
    return Scan(orbit, detector, fan, weights, margins, extrapolated, gains, gaps_to_fill, passes)


def _gains(rays: Rays, orbit: Orbit) -> NDArray:
    """Return the factor of each view of a circular scan, for a ramp filter on unit bins."""
    u = rays.axes[:, 0]
    bin_widths = np.sqrt(dot(u, u) - dot(u, rays.heading) ** 2) * rays.bins.step[0]
    if rays.source is None:
        return 1 / bin_widths * dot(rays.heading, orbit.inward)
    return 1 / bin_widths * (orbit.radii * dot(rays.origin - rays.source, rays.heading))


def _cone_cosines(rays: Rays, orbit: Orbit, column_distances: NDArray) -> NDArray:
    """Return ``cos κ`` for each bin, given each column's distance from the source."""
    assert rays.source is not None
    origin_height = (orbit.height_of(rays.origin) - orbit.height_of(rays.source)).mean()
    heights = origin_height + rays.bins.centres(1) * (rays.axes[0, 1] @ orbit.axis[0])
    distances = column_distances[:, None]
    return (distances / np.hypot(distances, heights))[None]


def _passes(orbit: Orbit, detector: VirtualDetector, fan: Fan, whole: Scan | None) -> list[Pass]:
    groups = detector.passes()
    columns = detector.rays.bins.centres(0)
    passes = []
    for n, views in enumerate(groups):
        own_fan = fan
        if len(groups) > 1:
            first, last = detector.ends[views[0], 0]
            own_columns = np.linspace(first, last, len(columns))
            own_fan = fan._replace(offsets=np.interp(own_columns, columns, fan.offsets))
        if whole is None:
            coverage = coverage_of(orbit.angles[views], own_fan, is_only_pass=len(groups) == 1)
        else:
            coverage = whole.passes[n].coverage.thinned(orbit.angles[views])
        passes.append(Pass(views, own_fan, coverage))
    return passes


def _mean_view(rays: Rays, orbit: Orbit) -> Rays:
    """Return the mean view from above: the axis is at 0, and the rays run along y."""
    basis = np.stack([orbit.tangents, orbit.inward], axis=2)

    def mean_of(vectors: NDArray) -> NDArray:
        return (vectors[:, None] @ basis).mean(axis=0)

    origin = mean_of(rays.origin - orbit.centre)
    axes = mean_of(rays.axes[:, 0])[None]
    if rays.source is None:
        return Rays(origin, axes, rays.bins.leading(1), direction=np.array([[0.0, 1.0]]))
    return Rays(origin, axes, rays.bins.leading(1), mean_of(rays.source - orbit.centre))


def _padding(view: Rays, fan: Fan, padding: Any) -> tuple[tuple[int, int], int]:
    """Return the bins to add at both ends, and the number over which the data are continued.

    With `padding`, they hold the image's shadow, up to twice the detector's width. Without it,
    they only make the detector reach equally far to both sides of the axis.
    """
    radius = fan.sides[1]
    spare_bins = 0
    if padding:
        radius = min(fan.corner_radius, NEAREST_TO_SOURCE * fan.source_radius)
        spare_bins = 2  # for the interpolation
    angles = np.linspace(0, 2 * np.pi, 721)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    shadow = (view.parameters(circle[None]) - view.bins.first) / view.bins.step
    count = view.bins.shape[0]
    wanted = np.round([spare_bins - shadow.min(), shadow.max() + spare_bins + 1 - count])
    before, after = np.clip(wanted, 0, 2 * count).astype(int).tolist()
    extrapolated = 0
    if padding == "edge":
        extrapolated = round(EXTRAPOLATION * count * 2 * fan.sides[1] / sum(fan.sides))
    return (before, after), extrapolated
