"""The circle or helix that a scan follows, found from its rays alone. The method is our own.

The rotation axis is the direction in which the central rays vary least. In the plane across it, a
circle is fitted to the sources by linear least squares, from ``2 s · c + (R² - |c|²) = |s|²``. If
their heights grow steadily with their angles, the orbit is a helix.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .gaps import distinct
from .grid import Grid
from .rays import Rays, dot, normalized

REMEDY = "use an iterative solver, such as `reconstruct_tv`"

#: A source that deviates further, in radii, follows no circle or helix. The same holds for the tilt
#: of parallel rays, in radians.
LARGEST_DEVIATION = 0.04
#: The widest angle from the central ray that a flat, upright detector can stand in for.
WIDEST_RAY = np.deg2rad(75)
#: Parts of the image beyond this fraction of the source's radius cast unboundedly large shadows.
NEAREST_TO_SOURCE = 0.9
#: A source that rises steadily by this fraction of the panel's height is on a helix.
SMALLEST_RISE = 0.1


@dataclass(frozen=True)
class Orbit:
    """An axis, and each view's place around it. In 2D there is no `axis`, and all heights are 0."""

    centre: NDArray
    axis: NDArray  #: (0 or 1, dimensions): a unit vector along which a helix rises
    angles: NDArray  #: of each view, growing along `tangents`; a helix's do not wrap
    inward: NDArray  #: unit vectors from each source, or along each view's rays, to the axis
    tangents: NDArray  #: unit vectors along which the source moves
    radii: NDArray | None  #: None for parallel rays
    heights: NDArray  #: along the circle or helix itself, without the sources' deviations
    feed: float = 0.0  #: the rise of a helix per radian, which is its pitch over 2π
    step: float = 0.0  #: the usual angle between the views of a helix

    def take(self, views: NDArray | slice) -> "Orbit":
        """Return some of the views."""
        names = ["angles", "inward", "tangents", "heights"]
        if self.radii is not None:
            names.append("radii")
        return replace(self, **{name: getattr(self, name)[views] for name in names})

    def across(self, vectors: NDArray) -> NDArray:
        """Return the parts of some vectors at right angles to the axis."""
        return vectors - vectors @ self.axis.T @ self.axis

    def deviation(self, rays: Rays) -> float:
        """Return how far the sources leave the orbit, in radii, or the tilt of rays its mean."""
        if self.radii is None or rays.source is None:
            tilts = (rays.heading @ self.axis.T).sum(axis=1)
            return float(np.abs(tilts - tilts.mean()).max())
        offsets = self.radii - self.radii.mean(), self.height_of(rays.source) - self.heights
        return float(np.abs(offsets).max() / self.radii.mean())

    def tilt(self, rays: Rays, height: float) -> float:
        """Return the angle between the plane of rotation and the rays to the axis at a height."""
        if self.radii is None:
            return abs(float(np.arcsin((rays.heading @ self.axis.T).sum(axis=1).mean())))
        return 0.0 if self.feed else abs(float(np.arctan(height / self.radii.mean())))

    def height_of(self, points: NDArray) -> NDArray:
        """Return how far along the axis some points lie."""
        return ((points - self.centre) @ self.axis.T).sum(axis=-1)

    def image_radii(self, image: Grid) -> tuple[float, float]:
        """Return the radii about the axis that hold the disc within an image, and its corners."""
        corners = np.linalg.norm(self.across(image.corners() - self.centre), axis=1).max()
        sides = np.delete(image.size, np.abs(self.axis).argmax()) if self.axis.size else image.size
        disc = np.linalg.norm(self.across(image.middle - self.centre)) + sides.min() / 2
        return float(min(disc, corners)), float(corners)


def fit_orbit(rays: Rays) -> Orbit:
    """Return the orbit of a scan, or refuse one that has none."""
    along = rays.heading if rays.source is None else normalized(rays.middle - rays.source)
    sizes, basis = np.linalg.svd(along - along.mean(axis=0), full_matrices=False)[1:]
    if len(along) < 3 or sizes[1] < 1e-6 * max(sizes[0], 1e-3):
        raise ValueError(
            f"`ray_trafo`'s views leave a missing wedge of nearly half a turn; {REMEDY}"
        )
    basis = _snapped_to_exact_axis(basis, rays)
    if rays.source is None:
        return _orbit_of_parallel_rays(rays, basis)
    return _orbit_of_sources(rays, rays.source, basis)


def orbit_if_any(rays: Rays) -> Orbit | None:
    """Return the orbit of a scan, or None if it has none."""
    try:
        with np.errstate(all="ignore"):
            return fit_orbit(rays)
    except ValueError:
        return None


def is_circular(rays: Rays, about: NDArray) -> bool:
    """Tell whether a 3D scan turns about a unit vector, without rising along it."""
    orbit = orbit_if_any(rays)
    if orbit is None or orbit.feed:
        return False
    return bool(np.linalg.norm(np.cross(orbit.axis[0], about)) < LARGEST_DEVIATION)


