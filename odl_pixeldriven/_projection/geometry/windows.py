"""Slabs of a volume, and the views and rows that each meets."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .rays import Rays
from .steps import FRINGE


class Window(NamedTuple):
    """The part of a sinogram that a slab meets."""

    views: NDArray
    rows: slice

    def shape(self, columns: int) -> tuple[int, int, int]:
        """Return the shape of its data."""
        return len(self.views), columns, self.rows.stop - self.rows.start

    def relative_to(self, view: int, row: int) -> "Window":
        """Return it as an index into the part of the sinogram that starts at a view and a row."""
        return Window(self.views - view, slice(self.rows.start - row, self.rows.stop - row))

    def within(self, views: slice, rows: slice) -> "Window | None":
        """Return the part of it that lies in some views and rows, if any."""
        shared = self.views[(views.start <= self.views) & (self.views < views.stop)]
        start, stop = max(self.rows.start, rows.start), min(self.rows.stop, rows.stop)
        return Window(shared, slice(start, stop)) if shared.size and start < stop else None


def window_of(slab: Grid, rays: Rays) -> Window | None:
    """Return the views and rows that a slab's shadow may touch, if any."""
    wider = Grid(slab.first - slab.step, slab.step, tuple(n + 2 for n in slab.shape))
    corners = wider.corners()
    count = rays.bins.shape[1]
    points = np.tile(corners, (len(rays.origin), 1, 1))
    if rays.source is not None and rays.curvature is not None:
        # A cylinder magnifies most what is nearest to the source, which need be no corner.
        nearest = np.clip(rays.source, corners[0], corners[-1])[:, None]
        along = np.abs(rays.axes[:, 1:]) > 0.5
        points = np.concatenate([points, np.where(along, points, nearest)], axis=1)
    with np.errstate(all="ignore"):
        positions, magnification = rays.hits(points)
    rows = (positions[..., 1] - rays.bins.first[1]) / rays.bins.step[1]
    known = (magnification > 0).all(axis=1) & np.isfinite(rows).all(axis=1)
    if rays.curvature is not None:
        known &= np.abs(rays.axes[:, 1]).max(axis=1) > 1 - 1e-12
    # A voxel's shadow is as tall as its longest step, which may be one across the slab.
    fringe = FRINGE + np.ptp(rows, axis=1) / min(wider.shape) / 2
    low = np.where(known, rows.min(axis=1) - fringe, 0)
    high = np.where(known, rows.max(axis=1) + fringe, count)
    views = np.flatnonzero((high >= 0) & (low <= count - 1))
    if not views.size:
        return None
    return Window(
        views, slice(int(max(low[views].min(), 0)), int(min(high[views].max() + 1, count)))
    )


def cut(length: int, size: int, start: int = 0) -> list[slice]:
    """Cut a range into equal pieces and a shorter last one, as Zarr wants them."""
    return [slice(n, min(n + size, length)) for n in range(start, length, size)]


def rays_in(rays: Rays, window: Window) -> Rays:
    """Return the rays of a window."""
    return replace(rays.take(window.views), bins=rays.bins.cut(window.rows))
