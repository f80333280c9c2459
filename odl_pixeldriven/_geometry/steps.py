"""How many bins lie between neighbouring pixels. It decides the kernel, and the pixel model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .grid import Grid
from .rays import Rays, dot

#: In 2D the steps only tune the kernels, so a sample of the views is enough.
SAMPLED_VIEWS = 512


@dataclass(frozen=True)
class Steps:
    """Bins per pixel, over all views. Each is infinite where the image reaches the source."""

    typical: NDArray  #: per detector axis: the longest step in the image's middle
    longest: NDArray  #: per detector axis and image axis: anywhere that the detector sees
    shortest: float  #: along the last axes of both
    sideways: float  #: on the detector's last axis, the other steps over that along the last axis
    distance: float  #: pixels from the source to the image's middle, at least


def steps_of(image: Grid, rays: Rays) -> Steps:
    """Measure the steps at the image's middle and corners, and at its point nearest the source."""
    if len(image.shape) == 2 and len(rays.origin) > SAMPLED_VIEWS:
        rays = rays.take(np.linspace(0, len(rays.origin) - 1, SAMPLED_VIEWS).astype(int))
    corners, distance = image.corners(), np.inf
    with np.errstate(all="ignore"):
        if rays.source is None:
            steps = (rays.duals * image.step / rays.bins.step[:, None])[:, None]
        else:
            fixed = np.tile(np.vstack([image.middle, corners]), (len(rays.source), 1, 1))
            nearest = np.clip(rays.source, corners[0], corners[-1])[:, None]
            steps = _divergent(image, rays, np.concatenate([fixed, nearest], axis=1))
            distance = np.linalg.norm((rays.source - image.middle) / image.step, axis=1).min()
        steps = np.nan_to_num(np.abs(steps), nan=np.inf, posinf=np.inf)
        sideways = np.max(steps[..., -1, :-1] / steps[..., -1, -1:])
    # On an arc the direction of a step changes between the points that were measured.
    sideways *= 1 if rays.curvature is None else 1.5
    typical, shortest = steps[:, 0].max(axis=(0, 2)), steps[..., -1, -1].min()
    return Steps(typical, steps.max(axis=(0, 1)), float(shortest), float(sideways), float(distance))


def _divergent(image: Grid, rays: Rays, points: NDArray) -> NDArray:
    """Return the steps at `points`, as (view, point, detector axis, image axis)."""
    assert rays.source is not None
    found, zoom = rays.hits(points)
    zoom = np.where(zoom > 0, zoom, np.inf)[..., None, None]
    if rays.curvature is None:
        duals, normal = rays.duals[:, None], rays.normal[:, None]
    else:
        tangent, normal = rays.arc_axes(found[..., 0])
        upward = [rays.axes[:, None, 1] + 0 * tangent] if len(image.shape) == 3 else []
        duals = np.stack([tangent / rays.curvature, *upward], axis=2)
    along = (points - rays.source[:, None]) * zoom[..., 0]
    # A point far off the detector counts as one whose shadow just touches it.
    margin = 2 * rays.bins.step + 0.5 * np.abs(zoom * duals * image.step).max(axis=-1)
    ends = rays.bins.corners()
    beyond = found - np.clip(found, ends[0] - margin, ends[-1] + margin)
    if rays.curvature is not None:
        beyond[..., 0] = 0
    slope = (dot(duals, along[..., None, :]) - beyond) / dot(normal, along)[..., None]
    per_length = zoom * (duals - slope[..., None] * normal[..., None, :])
    return per_length * image.step / rays.bins.step[:, None]
