"""The source and the detector of every view, as vectors in space."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._compat import tomo
from .grid import Grid, grid_of

#: Most bins of a 2D panel: the kernels address four numbers per bin with int32.
MAX_PANEL = 2**28


@dataclass(frozen=True)
class Orbit:
    """The largest circle or cylinder about the rotation axis that the source stays out of."""

    centre: NDArray
    axis: NDArray  #: a unit vector in 3D, zeros in 2D
    radius: float

    def across(self, points: NDArray) -> NDArray:
        """Return the vectors from the rotation axis to `points`, at right angles to it."""
        offsets = points - self.centre
        return offsets - (offsets @ self.axis)[..., None] * self.axis


@dataclass(frozen=True)
class Rays:
    """Vectors with one row per view.

    A flat detector has the point ``origin + u @ axes`` at the parameters ``u``. An arc starts
    from `origin` along its axis and curves to the right. Parallel rays are normal to the
    detector.
    """

    origin: NDArray  #: (views, dimensions)
    axes: NDArray  #: (views, dimensions - 1, dimensions), unit vectors
    bins: Grid
    source: NDArray | None = None  #: (views, dimensions); None for parallel beams
    orbit: Orbit | None = None
    curvature: float | None = None  #: the radius of an arc

    def take(self, views: NDArray | slice) -> "Rays":
        """Return some of the views."""
        source = None if self.source is None else self.source[views]
        return replace(self, origin=self.origin[views], axes=self.axes[views], source=source)

    def turned(self, centre: NDArray, angles: NDArray) -> "Rays":
        """Return the views of a line detector, each turned further about `centre`."""
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]

        def turn(vectors: NDArray) -> NDArray:
            return cos * vectors + sin * vectors[:, ::-1] * [-1, 1]

        source = None if self.source is None else centre + turn(self.source - centre)
        origin, axes = centre + turn(self.origin - centre), turn(self.axes[:, 0])[:, None]
        return replace(self, origin=origin, axes=axes, source=source)

    @property
    def normal(self) -> NDArray:
        """Unit normals of the detector at its origin."""
        if self.axes.shape[1] == 1:
            return self.axes[:, 0, ::-1] * [-1, 1]
        normal = np.cross(self.axes[:, 1], self.axes[:, 0])
        return normal / np.linalg.norm(normal, axis=1, keepdims=True)

    @property
    def duals(self) -> NDArray:
        """Vectors that read the parameters off a flat detector; its axes, unless they are skew."""
        return np.linalg.solve(self.axes[0] @ self.axes[0].T, self.axes)

    def points(self, u: NDArray) -> NDArray:
        """Return the points of a line detector at parameters of shape (views or 1, n)."""
        origin, axis, u = self.origin[:, None], self.axes, u[..., None]
        if self.curvature is None:
            return origin + u * axis
        sag = 2 * np.sin(u / 2) ** 2
        return origin + self.curvature * (np.sin(u) * axis - sag * self.normal[:, None])

    def directions(self, u: NDArray) -> NDArray:
        """Return unit vectors along the rays that end at `points`."""
        if self.source is None:
            return np.broadcast_to(self.normal[:, None], (len(self.origin), u.shape[1], 2))
        rays = self.points(u) - self.source[:, None]
        return rays / np.linalg.norm(rays, axis=-1, keepdims=True)

    def parameters(self, points: NDArray) -> NDArray:
        """Return where the rays through points of shape (views, n, 2) meet a line detector."""
        axis, origin = self.axes, self.origin[:, None]
        if self.source is None:
            return dot(points - origin, axis)
        source = self.source[:, None]
        rays = points - source
        if self.curvature is None:
            return cross(source - origin, rays) / cross(axis, rays)
        normal = self.normal[:, None]
        away = source - (origin - self.curvature * normal)
        a, b = dot(rays, rays), dot(rays, away)
        root = np.sqrt(b * b - a * (dot(away, away) - self.curvature**2))
        middle = self.bins.middle[None]
        outward = self.points(middle) - source + away
        side = np.sign(dot(self.directions(middle), outward))  # the far or the near intersection
        hits = away + rays * ((side * root - b) / a)[..., None]
        return middle + np.arctan2(cross(hits, outward), dot(hits, outward))


def cross(a: NDArray, b: NDArray) -> NDArray:
    """Return the cross product of vectors in the plane."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: NDArray, b: NDArray) -> NDArray:
    """Return the scalar product along the last axis."""
    return np.einsum("...i,...i", a, b)


