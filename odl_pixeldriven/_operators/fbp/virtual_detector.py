"""The virtual detector on which the filter works, and the rebinning of the data onto it.

The inversion formulas assume a flat detector whose rows run across the rotation axis. The data of a
curved, rolled, tilted or moving detector are interpolated onto one that stands on the axis.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import NEAREST_TO_SOURCE, REMEDY, WIDEST_RAY, Orbit
from ..._projection.geometry.rays import Rays, dot, normalized
from ..._projection.kernels.resampling import resample

#: The fewest rows across a helix's Tam–Danielsson window that keep its edges sharp.
FEWEST_HELIX_ROWS = 32
#: A scan is rigid, and all views share one rebinning, if they agree to within this many bins.
RIGID_TOLERANCE = 1e-4
#: A detector that is moved by this share of its width starts a new pass. Less is taken for jitter.
PASS_DISPLACEMENT = 0.1
#: A pass has at least this many views. Fewer are taken for outliers of a single pass.
SHORTEST_PASS = 8
#: Stands for the end of a detector that does not meet the virtual plane. Sums of it stay finite.
UNBOUNDED = 1e100


@dataclass(frozen=True)
class VirtualDetector:
    """The measured detector, and a flat one with its first axis across the rotation axis."""

    measured: Rays
    rays: Rays  #: it is `measured` itself if that will do; else it stands on the rotation axis
    rigid: bool  #: whether all views have the same rebinning
    #: (view, axis, 2): the flat parameters of the first and last measured bin. Along the first
    #: axis they are the same for all views of a *pass*, in which the detector stays in its place.
    ends: NDArray
    #: How far from the axis the usual view sees, if a detector that moves sees more than a pass.
    reach: float = 0.0

    def take(self, views: NDArray | slice) -> "VirtualDetector":
        """Return some of the views."""
        measured = self.measured.take(views)
        flat = measured if self.rays is self.measured else self.rays.take(views)
        return VirtualDetector(measured, flat, self.rigid, self.ends[views], self.reach)

    def passes(self) -> list[NDArray]:
        """Return the views of each pass."""
        starts = self.ends[:, 0, 0]
        return [np.flatnonzero(starts == start) for start in np.unique(starts)]

    def positions(self, views: slice) -> NDArray:
        """Return where the flat bins lie among the measured ones, as (view, bin, axis)."""
        if self.rigid:
            views = slice(1)
        flat = self.rays.take(views)
        measured = self.measured.take(views)
        parameters = np.stack(np.broadcast_arrays(*flat.bins.mesh()), axis=-1)
        parameters = parameters.reshape(-1, len(flat.bins.shape))
        with np.errstate(all="ignore"):
            hits = measured.hits(flat.origin[:, None] + parameters @ flat.axes)[0]
        hits = (hits - measured.bins.first) / measured.bins.step
        return np.pad(hits, ((0, 0), (0, 0), (0, 2 - hits.shape[2])))

    def cropped(self, rows: slice) -> tuple["VirtualDetector", slice]:
        """Return a detector with only some virtual rows, and the measured rows that they need."""
        rays = replace(self.rays, bins=self.rays.bins.cut(rows))
        if self.rays is self.measured:
            return replace(self, measured=rays, rays=rays), rows
        # Rows map to curves that bend little, so a few columns and some spare rows find their ends.
        width, height = rays.bins.shape
        steps = rays.bins.step * [max(width - 1, 1) / 16, max(height - 1, 1)]
        outline = replace(rays, bins=Grid(rays.bins.first, steps, (17, 2)))
        positions = replace(self, rays=outline).positions(slice(None))[..., 1]
        count = self.measured.bins.shape[1]
        positions = np.clip(np.nan_to_num(positions), 0, count - 1)
        needed = slice(max(int(positions.min()) - 3, 0), min(int(positions.max()) + 5, count))
        measured = replace(self.measured, bins=self.measured.bins.cut(needed))
        return replace(self, measured=measured, rays=rays), needed

    def rebin(self, data: NDArray, positions: NDArray) -> NDArray:
        """Return some measured views on the flat detector."""
        out = np.zeros((len(data), *self.rays.bins.shape), data.dtype)
        measured = np.atleast_3d(np.array(data, order="C"))
        resample(positions, measured, out.reshape(len(out), -1), False)
        return out

    def rebin_transposed(self, flat: NDArray, positions: NDArray) -> NDArray:
        """Apply the transpose of `rebin`."""
        out = np.zeros((len(flat), *self.measured.bins.shape), flat.dtype)
        flattened = np.array(flat, order="C").reshape(len(out), -1)
        resample(positions, np.atleast_3d(out), flattened, True)
        return out


def virtual_detector_for(image: Grid, rays: Rays, orbit: Orbit) -> VirtualDetector:
    """Return the detector to filter on."""
    count, ndim = rays.origin.shape
    flat = _plane_through_axis(rays, orbit)
    with np.errstate(all="ignore"):
        outline, magnification = flat.hits(_outline(rays))
        rigid = _is_rigid(outline, rays, orbit)
    if rigid and rays.curvature is None and not orbit.feed and _is_upright(rays, orbit):
        ends = np.array([rays.bins.centres(axis)[[0, -1]] for axis in range(ndim - 1)])
        return VirtualDetector(rays, rays, True, np.broadcast_to(ends, (count, *ends.shape)))

    outline[magnification <= 0] = np.nan  # such a ray points away from the axis
    outline = outline.reshape(count, *(3,) * (ndim - 1), ndim - 1)
    ends, reach = _usable_ends(outline, orbit)
    low = [ends[:, 0].min()]
    high = [ends[:, 0].max()]
    spacing = _bin_spacing(rays, flat)
    if ndim == 3:
        rows, spacing[1] = _needed_rows(outline[..., 1], spacing[1], image, flat, orbit)
        low.append(rows[0])
        high.append(rows[1])
    flat = replace(flat, bins=spanning(np.array(low), high, spacing))
    return VirtualDetector(rays, flat, rigid, ends, reach)


def _plane_through_axis(rays: Rays, orbit: Orbit) -> Rays:
    """Return the same beam with a flat detector that stands on the rotation axis."""
    upright = np.tile(orbit.axis, (len(rays.origin), 1, 1))
    axes = np.concatenate([orbit.tangents[:, None], upright], axis=1)
    origin = orbit.centre + orbit.heights[:, None] * orbit.axis.sum(axis=0)
    direction = None if rays.source is not None else rays.heading
    return replace(rays, origin=origin, axes=axes, curvature=None, direction=direction)


def _is_rigid(outline: NDArray, rays: Rays, orbit: Orbit) -> bool:
    """Tell whether the measured detector has the same outline on the virtual one in every view."""
    size = np.ptp(outline[0], axis=0).max()
    movement = np.ptp(outline, axis=0).max()
    is_still = movement <= RIGID_TOLERANCE * size / max(rays.bins.shape)
    return bool(is_still and orbit.deviation(rays) <= 1e-6)


def _usable_ends(outline: NDArray, orbit: Orbit) -> tuple[NDArray, float]:
    """Return `VirtualDetector.ends` and `VirtualDetector.reach`."""
    ends = _inscribed_ends(outline)
    is_unbounded = np.isnan(ends).any(axis=2, keepdims=True)
    ends = np.where(is_unbounded, [-UNBOUNDED, UNBOUNDED], ends)
    source_radius = np.inf if orbit.radii is None else orbit.radii.min()
    widest = source_radius * np.tan(WIDEST_RAY)
    columns = ends[:, 0]  # a view, so that changes reach `ends`
    np.clip(columns, -widest, widest, out=columns)

    reach = np.median(np.abs(columns).max(axis=1))
    reach /= np.hypot(1, reach / source_radius)

    passes = [np.arange(len(ends))] if orbit.feed else _views_by_pass(columns)
    for views in passes:
        columns[views] = columns[views, 0].max(), columns[views, 1].min()
    if (columns[:, 1] <= columns[:, 0]).any():
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")
    return ends, float(reach)


def spanning(low: NDArray, high: ArrayLike, steps: NDArray) -> Grid:
    """Return bins with centres from `low` to `high`, no further apart than `steps`."""
    sizes = np.maximum(high - low, 0)
    counts = np.ceil(sizes / steps - 1e-6).astype(int)
    steps = np.where(counts, sizes / np.maximum(counts, 1), steps)
    return Grid(low, steps, tuple(map(int, counts + 1)))


def shadow_of(heights: ArrayLike, radius: float, flat: Rays, orbit: Orbit) -> NDArray:
    """Return the lowest and highest parameter on which a cylinder about the axis lands."""
    radius = radius if orbit.radii is None else min(radius, NEAREST_TO_SOURCE * orbit.radii.min())
    on_axis = orbit.centre + np.outer(np.repeat(heights, 2), orbit.axis)
    sides = np.resize([-radius, radius], len(on_axis))[:, None] * orbit.inward[:, None]
    hits = flat.hits(on_axis + sides)[0][..., 1]
    return np.array([hits.min(), hits.max()])


def _is_upright(rays: Rays, orbit: Orbit) -> bool:
    """Tell whether a panel's first axis is across the rotation axis, and its second along it."""
    if not orbit.axis.size:
        return True
    u, v = normalized(rays.axes).transpose(1, 0, 2)
    faults = u @ orbit.axis[0], np.abs(v @ orbit.axis[0]) - 1, dot(u, v)
    return bool(np.abs(faults).max() < 1e-9)


