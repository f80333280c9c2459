"""The margin by which an image must grow to hold all of an object that it truncates.

The method is our own, and resembles space carving. A point may belong to the object if at least
one ray crosses it, and none of the rays that cross it sees only air. Each face of the image moves
outward for as long as it meets such points. An object that fills the whole detector gives no such
bound, so its width is extrapolated from the slope of its projections at the detector's ends.
"""

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays
from .measurement import Measurement

#: The most views, and bins per axis, that are examined. A margin need not be exact.
MOST_VIEWS = 128
MOST_BINS = 96
#: Test points along each side of a face, and how far they reach toward its edges.
FACE_POINTS = 17
FACE_EXTENT = 0.47
#: The most lines that are followed outward from a face, and the test points on each.
MOST_LINES = 40
LINE_POINTS = 24
#: A ray sees only air if its line integral is below this fraction of the largest one.
AIR = 0.05
#: Data are signed if they fall below minus this fraction of their largest absolute value, which is
#: well beyond the noise of binned data. In other data, air between two shadows is true air.
SIGNED = 0.2
#: The width, in detector widths, that an object which fills the detector is given at least and at
#: most. A larger image than that costs much time and hardly changes the visible part.
OBJECT_WIDTHS = np.array([1.3, 2.1])
#: A safety factor on the extrapolated width, since real objects are not homogeneous discs.
WIDTH_ALLOWANCE = 1.1


def enlarged(image: Grid, margins: NDArray) -> Grid:
    """Return the grid with `margins` further pixels, before and after each axis."""
    shape = tuple(map(int, image.shape + margins.sum(axis=1)))
    return Grid(image.first - margins[:, 0] * image.step, image.step, shape)


def inner_part(margins: NDArray) -> tuple[slice, ...]:
    """Return the index of an image within its `enlarged` one."""
    return tuple(slice(int(before), -int(after) or None) for before, after in margins)


def margins_for(image: Grid, measurement: Measurement) -> NDArray:
    """Return the pixels to add before and after each axis. Rays of weight 0 are ignored."""
    rays, attenuation = _attenuation(measurement)
    ndim = len(image.shape)
    field_of_view = _field_of_view(image, rays)
    beyond_field = (OBJECT_WIDTHS - 1) * np.median(field_of_view)
    margins = np.zeros((ndim, 2), int)
    for axis, side in np.ndindex(margins.shape):
        outward = np.eye(ndim)[axis] * (2 * side - 1)
        face = _points_outside_face(image, axis, outward)
        face = face[_least_attenuation(rays, attenuation, face) > AIR]
        depth_limits = field_of_view[axis] - image.size[axis] / 2 + beyond_field
        if not face.size or depth_limits[1] <= 0:
            continue
        depths = np.linspace(0, depth_limits[1], LINE_POINTS)
        lines = face[:: -(-len(face) // MOST_LINES), None] + depths[:, None] * outward
        occupied = _least_attenuation(rays, attenuation, lines.reshape(-1, ndim)) > AIR
        longest_run = np.cumprod(occupied.reshape(-1, LINE_POINTS), axis=1).sum(axis=1).max()
        if longest_run < LINE_POINTS:
            depth = depths[longest_run]
        else:
            depth = np.interp(_extrapolated_width(attenuation), OBJECT_WIDTHS, depth_limits)
        margins[axis, side] = max(np.ceil(depth / image.step[axis]), 0)
    return margins


def convex_shadow(meets_object: NDArray) -> NDArray:
    """Extend a mask of rays to all that lie between two of them, in the same view and row.

    Signed data cross zero within the object's shadow, and those rays must not count as air.
    """
    after_first = np.logical_or.accumulate(meets_object, axis=1)
    before_last = np.logical_or.accumulate(meets_object[:, ::-1], axis=1)[:, ::-1]
    return after_first & before_last


def _attenuation(measurement: Measurement) -> tuple[Rays, NDArray]:
    """Return the absolute values of a few binned views, at most 1, and infinite where unknown."""
    factors = -(-np.array(measurement.rays.bins.shape) // MOST_BINS)
    coarse = measurement.take(measurement.spread_views(MOST_VIEWS)).binned(factors)
    means = coarse.values(fill=np.nan)
    known = np.isfinite(means)
    sizes = np.where(known, np.abs(means), 0)
    largest = sizes.max() or 1.0
    sizes /= largest
    if means.min(where=known, initial=0) < -SIGNED * largest:
        sizes = np.where(convex_shadow(sizes > AIR), np.maximum(sizes, 1.01 * AIR), sizes)
    return coarse.rays, np.where(known, sizes, np.inf)


def _points_outside_face(image: Grid, axis: int, outward: NDArray) -> NDArray:
    """Return a grid of points, half a pixel outside one face of the image."""
    coordinates = [np.linspace(-FACE_EXTENT, FACE_EXTENT, FACE_POINTS) * n for n in image.size]
    coordinates[axis] = np.zeros(1)
    points = np.stack(np.meshgrid(*coordinates), axis=-1).reshape(-1, len(coordinates))
    return points + (image.middle + outward * (image.size + image.step) / 2)


def _extrapolated_width(attenuation: NDArray) -> float:
    """Return the diameter, in detector widths, of the disc whose chords fit the outer bins.

    The squared chord of a disc of radius ``R`` at the offset ``s`` is proportional to ``R² - s²``.
    """
    other_axes = (0, *range(2, attenuation.ndim))
    known = np.isfinite(attenuation)
    profile = attenuation.sum(other_axes, where=known) / np.maximum(known.sum(other_axes), 1)
    squares = profile**2
    inner = min(max(len(squares) // 10, 1), len(squares) - 1)
    inner_offset = np.linspace(-1, 1, len(squares))[inner]
    decrease = min(squares[inner] - squares[0], squares[-1 - inner] - squares[-1])
    if not decrease > 0:
        return np.inf
    at_edge = max(squares[0], squares[-1])
    return float(WIDTH_ALLOWANCE * np.sqrt(1 + at_edge * (1 - inner_offset**2) / decrease))


def _least_attenuation(rays: Rays, attenuation: NDArray, points: NDArray) -> NDArray:
    """Return the smallest line integral through each point, and 0 where no ray passes."""
    with np.errstate(all="ignore"):
        positions, magnification = rays.hits(points[None])
        bins = np.rint((positions - rays.bins.first) / rays.bins.step)
    on_detector = (magnification > 0) & ((bins >= 0) & (bins < rays.bins.shape)).all(axis=-1)
    index = np.moveaxis(np.where(on_detector[..., None], bins, 0).astype(int), -1, 0)
    views = np.arange(len(attenuation))[:, None]
    least = attenuation[views, *index].min(axis=0, where=on_detector, initial=np.inf)
    return np.where(np.isfinite(least), least, 0)


def _field_of_view(image: Grid, rays: Rays) -> NDArray:
    """Return how far from the image's centre the outermost rays pass, along each axis."""
    corners = rays.bins.corners()
    ends = rays.points(corners[None, :, 0]) + corners[:, 1:] @ rays.axes[:, 1:]
    directions = rays.heading[:, None] if rays.source is None else ends - rays.source[:, None]
    offsets = ends - image.middle
    products = (offsets * directions).sum(-1, keepdims=True)
    nearest_points = offsets - directions * products / (directions**2).sum(-1, keepdims=True)
    return np.abs(nearest_points).max(axis=(0, 1))
