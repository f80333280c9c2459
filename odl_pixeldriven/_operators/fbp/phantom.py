"""The smooth phantom of the self-test, whose line integrals are known exactly.

It is a sum of balls with the profile ``(1 - r²)³``. A line at the distance ``d`` from the centre of
such a ball of radius 1 has the integral ``32/35 · (1 - d²)^(7/2)``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.rays import Rays, dot
from ..._projection.projectors.base import batches
from ..._projection.threads import CHUNK

#: The balls' values. Alternating signs keep the errors of one from hiding in a large sum.
VALUES = np.array([1, -1, 1, -1, 1], "float32")


class Phantom(NamedTuple):
    """Equal ellipsoids, each the set where ``(x - centre) @ to_ball`` lies in the unit ball."""

    centres: NDArray
    to_ball: NDArray

    def values(self, points: NDArray) -> NDArray:
        """Return the phantom at some points."""
        offsets = (points[:, None] - self.centres) @ self.to_ball
        return np.maximum(1 - dot(offsets, offsets), 0) ** 3 @ VALUES

    def line_integrals(self, rays: Rays) -> NDArray:
        """Return the integrals along the rays to the centres of a flat detector's bins."""
        bins = rays.bins
        parameters = np.reshape(np.broadcast_arrays(*bins.mesh()), (len(bins.shape), -1))
        offsets = ((parameters - bins.middle[:, None]) / bins.step[:, None]).astype("float32")

        # Slide the detector along the rays into the phantom, and transform the balls to radius 1.
        # All numbers are then of order 1, so that float32 suffices at any unit and magnification.
        steps = rays.axes * bins.step[:, None]
        to_phantom = self.centres.mean(axis=0) - rays.middle
        if rays.source is None:
            central_ray = rays.heading
            middle = rays.middle + dot(to_phantom, central_ray)[:, None] * central_ray
            direction_steps = np.zeros_like(steps)
        else:
            central_ray = rays.middle - rays.source
            shrinkage = 1 + dot(to_phantom, rays.heading) / dot(central_ray, rays.heading)
            middle = rays.source + shrinkage[:, None] * central_ray
            direction_steps = steps
            steps = steps * shrinkage[:, None, None]
        ray_length = np.abs(central_ray @ self.to_ball).max()
        ball_size = np.abs(np.linalg.inv(self.to_ball)).max()

        def transformed(vectors: NDArray) -> NDArray:
            """Return them as (view, coordinate, vector)."""
            return (vectors @ self.to_ball).mT.astype("float32")

        centres = transformed(self.centres - middle[:, None])
        steps = transformed(steps)
        central_ray = transformed(central_ray[:, None] / ray_length)
        direction_steps = transformed(direction_steps / ray_length)
        from_ball = (np.linalg.inv(self.to_ball).T / ball_size).astype("float32")

        def of_views(views: slice) -> NDArray:
            points = steps[views] @ offsets
            directions = central_ray[views] + direction_steps[views] @ offsets
            directions /= np.sqrt(_squared_lengths(directions))[:, None]
            balls = centres[views].mT
            along_ray = balls @ directions - (directions * points).sum(axis=1)[:, None]
            inside = along_ray * along_ray + 2 * balls @ points  # this becomes 1 - d²
            inside += 1 - _squared_lengths(centres[views])[..., None]
            inside -= _squared_lengths(points)[:, None]
            np.maximum(inside, 0, out=inside)
            integrals = 32 / 35 * (VALUES @ (inside * inside * inside * np.sqrt(inside)))
            return integrals * np.sqrt(_squared_lengths(from_ball @ directions)) * float(ball_size)

        parts = batches(slice(0, len(steps)), max(CHUNK // 4 // offsets.shape[1], 1))
        return np.concatenate(list(map(of_views, parts))).reshape(-1, *bins.shape)


def _squared_lengths(vectors: NDArray) -> NDArray:
    return np.einsum("qcn,qcn->qn", vectors, vectors)