def _outline(rays: Rays) -> NDArray:
    """Return 3 or 3 x 3 points of each view, from the first bin's centre to the last's."""
    u, *v = (np.linspace(x.min(), x.max(), 3) for x in rays.bins.mesh())
    points = rays.points(u[None])
    if v:
        points = points[:, :, None] + v[0][:, None] * rays.axes[:, None, None, 1]
    return points.reshape(len(points), -1, points.shape[-1])


def _inscribed_ends(outline: NDArray) -> NDArray:
    """Return how far the ellipse within each view reaches. A panel may be turned any way."""
    if outline.ndim == 3:
        return np.sort(outline[:, ::2].mT, axis=-1)
    middle = outline[:, 1, 1]
    arms = np.stack([outline[:, ::2, 1], outline[:, 1, ::2]]) - middle[:, None]
    below, above = (np.hypot(*np.max(sign * arms, axis=2)) for sign in (-1, 1))
    return np.stack([middle - below, middle + above], axis=-1)


def _views_by_pass(columns: NDArray) -> list[NDArray]:
    """Group the views by where their detector stands, given the ends of each."""
    middles = columns.mean(axis=1)
    width = np.median(np.diff(columns))
    order = np.argsort(middles)
    is_displaced = np.diff(middles[order]) > PASS_DISPLACEMENT * width
    passes = np.split(order, np.flatnonzero(is_displaced) + 1)
    return passes if min(map(len, passes)) >= SHORTEST_PASS else [order]


