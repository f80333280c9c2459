"""Bounds on how many bins lie between neighbouring pixels.

They decide the kernel, the precision and the pixel model, and hold for every view and for every
pixel whose shadow touches the detector. Arrays here have the views on their last axis.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .rays import Rays, dot, normalized

#: Bins past its shadow that the widest profile feeds, rounded up.
FRINGE = 2


@dataclass(frozen=True)
class Steps:
    """Bins per pixel, over all views. Upper bounds are infinite if the image reaches a source."""

    typical: NDArray  #: per detector axis: the longest step in the image's middle; no bound
    longest: NDArray  #: per detector axis and image axis
    shortest: float  #: along the last axes of both; only for volumes
    sideways: float  #: on the panel's second axis, the other steps over that along z; likewise
    distance: float  #: pixels from the source to the image's middle, at least


def steps_of(image: Grid, rays: Rays) -> Steps:
    """Bound the steps of a scan."""
    found: tuple[NDArray, ...]
    with np.errstate(all="ignore"):
        if rays.source is None:
            steps = np.abs(rays.duals * image.step / rays.bins.step[:, None]).transpose(1, 2, 0)
            found = (steps, steps, steps[-1, -1], steps[-1, :-1] / steps[-1, -1])
            distance = np.inf
        else:
            found = (_on_flat if rays.curvature is None else _on_arc)(image, rays, rays.source)
            offsets = (rays.source - image.middle) / image.step
            distance = np.sqrt(dot(offsets, offsets).min())
        typical, longest, shortest, sideways = found
        return Steps(
            _finite_or_inf(typical.max(axis=(1, 2))),
            _finite_or_inf(longest.max(axis=2)),
            float(np.nan_to_num(shortest.min())),
            float(_finite_or_inf(sideways.max())),
            float(distance),
        )


def _finite_or_inf(bounds: NDArray) -> NDArray:
    return np.where(np.isnan(bounds), np.inf, bounds)


def _at(points: NDArray, vectors: NDArray, source: NDArray) -> NDArray:
    """Return ``vectors · (point - source)`` as (point, view)."""
    return (points - points[0]) @ vectors.T + dot(points[0] - source, vectors)


def _on_flat(image: Grid, rays: Rays, source: NDArray) -> tuple[NDArray, ...]:
    """Return the typical, longest, shortest and sideways steps of each view.

    A point lands on ``t = U / B`` for affine ``U`` and depth ``B``, so a step is the product of
    ``dU - t dB`` and ``1 / B``. At a fixed depth that is largest on an edge of the image. Along an
    edge, both factors are linear in one parameter, so Bernstein's coefficients bound the product.
    """
    corners = image.corners()
    bins = rays.bins
    towards = rays.origin - source
    points = np.vstack([corners, image.middle])
    heading = rays.heading
    depth = _at(points, heading, source)
    inverse = np.where(depth > 0, 1 / depth, np.inf)
    d_depth = (heading * image.step).T.copy()
    edges = [(i, j) for i, j in combinations(range(len(corners)), 2) if (i ^ j).bit_count() == 1]
    nearest = inverse[:-1].max(axis=0)
    typical = []
    longest = []
    for axis, duals in enumerate(rays.duals.transpose(1, 0, 2)):
        # Positions count bins from the foot of the source's perpendicular.
        scaled = duals * (dot(towards, heading) / bins.step[axis])[:, None]
        t = _at(points, scaled, source) * inverse
        d_position = (scaled * image.step).T.copy()
        rates = d_position - t[:, None] * d_depth
        typical.append(np.abs(rates[-1]) * inverse[-1])
        anywhere = (np.abs(rates[:-1]) * inverse[:-1, None]).max(axis=0)
        for i, j in edges:
            between = np.abs(rates[i] * inverse[j] + rates[j] * inverse[i]) / 2
            np.maximum(anywhere, between, out=anywhere)
        # A point far off the detector counts as one whose shadow just touches it.
        middle = (dot(duals, towards) + bins.middle[axis]) / bins.step[axis]
        reach = (bins.shape[axis] + anywhere.max(axis=0)) / 2 + FRINGE
        ends = np.clip([t[:-1].min(axis=0), t[:-1].max(axis=0)], middle - reach, middle + reach)
        rates = d_position - ends[:, None] * d_depth
        longest.append(np.minimum(anywhere, np.abs(rates).max(axis=0) * nearest))
    along_z = np.abs(rates[:, -1]) * (rates[0, -1] * rates[1, -1] > 0)
    shortest = along_z.min(axis=0) / depth[:-1].max(axis=0)
    return np.array(typical), np.array(longest), shortest, np.abs(rates[:, :-1]) / along_z[:, None]


def _on_arc(image: Grid, rays: Rays, source: NDArray) -> tuple[NDArray, ...]:
    """Do the same for an arc or a cylinder, seen from above.

    Take a point at the distance ``ρ`` from the source, on a ray of length ``L`` that meets the arc
    at the angle ``β`` to its normal. It is magnified ``L / ρ`` times along the rows, and by a
    further ``1 / cos β`` along the arc.
    """
    assert rays.curvature is not None
    radius = rays.curvature
    bins = rays.bins
    corners = image.corners()
    up = rays.axes[:, 1:]

    def level(vectors: NDArray) -> NDArray:
        return vectors - (dot(up, vectors[:, None])[..., None] * up).sum(axis=1)

    def length(vectors: NDArray) -> NDArray:
        return np.sqrt(dot(vectors, vectors))

    # All of the image lies beyond the line across the way to its nearest point.
    way = normalized(level(np.clip(source, corners[0], corners[-1]) - source))
    nearest = np.maximum(_at(corners, way, source).min(axis=0), 0)
    to_middle = length(level(image.middle - source))
    # With the source at `away` from the arc's centre, ``L cos β = radius - away · normal``.
    away = level(source - rays.origin) + radius * rays.normal
    spin = np.arctan2(dot(away, rays.axes[:, 0]), dot(away, rays.normal))
    apart = length(away)
    off = np.abs((bins.middle[0] - spin + np.pi) % (2 * np.pi) - np.pi)
    half = bins.size[0] / 2 + FRINGE * bins.step[0]
    turns = np.array([np.maximum(off - half, 0), np.minimum(off + half, np.pi), off])
    normal = np.abs(radius - apart * np.cos(turns))
    squares = np.maximum(radius**2 + apart**2 - 2 * radius * apart * np.cos(turns), 0)
    magnification = np.sqrt(squares)
    stretch = squares / normal / (radius * bins.step[0])
    upward = np.abs(up).sum(axis=1).T * image.step[:, None]
    across = np.sqrt(np.maximum(image.step[:, None] ** 2 - upward**2, 0))
    # In the turn's cosine, ``L / cos β`` is convex and ``L`` monotonic, so the ends bound both.
    typical = [across * stretch[2] / to_middle]
    longest = [across * stretch.max(axis=0) / nearest]
    if len(image.shape) == 2:
        return np.array(typical), np.array(longest), 0 * nearest, nearest * np.inf
    # A step toward the source also lifts a point, by its height on the panel over ``L cos β``.
    most = magnification.max(axis=0) / nearest
    heights = np.abs(_at(corners, up[:, 0], source)).max(axis=0)
    top = np.abs(dot(rays.middle - source, up[:, 0])) + bins.size[1] / 2 + FRINGE * bins.step[1]
    top += most * image.step.max() * (1 + top / normal.min(axis=0))
    lift = across * np.minimum(most * heights, top) / normal.min(axis=0)
    typical.append(upward * magnification[2] / to_middle / bins.step[1])
    longest.append((upward + lift) * most / bins.step[1])
    along_z = np.maximum(upward[-1] - lift[-1], 0)
    farthest = np.max([length(level(corner - source)) for corner in corners], axis=0)
    shortest = along_z * magnification.min(axis=0) / farthest / bins.step[1]
    return np.array(typical), np.array(longest), shortest, (upward + lift)[:-1] / along_z
