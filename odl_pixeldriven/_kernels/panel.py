"""Where voxels land on a flat panel; `beams` with one more dimension.

A view is three affine functions ``B, U, V`` of the voxel index, twelve numbers. A voxel lands
on ``(U / B, V / B)`` with the gain ``1 / B²``. Parallel beams have ``B = 1``.
"""

from typing import NamedTuple, TypeAlias

from numpy.typing import NDArray

from .beams import NEAREST, origin_near
from .compiler import inline
from .footprint import PAD, Shadow, shadow_at
from .lanes import Vector, splat, where_above
from .spec import PARALLEL, Spec

Form: TypeAlias = tuple[float, float, float, float]
Point: TypeAlias = tuple[float, float, float]


class Axis(NamedTuple):
    """One axis of the panel as seen from one tile."""

    form: Form
    origin: int
    least: float
    most: float


class Frame(NamedTuple):
    """One view as seen from one tile."""

    depth: Form
    u: Axis
    v: Axis


@inline
def _moved(views: NDArray, q: int, at: int, centre: Point) -> Form:
    di, dj, dk = views[q, at], views[q, at + 1], views[q, at + 2]
    return di, dj, dk, views[q, at + 3] + di * centre[0] + dj * centre[1] + dk * centre[2]


@inline
def _less(x: Form, times: float, y: Form) -> Form:
    return x[0] - times * y[0], x[1] - times * y[1], x[2] - times * y[2], x[3] - times * y[3]


@inline
def _axis(form: Form, depth: Form, bins: int) -> Axis:
    origin = origin_near(form[3] / depth[3], bins)
    return Axis(
        _less(form, float(origin), depth), origin, float(-origin), float(bins + PAD - origin)
    )


@inline
def frame_at(views: NDArray, q: int, bins: tuple[int, int], centre: Point) -> Frame:
    """Return view `q` for voxel coordinates that count from `centre`."""
    depth = _moved(views, q, 0, centre)
    u, v = _moved(views, q, 4, centre), _moved(views, q, 8, centre)
    return Frame(depth, _axis(u, depth, bins[0]), _axis(v, depth, bins[1]))


@inline
def _reach(form: Form, radii: Point) -> float:
    return abs(form[0]) * radii[0] + abs(form[1]) * radii[1] + abs(form[2]) * radii[2]


@inline
def _misses(axis: Axis, depth: Form, radii: Point) -> bool:
    below, above = _less(axis.form, axis.least, depth), _less(axis.form, axis.most, depth)
    return below[3] + _reach(below, radii) < 0.0 or above[3] - _reach(above, radii) > 0.0


@inline
def sees(frame: Frame, radii: Point) -> bool:
    """Tell whether a box around the frame's centre can cast a shadow on the panel."""
    return not (_misses(frame.v, frame.depth, radii) or _misses(frame.u, frame.depth, radii))


@inline
def _value(form: Form, i: Vector, j: Vector, k: Vector, level: bool) -> Vector:
    """Evaluate a form. If it is `level` along `k`, the compiler can lift it out of that loop."""
    in_plane = j * form[1] + (i * form[0] + form[3])
    return in_plane if level else k * form[2] + in_plane


@inline
def _shadow(spec: Spec, form: Form, depth: Form, value: Vector, inverse: Vector) -> Shadow:
    position = value * inverse
    di, dj = abs(form[0] - position * depth[0]), abs(form[1] - position * depth[1])
    width = max(max(di, dj), abs(form[2] - position * depth[2])) * inverse
    return shadow_at(spec, position, width)


@inline
def cast(
    spec: Spec, frame: Frame, i: Vector, j: Vector, k: Vector
) -> tuple[Shadow, Shadow, Vector]:
    """Return the voxels' shadows on both axes of the panel, and their gains."""
    inverse = splat(spec, 1.0)
    if spec.beam != PARALLEL:
        depth = _value(frame.depth, i, j, k, spec.upright)
        inverse = where_above(depth, NEAREST, 1.0 / depth)
    u = _shadow(
        spec, frame.u.form, frame.depth, _value(frame.u.form, i, j, k, spec.upright), inverse
    )
    v = _shadow(spec, frame.v.form, frame.depth, _value(frame.v.form, i, j, k, False), inverse)
    return u, v, inverse * inverse
