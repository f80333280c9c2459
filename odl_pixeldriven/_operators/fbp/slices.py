"""The slices of a volume that a scan determines.

A circular scan determines those that every view sees. A helix determines those for which the source
has passed through the whole Tam–Danielsson window of each voxel.
"""

import numpy as np
from numpy.typing import NDArray

from ..._messages import ScanWarning, warn
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import dot
from . import helix
from .scan import Scan
from .virtual_detector import shadow_of


def determined_slices(image: Grid, scan: Scan) -> tuple[slice, tuple[float, float]]:
    """Return those slices and their range of heights, with a warning if they are not all.

    Slices lie across the image axis that is nearest to the rotation axis.
    """
    orbit = scan.orbit
    axis = int(np.abs(orbit.axis).argmax())
    centres = image.middle + np.outer(image.centres(axis) - image.middle[axis], np.eye(3)[axis])
    heights = orbit.height_of(centres)
    slices = slice(None)
    if orbit.feed:
        slant = np.delete(np.abs(orbit.axis[0]) * image.size / 2, axis).sum()
        overscan = helix.overscan_of(orbit, scan.fan) + slant
        slices = _between(heights, orbit.heights.min() + overscan, orbit.heights.max() - overscan)
    else:
        on_axis = np.median(_visible_heights(scan, 0.0), axis=0)
        if _between(heights, *on_axis) != slice(0, len(heights)):
            radius = min(scan.fan.disc_radius, scan.fan.sides[1])
            visible = np.concatenate([_visible_heights(scan, r) for r in (-radius, radius)])
            slices = _between(heights, visible[:, 0].max(), visible[:, 1].min())

    determined = heights[slices]
    if len(determined) < len(heights):
        which = f"only slices {slices.start} to {slices.stop - 1}" if slices.stop else "none"
        limit = "helix" if orbit.feed else "panel"
        remedy = "half a turn further" if orbit.feed else "more rows"
        warn(
            f"`ray_trafo`'s {limit} determines {which} of the {len(heights)} slices, and the "
            f"others will be wrong; crop the volume to the result's `slices`, or scan {remedy}",
            ScanWarning,
        )
    return slices, (determined.min(initial=np.inf), determined.max(initial=-np.inf))


def rows_for_end_slices(scan: Scan, heights: tuple[float, float]) -> tuple[int, int]:
    """Return the rows to add below and above, for the corners of the end slices."""
    rays = scan.detector.rays
    shadow = shadow_of(heights, scan.fan.corner_radius, rays, scan.orbit)
    low, high = (shadow - rays.bins.first[1]) / rays.bins.step[1]
    count = rays.bins.shape[1]
    below, above = np.clip(np.ceil([-low, high + 1 - count]), 1, max(count // 2, 1)).astype(int)
    return int(below), int(above)


def _between(heights: NDArray, low: float, high: float) -> slice:
    inside = np.flatnonzero((low <= heights) & (heights <= high))
    return slice(int(inside[0]), int(inside[-1]) + 1) if inside.size else slice(0, 0)


def _visible_heights(scan: Scan, depth: float) -> NDArray:
    """Return for each view the lowest and highest height that it sees, `depth` behind the axis."""
    orbit = scan.orbit
    rays = scan.detector.rays
    rows = scan.detector.ends[:, 1] + np.array([-0.5, 0.5]) * rays.bins.step[1]
    edges = rays.origin[:, None] + rows[..., None] * rays.axes[:, 1:]
    inward = orbit.inward[:, None]
    directions = rays.heading[:, None] if rays.source is None else edges - rays.source[:, None]
    lengths = (depth - dot(edges - orbit.centre, inward)) / dot(directions, inward)
    return np.sort(orbit.height_of(edges + lengths[..., None] * directions), axis=1)
