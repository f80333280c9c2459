"""The flat, upright detector on which the filter works, and how the data get there."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays, dot, normalized
from .._kernels.resampling import resample
from .orbit import REMEDY, Orbit

#: The widest angle from the central ray that a flat detector can stand in for.
WIDEST_RAY = np.deg2rad(75)
#: Rows across the band that a helix uses, at least, so that the band's edges can be sharp.
FEWEST_HELIX_ROWS = 32
#: Views that are the same to this many bins, as seen from their place on the orbit, are alike.
ALIKE = 1e-4


@dataclass(frozen=True)
class Upright:
    """The measured detector, and a flat one with its first axis across the rotation axis."""

    measured: Rays
    rays: Rays  #: it is `measured` itself if that will do; else it stands on the rotation axis
    rigid: bool  #: whether all views are alike

    def take(self, views: NDArray | slice) -> "Upright":
        """Return some of the views."""
        measured = self.measured.take(views)
        return Upright(
            measured, measured if self.rays is self.measured else self.rays.take(views), self.rigid
        )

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


def upright_for(rays: Rays, orbit: Orbit) -> Upright:
    """Return the detector to filter on."""
    count, ndim = rays.origin.shape
    axes = np.concatenate([orbit.tangents[:, None], np.tile(orbit.axis, (count, 1, 1))], axis=1)
    origin = orbit.centre + orbit.heights[:, None] * orbit.axis.sum(axis=0)
    flat = replace(
        rays,
        origin=origin,
        axes=axes,
        curvature=None,
        direction=None if rays.source is not None else rays.heading,
    )
    with np.errstate(all="ignore"):
        # The measured panel's corners, the middles of its edges, and its middle.
        marks = flat.hits(_marks(rays))[0].reshape(count, *(3,) * (ndim - 1), ndim - 1)
        size = np.ptp(marks[0].reshape(-1, ndim - 1), axis=0).max()
        rigid = bool(np.ptp(marks, axis=0).max() <= ALIKE * size / max(rays.bins.shape))
    if orbit.radii is not None:
        rigid &= bool(np.ptp(orbit.radii) <= 1e-6 * orbit.radii.mean())
        rigid &= bool(np.ptp(orbit.height_of(rays.source) - orbit.heights) <= 1e-6 * size)  # type: ignore[arg-type]
    square = (
        ndim == 2 or np.abs(np.abs(normalized(rays.axes) @ orbit.axis[0]) - [0, 1]).max() < 1e-9
    )
    square = (
        square
        and np.abs(
            dot(normalized(rays.axes[:, 0]), normalized(rays.axes[:, -1])) * (ndim - 2)
        ).max()
        < 1e-9
    )
    if rigid and square and rays.curvature is None and not orbit.climb:
        return Upright(rays, rays, True)
    if orbit.radii is not None:
        forward = dot(normalized(_marks(rays) - flat.source[:, None]), orbit.inward[:, None])  # type: ignore[index]
        if forward.min() < np.cos(WIDEST_RAY):
            raise ValueError(
                f"`ray_trafo`'s fan is wider than {2 * np.rad2deg(WIDEST_RAY):g}°; {REMEDY}"
            )
    return Upright(rays, replace(flat, bins=_bins(marks, rays, flat, orbit)), rigid)


def _marks(rays: Rays) -> NDArray:
    """Return 3 or 3 x 3 points of each view, from the first bin's centre to the last's."""
    u, *v = (np.linspace(x.min(), x.max(), 3) for x in rays.bins.mesh())
    points = rays.points(u[None])
    if v:
        points = points[:, :, None] + v[0][:, None] * rays.axes[:, None, None, 1]
    return points.reshape(len(points), -1, points.shape[-1])


def _bins(marks: NDArray, rays: Rays, flat: Rays, orbit: Orbit) -> Grid:
    """Return flat bins as fine as the measured ones, over the columns that all views see."""
    zoom = flat.take(slice(1)).hits(rays.middle[None, :1])[1].item()
    steps = np.linalg.norm(rays.axes[0], axis=1) * rays.bins.step * zoom
    steps[0] *= rays.curvature or 1
    lines = [marks[:, :, 1], marks[:, 1, :]] if marks.ndim == 4 else [marks]
    if len(lines) == 2 and abs(normalized(rays.axes[0, 0]) @ orbit.axis[0]) > 0.5**0.5:
        lines, steps = lines[::-1], steps[::-1]  # the panel lies on its side
    ends = lines[0][:, ::2, 0]
    low, high = [ends.min(axis=1).max()], [ends.max(axis=1).min()]
    if high[0] <= low[0]:
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")
    if len(lines) == 2:
        low, high = [*low, marks[..., 1].min()], [*high, marks[..., 1].max()]
        if orbit.climb:  # whole rows, of which only the band between two turns counts
            band = np.pi * orbit.climb
            low[1], high[1] = max(low[1] - steps[1], -4 * band), min(high[1] + steps[1], 4 * band)
            steps[1] = min(steps[1], band / FEWEST_HELIX_ROWS)
    sizes = np.maximum(np.subtract(high, low), 0)
    counts = np.ceil(sizes / steps - 1e-6).astype(int)
    return Grid(
        np.array(low),
        np.where(counts, sizes / np.maximum(counts, 1), steps),
        tuple(map(int, counts + 1)),
    )
