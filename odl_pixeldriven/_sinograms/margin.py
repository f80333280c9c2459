"""How far an image must be enlarged to hold all of the object that the rays cross.

A point may belong to the object if some ray crosses it, and none that does sees only air. Each face
of the image moves out for as long as it meets such points.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .binning import binned, binned_rays

#: Views and bins per axis that are looked at, at most; points across a face, and beyond it.
VIEWS = 128
BINS = 96
ACROSS = 17
BEYOND = 24
#: Rays below this share of the largest line integral see air.
AIR = 0.05
#: An object that fills the detector is given so many times its width, at least and at most.
NARROWEST = 1.3
WIDEST = 2.1


def enlarged(image: Grid, margins: NDArray) -> Grid:
    """Return a grid with more pixels, before and after each axis."""
    shape = tuple(map(int, image.shape + margins.sum(axis=1)))
    return Grid(image.first - margins[:, 0] * image.step, image.step, shape)


def inner_part(margins: NDArray) -> tuple[slice, ...]:
    """Return the index of an image within its `enlarged` one."""
    return tuple(slice(int(before), -int(after) or None) for before, after in margins)


def margins_for(image: Grid, rays: Rays, data: Any, weights: Any = None) -> NDArray:
    """Return the pixels to add before and after each axis. Rays without weight tell nothing."""
    some = slice(None, None, -(-len(data) // VIEWS))
    factors = -(-np.array(rays.bins.shape) // BINS)
    rays = binned_rays(rays.take(some), factors)
    values = data[some]
    counted = (
        np.ones_like(values, bool)
        if weights is None
        else np.broadcast_to(weights, data.shape)[some] > 0
    )
    with np.errstate(all="ignore"):
        values = np.asarray(
            binned(np.where(counted, values, 0), factors) / binned(counted, factors)
        )
    values = np.nan_to_num(values, nan=np.inf)
    values /= max(values.max(where=np.isfinite(values), initial=0), 1e-30)

    reach = _reach(image, rays)
    margins = np.zeros((len(image.shape), 2), int)
    for axis, side in np.ndindex(margins.shape):
        outward = np.eye(len(image.shape))[axis] * (2 * side - 1)
        spots = [np.linspace(-0.47, 0.47, ACROSS) * size for size in image.size]
        spots[axis] = np.zeros(1)
        face = np.stack(np.meshgrid(*spots), axis=-1).reshape(-1, len(spots))
        face += image.middle + outward * (image.size + image.step) / 2
        face = face[_emptiest(rays, values, face) > AIR]
        room = (
            reach[axis]
            - image.size[axis] / 2
            + (np.array([NARROWEST, WIDEST]) - 1) * np.median(reach)
        )
        if not face.size or room[1] <= 0:
            continue
        depths = np.linspace(0, room[1], BEYOND)
        lines = face[:: -(-len(face) // 40), None] + depths[:, None] * outward
        found = _emptiest(rays, values, lines.reshape(-1, len(spots))).reshape(-1, BEYOND)
        if (length := np.cumprod(found > AIR, axis=1).sum(axis=1).max()) < BEYOND:
            depth = depths[length]
        else:
            depth = np.interp(_width(values), [NARROWEST, WIDEST], room)
        margins[axis, side] = max(np.ceil(depth / image.step[axis]), 0)
    return margins


def _width(values: NDArray) -> float:
    """Return the width, in detectors, of the disc whose chords fall off as the outer bins do."""
    others = (0, *range(2, values.ndim))
    seen = np.isfinite(values)
    squares = (values.sum(others, where=seen) / np.maximum(seen.sum(others), 1)) ** 2
    places = np.linspace(-1, 1, len(squares)) ** 2
    outer = min(max(len(squares) // 10, 1), len(squares) - 1)
    fall = min(squares[outer] - squares[0], squares[-1 - outer] - squares[-1])
    edge = max(squares[0], squares[-1])
    return float(1.1 * np.sqrt(1 + edge * (1 - places[outer]) / fall)) if fall > 0 else np.inf


def _emptiest(rays: Rays, values: NDArray, points: NDArray) -> NDArray:
    """Return the least line integral through each point, and 0 where no ray passes."""
    with np.errstate(all="ignore"):
        found, zoom = rays.hits(points[None])
        places = np.rint((found - rays.bins.first) / rays.bins.step)
    seen = (zoom > 0) & ((places >= 0) & (places < rays.bins.shape)).all(axis=-1)
    index = np.moveaxis(np.where(seen[..., None], places, 0).astype(int), -1, 0)
    least = values[np.arange(len(values))[:, None], *index].min(axis=0, where=seen, initial=np.inf)
    return np.where(np.isfinite(least), least, 0)


def _reach(image: Grid, rays: Rays) -> NDArray:
    """Return how far from the image's middle the detector's corners look, along each axis."""
    corners = rays.bins.corners()
    ends = rays.points(corners[None, :, 0]) + corners[:, 1:] @ rays.axes[:, 1:]
    along = rays.heading[:, None] if rays.source is None else ends - rays.source[:, None]
    offsets = ends - image.middle
    nearest = offsets - along * (offsets * along).sum(-1, keepdims=True) / (along**2).sum(
        -1, keepdims=True
    )
    return np.abs(nearest).max(axis=(0, 1))