def centre_of_rotation(rays: Rays) -> NDArray:
    """Return the fractional bin onto which the axis falls in each row, or NaN if there is none."""
    orbit = orbit_if_any(rays)
    if orbit is None:
        return np.array(np.nan)
    first = slice(0, 1)
    points = orbit.centre + orbit.heights[0] * orbit.axis.sum(axis=0)
    points = np.vstack([points, points + rays.bins.step[-1] * orbit.axis])
    with np.errstate(all="ignore"):
        bins = (rays.take(first).hits(points[None])[0][0] - rays.bins.first) / rays.bins.step
        if len(rays.bins.shape) == 1:
            return bins[0, 0]
        (centre, row), (sideways, upward) = bins[0], bins[1] - bins[0]
        return centre + (np.arange(rays.bins.shape[1]) - row) * sideways / upward


def _snapped_to_exact_axis(basis: NDArray, rays: Rays) -> NDArray:
    """Take the panel's own second axis, or z, where the fitted axis is near. They are exact."""
    if len(basis) == 2:
        return np.eye(2)
    candidates = [np.array([0.0, 0.0, 1.0])]
    if np.ptp(normalized(rays.axes[:, 1]), axis=0).max() < 1e-9:
        candidates.append(normalized(rays.axes[0, 1]))
    near = [x for x in candidates if np.linalg.norm(np.cross(x, basis[2])) < LARGEST_DEVIATION / 8]
    axis = near[-1] if near else basis[2]
    first = normalized(basis[0] - (basis[0] @ axis) * axis)
    return np.array([first, np.cross(axis, first), axis])


def _orbit_of_parallel_rays(rays: Rays, basis: NDArray) -> Orbit:
    plane = basis[:2]
    axis = basis[2:]
    middles = rays.middle
    inward = normalized(rays.heading @ plane.T)
    tangents = inward[:, ::-1] * [1, -1]
    # The axis is where the middle rays keep their distance from.
    middle = middles.mean(axis=0)
    offsets = dot((middles - middle) @ plane.T, tangents)
    matrix = np.pad(tangents, ((0, 0), (0, 1)), constant_values=1)
    centre = middle + np.linalg.lstsq(matrix, offsets)[0][:2] @ plane
    angles = np.arctan2(-inward[:, 1], -inward[:, 0])
    orbit = Orbit(
        centre, axis, angles, inward @ plane, tangents @ plane, None, np.zeros_like(angles)
    )
    if not (orbit.deviation(rays) <= LARGEST_DEVIATION and orbit.tilt(rays, 0) < WIDEST_RAY):
        raise ValueError(
            f"`ray_trafo`'s rays do not all turn about one axis at one tilt below "
            f"{np.rad2deg(WIDEST_RAY):g}°, as with Euler angles; {REMEDY}"
        )
    return orbit


def _orbit_of_sources(rays: Rays, sources: NDArray, basis: NDArray) -> Orbit:
    plane = basis[:2]
    axis = basis[2:]
    middle = sources.mean(axis=0)
    size = np.abs(sources - middle).max()
    if size <= 1e-9 * np.abs(rays.origin - sources).max():
        raise ValueError(f"`ray_trafo`'s source sits on the rotation axis; {REMEDY}")
    flat = (sources - middle) @ plane.T / size
    matrix = np.pad(2 * flat, ((0, 0), (0, 1)), constant_values=1)
    shift = np.linalg.lstsq(matrix, dot(flat, flat))[0][:2]
    radii = np.linalg.norm(flat - shift, axis=1) * size
    outward = normalized(flat - shift)
    angles = np.arctan2(outward[:, 1], outward[:, 0])
    heights = ((sources - middle) @ axis.T).sum(axis=1)
    tangents = outward[:, ::-1] * [-1, 1]
    centre = middle + size * shift @ plane
    orbit = Orbit(
        centre, axis, angles, -outward @ plane, tangents @ plane, radii, np.zeros_like(heights)
    )
    if axis.size:
        orbit = _fit_helix(orbit, rays, heights)
    deviation = orbit.deviation(rays)
    facing = dot(orbit.inward, normalized(rays.middle - sources))
    if deviation > LARGEST_DEVIATION or facing.min() < 0.2:
        raise ValueError(
            f"`ray_trafo`'s sources deviate by {deviation:.0%} of the radius from the "
            f"nearest circle or helix, through its vectors or shift functions, or do not face its "
            f"axis; {REMEDY}"
        )
    return orbit


def _fit_helix(circle: Orbit, rays: Rays, heights: NDArray) -> Orbit:
    """Return the helix that the sources' heights follow, if they do, or else the `circle`."""
    assert rays.source is not None
    assert circle.radii is not None
    order = np.argsort(heights, kind="stable")
    angles = np.empty_like(heights)
    angles[order] = np.unwrap(circle.angles[order])
    angles -= angles.mean()
    feed = float(angles @ heights / (angles @ angles))
    demagnification = circle.radii.mean() / np.linalg.norm(rays.origin - rays.source, axis=1).mean()
    panel = (np.abs(rays.axes[0] @ circle.axis[0]) @ rays.bins.size) * demagnification
    rise = abs(feed) * np.ptp(angles)
    if rise < max(
        SMALLEST_RISE * panel, 4 * np.ptp(heights - feed * angles), 1e-9 * circle.radii[0]
    ):
        return circle
    axis = circle.axis * np.sign(feed)
    step = float(np.median(np.diff(distinct(angles).angles)))
    feed = abs(feed)
    return replace(circle, axis=axis, angles=angles, heights=feed * angles, feed=feed, step=step)
