"""The smooth phantom of the self-test, whose line integrals are known exactly.

It is a sum of balls with the profile ``(1 - r²)³``. A line at the distance ``d`` from the centre of
such a ball of radius 1 has the integral ``32/35 · (1 - d²)^(7/2)``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.rays import Rays, dot
from .._parallel.threads import CHUNK
from .._projectors.base import batches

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
        squeeze = self.to_ball.T
        spots = np.reshape(np.broadcast_arrays(*bins.mesh()), (len(bins.shape), -1))
        spots = (spots - bins.middle[:, None]).astype("float32")
        # From here on the balls have radius 1, and vectors are (view, coordinate, bin or ball).
        middle = rays.heading if rays.source is None else rays.middle - rays.source
        given = rays.axes.mT, middle[..., None], (self.centres - rays.middle[:, None]).mT
        axes, middle, centres = ((squeeze @ x).astype("float32") for x in given)
        unsqueeze = np.linalg.inv(squeeze).astype("float32")

        def squared(x: NDArray) -> NDArray:
            return np.einsum("qcn,qcn->qn", x, x)

        def of_views(some: slice) -> NDArray:
            ends = axes[some] @ spots
            own = centres[some]
            along = middle[some] + (0 * ends if rays.source is None else ends)
            along /= np.abs(middle).max()
            length = np.sqrt(squared(along))
            inside = (own.mT @ along - (along * ends).sum(axis=1)[:, None]) / length[:, None]
            inside *= inside
            inside += (1 - squared(own))[..., None] + 2 * own.mT @ ends - squared(ends)[:, None]
            np.maximum(inside, 0, out=inside)
            chords = VALUES @ (inside * inside * inside * np.sqrt(inside))
            return chords * (32 / 35 / length * np.sqrt(squared(unsqueeze @ along)))

        parts = batches(slice(0, len(axes)), max(CHUNK // 4 // spots.shape[1], 1))
        return np.concatenate(list(map(of_views, parts))).reshape(-1, *bins.shape)
