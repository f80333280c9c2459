"""A scan as filtered backprojection needs it: one rigid view that turns about an axis."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays, cross, dot
from .._geometry.table import typical_depth
from .._operators.engine import Engine
from .redundancy import REMEDY, ray_weights

#: The widest angle from the middle of a curved detector that a flat one can stand in for.
WIDEST_ARC = np.deg2rad(75)


@dataclass(frozen=True)
class Scan:
    """The steps before the filter, and the flat detector on which it works."""

    rays: Rays  #: of that detector, which is wide enough for the filter's tails
    weights: list[NDArray]  #: factors on the measured sinogram
    first: int  #: where the measured bins start on that detector
    resampling: Any  #: a sparse matrix from curved to flat bins, or None
    factor: float  #: after the filter, for kernels that weigh by the squared inverse depth


def scan_of(engine: Engine, angles: NDArray, *, extend: bool) -> Scan:
    """Describe a scan, or refuse one that has no filtered backprojection."""
    rays, geometry = engine.rays, engine.setup.geometry
    axis = _check_rigid(engine, angles)
    view = rays.take(slice(1))
    corners = engine.image.corners() - geometry.translation
    reach = float(np.linalg.norm(corners - np.outer(corners @ axis, axis), axis=1).max())
    line = _in_plane(view, geometry.translation, axis)
    u = rays.bins.centres(0)[None]
    directions = line.directions(u)[0]
    if line.source is None:
        offsets = cross(directions, line.points(u)[0])
        weights = [ray_weights(angles, offsets, fan=False, reach=reach)]
    else:
        radius = float(np.linalg.norm(line.source))
        offsets = np.arctan2(cross(-line.source, directions), dot(-line.source, directions))
        weights = [ray_weights(angles, offsets, fan=True, reach=np.arcsin(min(reach / radius, 1)))]
        weights.append(radius * np.cos(offsets)[None])
    if geometry.ndim == 3:
        weights = [w[..., None] for w in weights]
        if view.source is not None:
            flat = np.linalg.norm(line.points(u)[0] - line.source, axis=1)[:, None]
            height = (view.origin - view.source)[0] @ view.axes[0, 1] + rays.bins.centres(1)
            weights.append((flat / np.hypot(flat, height))[None])
    resampling = None
    if rays.curvature is not None:
        rays, resampling = _flattened(rays)
        line = _in_plane(rays.take(slice(1)), geometry.translation, axis)
    before, after = _margins(line, reach) if extend else (0, 0)
    bins, shift = rays.bins, np.eye(len(rays.bins.shape))[0]
    shape = (before + bins.shape[0] + after, *bins.shape[1:])
    rays = replace(rays, bins=Grid(bins.first - before * bins.step * shift, bins.step, shape))
    factor = 1 / float(bins.step[0])
    if rays.source is not None:
        factor *= (
            abs(float((rays.origin - rays.source)[0] @ rays.normal[0]))
            / typical_depth(engine.image, rays) ** 2
        )
    return Scan(rays, weights, before, resampling, factor)


def _check_rigid(engine: Engine, angles: NDArray) -> NDArray:
    """Return the rotation axis, zeros in 2D, if source and detector turn about it as one."""
    rays, geometry = engine.rays, engine.setup.geometry
    if geometry.motion_partition.ndim > 1:
        raise ValueError(f"`ray_trafo` has Euler angles, not one rotation axis; {REMEDY}")
    if getattr(geometry, "pitch", 0):
        raise ValueError(f"`ray_trafo` is a helical scan, which FDK does not cover; {REMEDY}")
    turns = geometry.rotation_matrix(angles)
    for points in (rays.origin,) if rays.source is None else (rays.origin, rays.source):
        at_rest = np.einsum("qji,qj->qi", turns, points - geometry.translation)
        if np.ptp(at_rest, axis=0).max() > 1e-6 * engine.image.step.min():
            raise ValueError(f"`ray_trafo`'s shift functions change from view to view; {REMEDY}")
    if getattr(geometry, "src_radius", 1) == 0:
        raise ValueError(f"`ray_trafo`'s source sits on the rotation axis; {REMEDY}")
    if geometry.ndim == 2:
        return np.zeros(2)
    if np.abs(np.abs(rays.axes[0] @ geometry.axis) - [0, 1]).max() > 1e-9:
        raise ValueError(
            "`ray_trafo`'s detector must have its first axis across the rotation axis and its "
            f"second along it; change `det_axes_init` and transpose the data, or {REMEDY}"
        )
    return geometry.axis


def _in_plane(view: Rays, centre: NDArray, axis: NDArray) -> Rays:
    """Return one view in 2D, seen from above, with the rotation axis at 0."""
    basis = np.eye(2)
    if len(axis) == 3:
        basis = np.stack([view.axes[0, 0], np.cross(axis, view.axes[0, 0])], axis=1)
    source = None if view.source is None else (view.source - centre) @ basis
    bins = Grid(view.bins.first[:1], view.bins.step[:1], view.bins.shape[:1])
    return Rays(
        (view.origin - centre) @ basis, view.axes[:, :1] @ basis, bins, source, None, view.curvature
    )


def _margins(line: Rays, reach: float) -> tuple[int, int]:
    """Return the bins to add at both ends to take in the image's shadow, within reason."""
    if line.source is not None:
        reach = min(reach, 0.9 * float(np.linalg.norm(line.source)))
    turn = np.linspace(0, 2 * np.pi, 360)
    shadow = line.parameters(reach * np.stack([np.cos(turn), np.sin(turn)], axis=-1)[None])
    index, count = (shadow - line.bins.first) / line.bins.step, line.bins.shape[0]
    before, after = np.clip([2 - index.min(), index.max() + 3 - count], 0, 2 * count).astype(int)
    return int(before), int(after)


def _flattened(arc: Rays) -> tuple[Rays, Any]:
    """Return a flat detector across the middle ray of an arc, and cubic interpolation onto it."""
    from scipy.sparse import csr_array  # not needed at start-up

    assert arc.source is not None
    middle, view, count = arc.bins.middle[None], arc.take(slice(1)), arc.bins.shape[0]
    along, u = arc.directions(middle), arc.bins.centres(0)[None]
    if dot(view.directions(u), along[:1]).min() < np.cos(WIDEST_ARC):
        raise ValueError(
            f"`ray_trafo`'s fan is wider than {2 * np.rad2deg(WIDEST_ARC):g}°; {REMEDY}"
        )
    flat = Rays(
        arc.points(middle)[:, 0], along[..., ::-1] * [1, -1], arc.bins, arc.source, arc.field
    )
    places = flat.take(slice(1)).parameters(view.points(u))[0]
    step = np.abs(np.diff(places)).min()
    bins = Grid(np.array([places.min()]), np.array([step]), (int(np.ptp(places) / step) + 1,))
    flat = replace(flat, bins=bins)
    index = (
        view.parameters(flat.take(slice(1)).points(bins.centres(0)[None]))[0] - u[0, 0]
    ) / arc.bins.step
    nodes = np.arange(-1, 3)
    x = (index - np.floor(index))[:, None]
    values = np.stack(
        [
            np.prod((x - np.delete(nodes, n)) / (nodes[n] - np.delete(nodes, n)), axis=1)
            for n in range(4)
        ],
        axis=1,
    )
    columns = np.clip(np.floor(index).astype(int)[:, None] + nodes, 0, count - 1)
    rows = np.repeat(np.arange(len(index)), 4)
    return flat, csr_array((values.ravel(), (rows, columns.ravel())), shape=(len(index), count))
