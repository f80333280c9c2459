"""Which pixels the stopping rule watches: those in the field of view.

Pixels that few views see converge slowly and mean little. The field of view depends on the rays
alone, and not on their weights, so that it includes any gap that a mask leaves. An offset detector
counts as if it reached equally far on both sides of the axis.

Each view's beam is bounded by planes, and so covers one range of each line of pixels. Counting
those ranges takes no backprojection, whose weights would also vary with the distance to the source.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.gaps import TURN
from .._projection.geometry.grid import Grid
from .._projection.geometry.orbit import centre_of_rotation, orbit_if_any
from .._projection.geometry.ordering import view_ranks
from .._projection.geometry.rays import Rays, dot
from .._projection.geometry.windows import cut
from .._projection.threads import CHUNK

#: The weight of a pixel within the field of view. Weights take one byte.
FULLY_VISIBLE = 255
#: The views of a turn that are counted. They outline a disc to a fraction of a percent.
VIEWS_PER_TURN = 40
#: A pixel must be in this fraction of the views that a typical pixel is in. Within a helix's field
#: of view, that number varies with the distance from the axis and with the height.
LEAST_SHARE = 0.95
LEAST_SHARE_IN_HELIX = 0.5
#: The typical number is taken from a grid with at most this many pixels along each axis.
SAMPLE_SIZE = 16


class FieldOfView(NamedTuple):
    """The points ``p`` that satisfy ``normals @ p >= offsets`` in at least some views."""

    normals: NDArray  #: (view, plane, coordinate)
    offsets: NDArray  #: (view, plane)
    fewest_views: float = 0.0

    @classmethod
    def of(cls, image: Grid, rays: Rays) -> "FieldOfView":
        """Return that of a scan of an image."""
        orbit = orbit_if_any(rays)
        turns, share = 1.0, LEAST_SHARE
        if orbit is not None and orbit.feed:
            turns, share = max(np.ptp(orbit.angles) / TURN, 1), LEAST_SHARE_IN_HELIX
        views = np.unique(view_ranks(rays), return_index=True)[1]
        count = min(len(views), math.ceil(VIEWS_PER_TURN * turns))
        views = views[np.linspace(0, len(views) - 1, count).round().astype(int)]
        beams = cls(*_bounding_planes(rays.take(views), _mirrored_ends(rays)))
        counts = beams._counts(image.regridded(np.minimum(image.shape, SAMPLE_SIZE)), 0)
        return beams._replace(fewest_views=share * (counts**2).sum() / (counts.sum() or 1))

    def write_weights(self, grid: Grid, out: NDArray) -> None:
        """Write the weights of a grid's pixels in the stopping rule."""
        along = int(np.argmax(grid.shape))
        across = 1 if along == 0 else 0
        lines = math.prod(grid.shape) // (grid.shape[along] * grid.shape[across])
        size = lines * max(grid.shape[along], self.offsets.size)
        for some in cut(grid.shape[across], max(CHUNK // size, 1)):
            index = *(slice(None),) * across, some
            is_seen = self._counts(grid.sliced(*index), along) >= self.fewest_views
            out[index] = is_seen * np.uint8(FULLY_VISIBLE)

    def _counts(self, grid: Grid, along: int) -> NDArray:
        """Return the number of views that see each pixel, from its lines `along` an axis."""
        length = grid.shape[along]
        shape = grid.shape[:along] + grid.shape[along + 1 :]
        indices = np.indices(shape).reshape(len(shape), -1)
        slopes = self.normals * grid.step
        heights = np.delete(slopes, along, axis=2) @ indices
        heights += (self.normals @ grid.first - self.offsets)[..., None]
        # A plane that is parallel to the lines cuts them far beyond one of their ends.
        slope = slopes[..., along, None]
        with np.errstate(over="ignore"):
            crossings = heights / -np.where(slope == 0, np.finfo(float).tiny, slope)
        starts = np.ceil(np.where(slope >= 0, crossings, 0).max(axis=1)).clip(0, length)
        stops = np.floor(np.where(slope < 0, crossings + 1, length).min(axis=1))
        stops = stops.clip(starts, length)

        firsts = np.arange(indices.shape[1]) * (length + 1)
        entering, leaving = (
            np.bincount((firsts + each.astype(int)).ravel(), minlength=len(firsts) * (length + 1))
            for each in (starts, stops)
        )
        counts = np.cumsum(entering - leaving).reshape(*shape, length + 1)
        return np.moveaxis(counts[..., :length], -1, along)


def _mirrored_ends(rays: Rays) -> NDArray:
    """Return the detector's first parameter at two ends that lie evenly about the axis, if any."""
    ends = np.array([-0.5, rays.bins.shape[0] - 0.5])
    centre = np.mean(centre_of_rotation(rays))
    if np.isfinite(centre):
        ends = centre + np.abs(ends - centre).max() * np.array([-1, 1])
    return rays.bins.first[0] + rays.bins.step[0] * ends


def _bounding_planes(rays: Rays, ends: NDArray) -> tuple[NDArray, NDArray]:
    """Return the inward normals and the offsets of the planes through the detector's edges."""
    corners = rays.points(ends[None])
    is_volume = corners.shape[2] == 3
    if is_volume:  # around the detector
        heights = rays.bins.middle[1] + rays.bins.size[1] / 2 * np.array([-1, -1, 1, 1])
        corners = corners[:, [0, 1, 1, 0]] + heights[:, None] * rays.axes[:, 1:]
    directions = rays.heading[:, None] if rays.source is None else corners - rays.source[:, None]
    if is_volume:
        normals = np.cross(np.roll(corners, -1, axis=1) - corners, directions)
    else:
        normals = np.broadcast_to(directions[..., ::-1] * [-1, 1], corners.shape)
    normals = normals * np.sign(dot(normals, rays.middle[:, None] - corners))[..., None]
    return normals, dot(normals, corners)
