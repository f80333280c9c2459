"""The order of the views along a scan's path, whatever the order in which they are listed."""

import numpy as np
from numpy.typing import NDArray

from .gaps import TURN, distinct, unroll
from .orbit import orbit_if_any
from .rays import Rays, dot, normalized

#: Views whose rays are tilted differently by this angle, in radians, do not repeat each other.
DISTINCT_TILT = 0.01
#: Added before rounding, so that offsets of whole and half bins are far from where it jumps.
_ROUNDING_BIAS = 0.25


def view_ranks(rays: Rays) -> NDArray:
    """Return each view's rank by angle, from 0. Views that repeat each other share a rank."""
    along = rays.heading if rays.source is None else normalized(rays.middle - rays.source)
    basis = _plane_of_rotation(along)
    first, second = basis[:2] @ along.T
    angles = unroll(np.arctan2(-first, second) % TURN, TURN)
    if rays.source is not None and len(basis) == 3:
        orbit = orbit_if_any(rays)
        if orbit is not None and orbit.feed:  # a helix, in the order of its heights
            angles = orbit.heights / orbit.feed * np.sign(orbit.axis[0] @ basis[2])

    tilts = along @ basis[2:].T / DISTINCT_TILT
    from_origin = dot(normalized(rays.axes), rays.middle[:, None])
    offsets = from_origin / (np.linalg.norm(rays.axes, axis=2) * rays.bins.step)
    offsets[:, 0] /= rays.curvature or 1
    others = np.floor(np.hstack([tilts, offsets]) + _ROUNDING_BIAS)
    keys = np.column_stack([distinct(angles).which, others])
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _plane_of_rotation(directions: NDArray) -> NDArray:
    """Return an orthonormal basis, whose first two vectors span the plane of some directions."""
    if directions.shape[1] == 2:
        return np.eye(2)
    centred = directions - directions.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    nearest = np.argmax(np.abs(axis))
    axis *= np.sign(axis[nearest])
    first = np.eye(3)[(nearest + 1) % 3]
    first = normalized(first - (first @ axis) * axis)
    return np.array([first, np.cross(axis, first), axis])
