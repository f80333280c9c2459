"""The parameters of a scanner that turns about one axis, each one number for the whole scan.

All are 0 for the geometry as it was given:

- "angle_step" is the relative change of every angle.
- "distance" is the relative change of one over the distances of the source and the detector from
  the axis. The data depend on that about linearly, and the magnification stays.
- "slant" turns the panel about the direction of the axis, where the axis falls on it.
- "centre" is the bins by which the axis falls further along the detector.
- "roll" turns the panel in its own plane, about its middle.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import TURN, unroll
from ..._projection.geometry.orbit import Orbit, orbit_if_any
from ..._projection.geometry.rays import Rays, dot
from .corrections import Corrections

NAMES = "centre", "roll", "slant", "distance", "angle_step"
#: Views are taken to be listed in the order of their measurement if no step exceeds this angle.
LARGEST_STEP = TURN / 8


@dataclass(frozen=True)
class Scanner:
    """The axis of a scan, and the angle by which it had turned at each view."""

    centre: NDArray  #: a point on the axis
    axis: NDArray | None  #: None in 2D
    angles: NDArray  #: counter-clockwise about the `axis`, from the view that stays as it is

    @classmethod
    def of(cls, rays: Rays, given_angles: NDArray | None) -> "Scanner | None":
        """Return the scanner of some rays, if they lie on a circle or a helix.

        The user's own angles, if any, tell where a full turn begins.
        """
        orbit = orbit_if_any(rays)
        if orbit is None:
            return None
        axis = orbit.axis[0] if orbit.axis.size else None
        if axis is not None:
            axis = axis * np.sign(axis[np.abs(axis).argmax()])
        angles = _unwrapped_angles(orbit, axis)
        for sign in () if given_angles is None else (1, -1):
            given = sign * np.asarray(given_angles)
            if abs(np.exp(1j * (given - angles)).mean()) > np.cos(LARGEST_STEP / 2):
                return cls(orbit.centre, axis, given - np.clip(0, given.min(), given.max()))
        return cls(orbit.centre, axis, angles - angles[0])

    def take(self, views: NDArray) -> "Scanner":
        """Return some of the views, with their angles counted from their mean."""
        return replace(self, angles=self.angles[views] - self.angles[views].mean())

    def radius(self, rays: Rays) -> float:
        """Return the mean distance from the source to the axis."""
        if rays.source is None:
            return np.inf
        return float(np.linalg.norm(self._across(rays.source - self.centre), axis=1).mean())

    def moved(self, rays: Rays, values: Mapping[str, float]) -> Rays:
        """Return the rays with the `values` of all parameters but the roll."""
        if change := values.get("angle_step"):
            rays = rays.turned(self.centre, change * self.angles, self.axis)
        if (change := values.get("distance")) and rays.source is not None:
            outward = self._across(rays.source - self.centre)
            behind = self._magnification(rays, outward)[:, None] - 1
            step = outward * (1 / (1 + change) - 1)
            rays = replace(rays, source=rays.source + step, origin=rays.origin - behind * step)
        if change := values.get("centre"):
            rays = replace(rays, origin=rays.origin - change * rays.bins.step[0] * rays.axes[:, 0])
        if (change := values.get("slant")) and rays.source is not None:
            outward = self._across(rays.source - self.centre)
            pivots = rays.source - self._magnification(rays, outward)[:, None] * outward
            turned = rays.turned(pivots, np.full(len(pivots), change), self.axis)
            rays = replace(turned, source=rays.source)
        return rays

    def _across(self, vectors: NDArray) -> NDArray:
        return vectors if self.axis is None else vectors - np.outer(vectors @ self.axis, self.axis)

    @staticmethod
    def _magnification(rays: Rays, outward: NDArray) -> NDArray:
        assert rays.source is not None
        return dot(rays.source - rays.origin, rays.heading) / dot(outward, rays.heading)


@dataclass(frozen=True)
class Calibration:
    """The `values` of some parameters, and then a shift for each view."""

    scanner: Scanner
    values: Mapping[str, float]
    shifts: NDArray

    def applied_to(self, rays: Rays) -> Rays:
        """Return the corrected rays."""
        corrections = Corrections(self.shifts, self.values.get("roll", 0.0))
        return corrections.applied_to(self.scanner.moved(rays, self.values))

    def plus(self, changes: Mapping[str, float]) -> "Calibration":
        """Return it with some values changed."""
        sums = {name: self.values.get(name, 0.0) + change for name, change in changes.items()}
        return replace(self, values={**self.values, **sums})


def _unwrapped_angles(orbit: Orbit, axis: NDArray | None) -> NDArray:
    """Return the angles of an orbit counter-clockwise about an axis, without jumps of a turn."""
    if axis is None:
        angles = orbit.angles
    else:
        is_right_handed = np.cross(-orbit.inward[0], orbit.tangents[0]) @ axis > 0
        angles = orbit.angles if is_right_handed else -orbit.angles
    if orbit.feed:
        return angles
    as_listed = np.unwrap(angles)
    return as_listed if np.abs(np.diff(as_listed)).max() < LARGEST_STEP else unroll(angles, TURN)