def _bin_spacing(rays: Rays, flat: Rays) -> NDArray:
    """Return the virtual spacings of one measured bin, in the middle of the first view."""
    rays = rays.take(slice(1))
    flat = flat.take(slice(1))
    hits, magnification = flat.hits(rays.middle[None])
    length = np.linalg.norm(rays.axes[0, 0]) * rays.bins.step[0] * magnification.item()
    length *= rays.curvature or 1
    middle = flat.origin[0] + hits[0, 0] @ flat.axes[0]
    return length / np.linalg.norm(rays.jacobian(middle, length * flat.axes[0])[0], axis=1)


def _needed_rows(
    outline: NDArray, step: float, image: Grid, flat: Rays, orbit: Orbit
) -> tuple[NDArray, float]:
    """Return the first and last row that are measured and needed, and the rows' step."""
    low, high = np.nanmin(outline), np.nanmax(outline)
    if orbit.feed:  # whole rows, of which only the Tam–Danielsson window counts
        window = np.pi * orbit.feed
        rows = np.array([max(low - step, -4 * window), min(high + step, 4 * window)])
        return rows, min(step, window / FEWEST_HELIX_ROWS)
    heights = orbit.height_of(image.corners())
    shadow = shadow_of([heights.min(), heights.max()], orbit.image_radii(image)[1], flat, orbit)
    shadow += np.array([-2, 2]) * max(step, image.step.max())
    if np.isnan(outline).any():
        return shadow, step
    spare = np.maximum([shadow[0] - low, high - shadow[1]], 0) // step * step
    return np.clip([low + spare[0], high - spare[1]], low, high), step
