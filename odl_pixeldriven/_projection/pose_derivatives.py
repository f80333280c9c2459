"""The derivatives of the continuous ray transform by the poses, from the ordinary projector.

A line integral ``p`` depends on the point ``q`` where its ray ends, and on the source ``s`` or the
direction ``θ``.

- Moving ``q`` within the detector changes ``p`` as neighbouring bins differ, and moving it along
  the ray changes nothing. That gives ``∇_q p``.
- Moving ``s`` and ``q`` together is the same as moving the object the other way, so
  ``∇_s p = A ∇x - ∇_q p``.
- Turning a parallel ray by ``ω`` about a point ``o`` changes ``p`` by ``ω · A ((r - o) × ∇x)``, of
  which the move of ``q`` is a part.

So all derivatives take three projections of a volume, and one or two of an image. They rest on
finite differences, and are accurate where the image is smooth over a few pixels.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .geometry.grid import Grid
from .geometry.poses import Vectors
from .geometry.rays import Rays, dot

#: Central differences of the fourth order.
DIFFERENCES = np.array([1, -8, 0, 8, -1]) / 12


class PoseDerivatives:
    """Those of the `projections` of one image `x`, for a flat detector."""

    def __init__(
        self,
        project: Callable[[NDArray], NDArray],
        image: Grid,
        rays: Rays,
        x: NDArray,
        projections: NDArray,
    ) -> None:
        self._project = project
        self._image = image
        self._rays = rays
        self._x = x
        self._projections = projections
        self._ndim = len(image.shape)
        #: 1 and the offsets in bins from the detector's middle: the factors of ``q`` on the poses.
        offsets = np.indices(rays.bins.shape).reshape(self._ndim - 1, -1).T
        offsets = offsets - (np.array(rays.bins.shape) - 1) / 2
        self._basis = np.vstack([np.ones(len(offsets)), offsets.T]).astype(projections.dtype)
        #: The vectors that read a point's bins, and its depth, as (view, component, coordinate).
        duals = rays.duals / rays.bins.step[:, None]
        self._frames = np.concatenate([duals, rays.heading[:, None]], axis=1)

    def along(self, change: Vectors) -> NDArray:
        """Return the change of the projections for a change of the poses, to first order."""
        moves = _detector_points(change)
        if change.sources is not None:
            moves[:, 0] -= change.sources
            rigid = change.sources
        else:
            assert change.directions is not None
            turn = np.cross(_in_space(self._rays.heading), _in_space(change.directions))
            moves -= np.cross(turn[:, None], self._levers)[..., : self._ndim]
            rigid = turn if self._ndim == 3 else turn[:, 2:]
        dtype = self._projections.dtype
        coefficients = (self._frames @ moves.mT).astype(dtype)
        total = np.zeros((len(moves), self._basis.shape[1]), dtype)
        for component, field in enumerate(self._detector_fields):
            total += field * (coefficients[:, component] @ self._basis)
        if rigid.any():
            for factors, field in zip(rigid.T.astype(dtype), self._rigid_fields, strict=True):
                total += factors[:, None] * field
        return total.reshape(self._projections.shape)

    def gradient(self, weights: NDArray, with_beam: bool) -> Vectors:
        """Return the gradient of ``Σ weights * projections`` by the poses.

        Only `with_beam` does it have that by the sources, or by unit directions.
        """
        weights = weights.reshape(len(weights), -1)
        moments = np.stack([(weights * x) @ self._basis.T for x in self._detector_fields], axis=1)
        by_points = moments.mT.astype(float) @ self._frames[:, : moments.shape[1]]
        detector = by_points[:, 0], by_points[:, 1], by_points[:, 2] if self._ndim == 3 else None
        if not with_beam:
            return Vectors(*detector, None, None)
        rigid = np.stack([(weights * x).sum(axis=1, dtype=float) for x in self._rigid_fields], 1)
        if self._rays.source is not None:
            return Vectors(*detector, rigid - by_points[:, 0], None)
        torque = np.pad(rigid, ((0, 0), (3 - rigid.shape[1], 0)))
        torque -= np.cross(self._levers, _in_space(by_points)).sum(axis=1)
        by_directions = np.cross(torque, _in_space(self._rays.heading))
        return Vectors(*detector, None, by_directions[:, : self._ndim])

    @cached_property
    def _levers(self) -> NDArray:
        """The detector's middle, as seen from that of the image, and its steps."""
        rays = self._rays
        middle = (rays.middle - self._image.middle)[:, None]
        return _in_space(np.concatenate([middle, rays.axes * rays.bins.step[:, None]], axis=1))

    @cached_property
    def _detector_fields(self) -> list[NDArray]:
        """The components of ``∇_q p`` in the `_frames`."""
        projections, rays = self._projections, self._rays
        fields = [
            _along_detector(projections, axis).reshape(len(projections), -1)
            for axis in range(1, projections.ndim)
        ]
        if rays.source is None:
            return fields
        middle_ray = dot(self._frames, (rays.middle - rays.source)[:, None]).astype(fields[0].dtype)
        spread = sum(
            field * (middle_ray[:, axis, None] + self._basis[1 + axis])
            for axis, field in enumerate(fields)
        )
        return [*fields, -spread / middle_ray[:, -1:]]

    @cached_property
    def _rigid_fields(self) -> list[NDArray]:
        """The derivatives by a translation of a divergent beam, or by a turn of a parallel one."""
        from scipy.ndimage import correlate1d  # not needed at start-up

        image, x = self._image, self._x
        slopes = [
            correlate1d(x, DIFFERENCES / step, axis, mode="constant")
            for axis, step in enumerate(image.step)
        ]
        if self._rays.source is None:
            r = [
                (each - o).astype(x.dtype)
                for each, o in zip(image.mesh(), image.middle, strict=True)
            ]
            pairs = [(1, 2), (2, 0), (0, 1)] if self._ndim == 3 else [(0, 1)]
            slopes = [r[i] * slopes[j] - r[j] * slopes[i] for i, j in pairs]
        fields = [self._project(slope).reshape(len(self._projections), -1) for slope in slopes]
        return fields if self._rays.source is None else self._across_rays(fields)

    def _across_rays(self, fields: list[NDArray]) -> list[NDArray]:
        """Remove the component along each ray, which is 0 but for the error of the pixels.

        A source may move far toward the detector with little effect, which that error would hide.
        """
        rays = self._rays
        to_middle = (rays.middle - rays.source)[:, None]
        points = np.concatenate([to_middle, rays.axes * rays.bins.step[:, None]], axis=1)
        points = (points / np.abs(points).max()).astype(self._basis.dtype)
        along = [points[..., axis] @ self._basis for axis in range(self._ndim)]
        share = sum(map(np.multiply, fields, along)) / sum(map(np.square, along))
        return [field - share * ray for field, ray in zip(fields, along, strict=True)]


def _along_detector(projections: NDArray, axis: int) -> NDArray:
    """Return the derivative per bin. Next to the detector's ends it is of lower order."""
    from scipy.ndimage import correlate1d  # not needed at start-up

    if projections.shape[axis] < 2:
        return np.zeros_like(projections)
    slopes = correlate1d(projections, DIFFERENCES, axis, mode="nearest")
    lines, ends = np.moveaxis(projections, axis, 0), np.moveaxis(slopes, axis, 0)
    ends[:2] = np.gradient(lines[:3], axis=0)[:2]
    ends[-2:] = np.gradient(lines[-3:], axis=0)[-2:]
    return slopes


def _detector_points(poses: Vectors) -> NDArray:
    return np.stack(
        [each for each in (poses.centres, poses.u, poses.v) if each is not None], axis=1
    )


def _in_space(vectors: NDArray) -> NDArray:
    """Give vectors in the plane a third coordinate."""
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])