def rays_of(geometry: Any) -> Rays:
    """Read an ODL geometry, and refuse one that the kernels cannot follow."""
    divergent = isinstance(geometry, tomo.FanBeamGeometry | tomo.ConeBeamGeometry)
    if not divergent and not isinstance(geometry, tomo.ParallelBeamGeometry):
        raise TypeError(
            f"`geometry` is a {type(geometry).__name__}; pass one of ODL's parallel, fan or "
            "cone beam geometries"
        )
    curvature = getattr(geometry.detector, "radius", None)
    if curvature is not None and geometry.ndim == 3:
        raise ValueError(
            "`geometry` has a curved detector, which is supported in 2D only; resample the data "
            "to a flat panel and leave out `det_curvature_radius`"
        )
    bins = grid_of(geometry.det_partition, "geometry.det_partition")
    if np.prod([n + 8 for n in bins.shape]) > MAX_PANEL:
        raise ValueError(
            f"`geometry.det_partition` has the shape {bins.shape}, but the kernels' indices "
            f"allow {MAX_PANEL} bins per view, padding included; bin the detector, or split it"
        )
    angles = geometry.angles if geometry.motion_partition.ndim == 1 else tuple(geometry.angles)
    with np.errstate(invalid="ignore"):
        start = [geometry.detector.axis] if geometry.ndim == 2 else geometry.detector.axes
        axes = np.einsum("qij,aj->qai", geometry.rotation_matrix(angles), np.asarray(start))
        origin = geometry.det_refpoint(angles)
        source = geometry.src_position(angles) if divergent else None
    if not all(np.isfinite(x).all() for x in (axes, origin, source, curvature) if x is not None):
        raise ValueError(
            "`geometry` puts its source or detector at NaN or infinity; make its angles, radii, "
            "translation and shifts finite"
        )
    if source is None:
        return Rays(origin, axes, bins)
    rays = Rays(origin, axes, bins, source, _orbit(geometry, source), curvature)
    _check_facing(rays, source)
    return rays


def _orbit(geometry: Any, source: NDArray) -> Orbit:
    axis = geometry.axis if geometry.ndim == 3 else np.zeros(2)
    orbit = Orbit(np.array(geometry.translation), axis, float(geometry.src_radius))
    nearest = float(np.linalg.norm(orbit.across(source), axis=1).min())
    # Without shifts, keep the exact radius: it decides about pixels that lie on the circle.
    return (
        orbit if abs(nearest - orbit.radius) < 1e-12 * nearest else replace(orbit, radius=nearest)
    )


def _check_facing(rays: Rays, source: NDArray) -> None:
    """Refuse a detector that the source sees edge-on, or folded over itself."""
    if rays.curvature is None:
        towards = rays.origin - source
        facing = np.abs(dot(towards, rays.normal)) > 1e-9 * np.linalg.norm(towards, axis=1)
    else:
        (start,), (end,) = rays.bins.corners()
        u = np.linspace(start, end, 17)[None]
        outward = rays.points(u) - (rays.origin - rays.curvature * rays.normal)[:, None]
        with np.errstate(invalid="ignore"):
            slant = dot(rays.directions(u), outward)
        facing = ((slant > 0).all(axis=1) | (slant < 0).all(axis=1)) & (end - start < 2 * np.pi)
    if not facing.all():
        raise ValueError(
            f"in view {np.argmin(facing)} of `geometry` the source sees the detector edge-on or "
            "folded over itself; turn the detector to face the source, and mind that a curved "
            "detector's partition is in radians"
        )
