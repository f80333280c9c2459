"""The source and the detector of every view, as vectors in space."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .grid import Grid


@dataclass(frozen=True)
class Circle:
    """The paper's domain for a fan: the widest disc about the axis without a source in it."""

    centre: NDArray
    radius: float


@dataclass(frozen=True)
class Fronts:
    """The points that lie in front of the source in every view."""

    sources: NDArray
    headings: NDArray  #: unit vectors from each source toward its detector


@dataclass(frozen=True)
class Rays:
    """Vectors with one row per view. Every geometry is put in this form, and used in no other.

    A flat detector has the point ``origin + u @ axes`` at the parameters ``u``. An arc starts
    from `origin` along its first axis and curves to the right; its axes are unit vectors.
    """

    origin: NDArray  #: (views, dimensions)
    axes: NDArray  #: (views, dimensions - 1, dimensions)
    bins: Grid
    source: NDArray | None = None  #: (views, dimensions); None for parallel beams
    #: The pixels that count. It is the whole scan's, so that subsets agree with it.
    field: Circle | Fronts | None = None
    curvature: float | None = None  #: the radius of an arc
    direction: NDArray | None = None  #: unit vectors along parallel rays; None for the `normal`

    def take(self, views: NDArray | slice) -> "Rays":
        """Return some of the views."""
        source, direction = (x if x is None else x[views] for x in (self.source, self.direction))
        origin = self.origin[views]
        axes = self.axes[views]
        return replace(self, origin=origin, axes=axes, source=source, direction=direction)

    def turned(self, centre: NDArray, angles: NDArray, axis: NDArray | None = None) -> "Rays":
        """Return the views, each turned further about a `centre`; in 3D, about a unit `axis`."""
        quarter = np.array([[0, 1], [-1, 0]]) if axis is None else np.cross(axis, np.eye(3))
        cos, sin = (f(angles)[:, None, None] for f in (np.cos, np.sin))
        change = sin * quarter + (1 - cos) * (quarter @ quarter)

        def turn(vectors: Any, about: Any = 0.0) -> Any:
            return (
                None if vectors is None else vectors + ((vectors - about)[:, None] @ change)[:, 0]
            )

        origin = turn(self.origin, centre)
        source = turn(self.source, centre)
        axes = self.axes + self.axes @ change
        direction = turn(self.direction)
        return replace(self, origin=origin, axes=axes, source=source, direction=direction)

    @cached_property
    def middle(self) -> NDArray:
        """The detector's middle point."""
        middle = self.bins.middle
        return self.points(middle[None, :1])[:, 0] + middle[1:] @ self.axes[:, 1:]

    @cached_property
    def normal(self) -> NDArray:
        """Unit normals of the detector at its origin."""
        if self.axes.shape[1] == 1:
            return normalized(self.axes[:, 0, ::-1] * [-1, 1])
        return normalized(np.cross(self.axes[:, 1], self.axes[:, 0]))

    @cached_property
    def heading(self) -> NDArray:
        """Unit vectors along parallel rays, or from a source toward the detector's plane.

        For an arc, that is the plane which stands across the ray to its middle.
        """
        if self.source is None:
            return self.normal if self.direction is None else self.direction
        if self.curvature is None:
            return self.normal * np.sign(dot(self.origin - self.source, self.normal))[:, None]
        ray = self.middle - self.source
        upward = self.axes[:, 1:]
        return normalized(ray - (dot(upward, ray[:, None])[..., None] * upward).sum(axis=1))

    @cached_property
    def duals(self) -> NDArray:
        """Vectors that read a flat detector's parameters off a point, blind to the `heading`."""
        if self.axes.shape[1] == 1:
            duals = self.heading[:, None, ::-1] * [-1, 1]
        else:
            duals = np.cross(self.axes[:, ::-1], self.heading[:, None])
        return duals / dot(duals, self.axes)[..., None]

    @property
    def bin_size(self) -> NDArray:
        """The length or area of a flat bin, as seen along the `heading`."""
        if self.axes.shape[1] == 1:
            return np.abs(cross(self.axes[:, 0], self.heading)) * self.bins.step.prod()
        area = dot(np.cross(self.axes[:, 0], self.axes[:, 1]), self.heading)
        return np.abs(area) * self.bins.step.prod()

    def arc_axes(self, u: NDArray | float) -> tuple[NDArray, NDArray]:
        """Return an arc's unit tangents and outward normals, at parameters as for `points`."""
        cos, sin = (f(np.atleast_2d(u))[..., None] for f in (np.cos, np.sin))
        axis = self.axes[:, :1]
        normal = self.normal[:, None]
        return cos * axis - sin * normal, sin * axis + cos * normal

    def points(self, u: NDArray) -> NDArray:
        """Return the points along the first axis, at parameters of shape (views or 1, n)."""
        origin = self.origin[:, None]
        axis = self.axes[:, :1]
        u = u[..., None]
        if self.curvature is None:
            return origin + u * axis
        sag = 2 * np.sin(u / 2) ** 2
        return origin + self.curvature * (np.sin(u) * axis - sag * self.normal[:, None])

    def directions(self, u: NDArray) -> NDArray:
        """Return unit vectors along the rays that end at `points`."""
        if self.source is None:
            return np.repeat(self.heading[:, None], u.shape[1], axis=1)
        return normalized(self.points(u) - self.source[:, None])

    def hits(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return where the rays through points of shape (views or 1, n, dimensions) end.

        These are the detector's parameters, on a last axis, and each point's magnification.
        """
        if self.source is None:
            found = (points - self.origin[:, None]) @ self.duals.mT
            return found, np.ones(found.shape[:2])
        rays = points - self.source[:, None]
        start = (self.source - self.origin)[:, None]
        if self.curvature is None:
            magnification = -dot(start, self.heading[:, None]) / dot(rays, self.heading[:, None])
            return (start + magnification[..., None] * rays) @ self.duals.mT, magnification
        basis = np.concatenate(self.arc_axes(self.bins.middle[0]), axis=1).mT / self.curvature
        flat = rays @ basis
        away = (start + self.curvature * self.normal[:, None]) @ basis
        a = dot(flat, flat)
        b = dot(flat, away)
        root = np.sqrt(b * b - a * (dot(away, away) - 1))
        # The far or the near intersection, as for the ray to the middle.
        magnification = (np.sign(1 - away[..., 1]) * root - b) / a
        ends = away + magnification[..., None] * flat
        turn = self.bins.middle[0] + np.arctan2(ends[..., :1], ends[..., 1:])
        heights = (start + magnification[..., None] * rays) @ self.axes[:, 1:].mT
        return np.concatenate([turn, heights], axis=-1), magnification

    def jacobian(self, point: NDArray, vectors: NDArray) -> NDArray:
        """Return how many bins a point's projection moves per vector, as (view, vector, axis).

        It takes central differences over a thousandth of each vector, which should be about as long
        as a pixel. It holds NaN or infinity for views in which the point is level with the source.
        """
        fraction = 1e-3
        with np.errstate(all="ignore"):
            before, after = (
                self.hits((point + x * vectors)[None])[0] for x in (-fraction, fraction)
            )
            return (after - before) / (2 * fraction * self.bins.step)

    def parameters(self, points: NDArray) -> NDArray:
        """Return the first parameter of `hits`."""
        return self.hits(points)[0][..., 0]


def normalized(vectors: NDArray) -> NDArray:
    """Return unit vectors along the last axis."""
    return vectors / np.sqrt(dot(vectors, vectors))[..., None]


def cross(a: NDArray, b: NDArray) -> NDArray:
    """Return the cross product of vectors in the plane."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: NDArray, b: NDArray) -> NDArray:
    """Return the scalar product along the last axis."""
    return np.einsum("...i,...i", a, b)
