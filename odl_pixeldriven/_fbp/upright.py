"""The flat, upright detector on which the filter works, and how the data get there."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays, dot, normalized
from .._kernels.resampling import resample
from .orbit import REMEDY, WIDEST_RAY, Orbit

#: Rows across the band that a helix uses, at least, so that the band's edges can be sharp.
FEWEST_HELIX_ROWS = 32
#: Views that are the same to this many bins, as seen from their place on the orbit, are alike.
ALIKE = 1e-4
#: A detector that is moved by this share of its width, for at least so many views, starts a pass.
MOVED = 0.1
SHORTEST_PASS = 8


@dataclass(frozen=True)
class Upright:
    """The measured detector, and a flat one with its first axis across the rotation axis."""

    measured: Rays
    rays: Rays  #: it is `measured` itself if that will do; else it stands on the rotation axis
    rigid: bool  #: whether all views are alike
    #: (view, axis, 2): the flat parameters of the first and last measured bin. Along the first
    #: axis they are the same for all views of a *pass*, in which the detector stays in its place.
    ends: NDArray
    #: How far from the axis the usual view sees, if a detector that moves sees more than a pass.
    reach: float = 0.0

    def take(self, views: NDArray | slice) -> "Upright":
        """Return some of the views."""
        measured = self.measured.take(views)
        flat = measured if self.rays is self.measured else self.rays.take(views)
        return Upright(measured, flat, self.rigid, self.ends[views], self.reach)

    def passes(self) -> list[NDArray]:
        """Return the views of each pass."""
        starts = self.ends[:, 0, 0]
        return [np.flatnonzero(starts == start) for start in np.unique(starts)]

    def places(self, views: slice) -> NDArray:
        """Return where the flat bins lie among the measured ones, as (view, bin, axis)."""
        flat, measured = (
            rays.take(slice(1) if self.rigid else views) for rays in (self.rays, self.measured)
        )
        parameters = np.stack(np.broadcast_arrays(*flat.bins.mesh()), axis=-1).reshape(
            -1, len(flat.bins.shape)
        )
        with np.errstate(all="ignore"):
            found = measured.hits(flat.origin[:, None] + parameters @ flat.axes)[0]
        found = (found - measured.bins.first) / measured.bins.step
        return np.pad(found, ((0, 0), (0, 0), (0, 2 - found.shape[2])))

    def flatten(self, data: NDArray, places: NDArray) -> NDArray:
        """Return some measured views on the flat detector."""
        out = np.zeros((len(data), *self.rays.bins.shape), data.dtype)
        resample(places, np.atleast_3d(np.array(data, order="C")), out.reshape(len(out), -1), False)
        return out

    def flatten_transposed(self, flat: NDArray, places: NDArray) -> NDArray:
        """Apply the transpose of `flatten`."""
        out = np.zeros((len(flat), *self.measured.bins.shape), flat.dtype)
        resample(places, np.atleast_3d(out), np.array(flat, order="C").reshape(len(out), -1), True)
        return out


def upright_for(image: Grid, rays: Rays, orbit: Orbit) -> Upright:
    """Return the detector to filter on."""
    count, ndim = rays.origin.shape
    axes = np.concatenate([orbit.tangents[:, None], np.tile(orbit.axis, (count, 1, 1))], axis=1)
    origin = orbit.centre + orbit.heights[:, None] * orbit.axis.sum(axis=0)
    direction = None if rays.source is not None else rays.heading
    flat = replace(rays, origin=origin, axes=axes, curvature=None, direction=direction)
    with np.errstate(all="ignore"):
        found, zoom = flat.hits(_outline(rays))
        size = np.ptp(found[0], axis=0).max()
        rigid = bool(np.ptp(found, axis=0).max() <= ALIKE * size / max(rays.bins.shape))
    rigid &= orbit.stray(rays) <= 1e-6
    if rigid and rays.curvature is None and not orbit.climb and _is_upright(rays, orbit):
        ends = np.array([rays.bins.centres(axis)[[0, -1]] for axis in range(ndim - 1)])
        return Upright(rays, rays, True, np.broadcast_to(ends, (count, *ends.shape)))
    found[zoom <= 0] = np.nan  # such a ray points away from the axis
    found = found.reshape(count, *(3,) * (ndim - 1), ndim - 1)
    ends = _ends(found)
    ends = np.where(np.isnan(ends).any(axis=2, keepdims=True), [-1e100, 1e100], ends)
    radius = np.inf if orbit.radii is None else orbit.radii.min()
    ends[:, 0] = np.clip(ends[:, 0], -radius * np.tan(WIDEST_RAY), radius * np.tan(WIDEST_RAY))
    reach = np.median(np.abs(ends[:, 0]).max(axis=1))
    reach /= np.hypot(1, reach / radius)
    for views in [np.arange(count)] if orbit.climb else _passes(ends[:, 0]):
        ends[views, 0] = ends[views, 0, 0].max(), ends[views, 0, 1].min()
    if (ends[:, 0, 1] <= ends[:, 0, 0]).any():
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")
    low = [ends[:, 0].min()]
    high = [ends[:, 0].max()]
    steps = _steps(rays, flat)
    if ndim == 3:
        rows, steps[1] = _rows(found[..., 1], steps[1], image, flat, orbit)
        low, high = [*low, rows[0]], [*high, rows[1]]
    flat = replace(flat, bins=spanning(np.array(low), high, steps))
    return Upright(rays, flat, rigid, ends, float(reach))


def spanning(low: NDArray, high: ArrayLike, steps: NDArray) -> Grid:
    """Return bins with centres from `low` to `high`, no further apart than `steps`."""
    sizes = np.maximum(high - low, 0)
    counts = np.ceil(sizes / steps - 1e-6).astype(int)
    steps = np.where(counts, sizes / np.maximum(counts, 1), steps)
    return Grid(low, steps, tuple(map(int, counts + 1)))


def shadow_of(heights: ArrayLike, radius: float, flat: Rays, orbit: Orbit) -> NDArray:
    """Return the lowest and highest parameter on which a cylinder about the axis lands."""
    radius = radius if orbit.radii is None else min(radius, 0.9 * orbit.radii.min())
    on_axis = orbit.centre + np.outer(np.repeat(heights, 2), orbit.axis)
    sides = np.resize([-radius, radius], len(on_axis))[:, None] * orbit.inward[:, None]
    found = flat.hits(on_axis + sides)[0][..., 1]
    return np.array([found.min(), found.max()])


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


def _ends(outline: NDArray) -> NDArray:
    """Return how far the ellipse within each view reaches. A panel may be turned any way."""
    if outline.ndim == 3:
        return np.sort(outline[:, ::2].mT, axis=-1)
    middle = outline[:, 1, 1]
    arms = np.stack([outline[:, ::2, 1], outline[:, 1, ::2]]) - middle[:, None]
    below, above = (np.hypot(*np.max(sign * arms, axis=2)) for sign in (-1, 1))
    return np.stack([middle - below, middle + above], axis=-1)


def _passes(columns: NDArray) -> list[NDArray]:
    """Group the views by where their detector stands, given the ends of each."""
    middles = columns.mean(axis=1)
    width = np.median(np.diff(columns))
    order = np.argsort(middles)
    passes = np.split(order, np.flatnonzero(np.diff(middles[order]) > MOVED * width) + 1)
    return passes if min(map(len, passes)) >= SHORTEST_PASS else [order]


def _steps(rays: Rays, flat: Rays) -> NDArray:
    """Return flat steps that each move by one measured bin, in the middle of the first view."""
    rays = rays.take(slice(1))
    flat = flat.take(slice(1))
    found, zoom = flat.hits(rays.middle[None])
    nudge = 1e-4 * np.linalg.norm(rays.axes[0, 0]) * rays.bins.step[0] * zoom.item()
    nudge *= rays.curvature or 1
    spots = found[0] + nudge * np.stack([sign * np.eye(found.shape[2]) for sign in (1, -1)])
    moved = rays.hits(flat.origin + spots @ flat.axes[0])[0]
    return 2 * nudge / np.linalg.norm((moved[0] - moved[1]) / rays.bins.step, axis=1)


def _rows(
    outline: NDArray, step: float, image: Grid, flat: Rays, orbit: Orbit
) -> tuple[NDArray, float]:
    """Return the first and last row that are measured and needed, and the rows' step."""
    low, high = np.nanmin(outline), np.nanmax(outline)
    if orbit.climb:  # whole rows, of which only the band between two turns counts
        band = np.pi * orbit.climb
        rows = np.array([max(low - step, -4 * band), min(high + step, 4 * band)])
        return rows, min(step, band / FEWEST_HELIX_ROWS)
    heights = orbit.height_of(image.corners())
    shadow = shadow_of([heights.min(), heights.max()], orbit.reach(image)[1], flat, orbit)
    shadow += np.array([-2, 2]) * max(step, image.step.max())
    if np.isnan(outline).any():
        return shadow, step
    spare = np.maximum([shadow[0] - low, high - shadow[1]], 0) // step * step
    return np.clip([low + spare[0], high - spare[1]], low, high), step
