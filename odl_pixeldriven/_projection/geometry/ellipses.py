"""Areas and chords of ellipses, and quadrature of their projections."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .rays import Rays, cross, dot


class Shape(NamedTuple):
    """An ellipse as the set where ``(x - centre) @ squeeze`` lies in the unit disc."""

    value: float
    centre: NDArray
    squeeze: NDArray

    def covered(self, x: NDArray, y: NDArray, step: NDArray) -> NDArray:
        """Return the fraction of each pixel that lies inside."""
        (xu, xv), (yu, yv) = self.squeeze
        x, y = x[:, None] - self.centre[0], y - self.centre[1]
        u, v = x * xu + y * yu, x * xv + y * yv
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * step / 2 @ self.squeeze
        distance = np.sqrt(u * u + v * v)
        fractions = (distance < 1).astype(float)
        rim = np.abs(distance - 1) <= np.linalg.norm(corners, axis=1).max()
        starts = np.stack([u[rim], v[rim]], axis=-1)[:, None] + corners
        area = _wedge_areas(starts, np.roll(corners, -1, axis=0) - corners).sum(axis=1)
        fractions[rim] = np.clip(area / (step.prod() * np.linalg.det(self.squeeze)), 0, 1)
        return fractions

    def chords(self, points: NDArray, directions: NDArray) -> NDArray:
        """Return the lengths inside of the lines through `points`."""
        start = (points - self.centre) @ self.squeeze
        along = directions @ self.squeeze
        speed = dot(along, along)
        return 2 * np.sqrt(np.maximum(speed - cross(start, along) ** 2, 0)) / speed

    def tangent_points(self, view: Rays) -> NDArray:
        """Return the two points where the rays of one view touch the rim."""
        if view.source is None:
            along = view.heading[0] @ self.squeeze
            middle = np.zeros(2)
            side = along / np.linalg.norm(along)
        else:
            source = (view.source[0] - self.centre) @ self.squeeze
            middle = source / (source @ source)
            side = middle * np.sqrt(source @ source - 1)
        return self.centre + (middle + [[-1, 1], [1, -1]] * side[::-1]) @ np.linalg.inv(
            self.squeeze
        )


def _wedge_areas(start: NDArray, edge: NDArray) -> NDArray:
    """Return the signed area that the unit disc shares with each triangle of 0 and an edge."""
    length = dot(edge, edge)
    foot = -dot(start, edge)
    half = np.sqrt(np.maximum(length - cross(start, edge) ** 2, 0))
    enter, leave = (
        start + np.clip((foot + s * half) / length, 0, 1)[..., None] * edge for s in (-1, 1)
    )
    sectors = sum(
        np.arctan2(cross(a, b - a), dot(a, b)) for a, b in ((start, enter), (leave, start + edge))
    )
    return (sectors + cross(enter, leave - enter)) / 2


def integrals(shapes: list[Shape], rays: Rays, u: NDArray) -> NDArray:
    """Return the line integrals along the rays to the detector parameters `u`."""
    points = rays.points(u)
    directions = rays.directions(u)
    return np.sum([shape.value * shape.chords(points, directions) for shape in shapes], axis=0)


def samples(shapes: list[Shape], rays: Rays) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Yield for each view the bin, quadrature weights and line integrals of each smooth piece.

    Pieces end at the bins' edges and where a ray touches an ellipse. Substituting a cosine
    takes the square root out of those ends, so that Gauss's rule converges fast.
    """
    nodes, weights = np.polynomial.legendre.leggauss(16)
    nodes, weights = np.sin(np.pi / 2 * nodes), weights * np.pi / 2 * np.cos(np.pi / 2 * nodes)
    edges = rays.bins.first + rays.bins.step * (np.arange(rays.bins.shape[0] + 1) - 0.5)
    for q in range(len(rays.origin)):
        view = rays.take(slice(q, q + 1))
        with np.errstate(all="ignore"):  # a source inside an ellipse has no tangents
            kinks = view.parameters(np.concatenate([s.tangent_points(view) for s in shapes])[None])
        cuts = np.union1d(edges, kinks[(edges[0] < kinks) & (kinks < edges[-1])])
        half = np.diff(cuts)[:, None] / 2
        u = cuts[:-1, None] + half * (1 + nodes)
        values = integrals(shapes, view, u.reshape(1, -1)).reshape(u.shape)
        yield np.searchsorted(edges, cuts[:-1], side="right") - 1, half * weights, values
