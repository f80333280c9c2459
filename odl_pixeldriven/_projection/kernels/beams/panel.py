"""Where voxels land on a panel; `line_detector` with one more dimension.

A view is three affine functions ``B, U, V`` of the voxel index, twelve numbers. On a flat panel,
a voxel lands on ``(U / B, V / B)`` with the gain ``1 / B²``. Parallel beams have ``B = 1``.

For a cylinder, ``(U, B, V)`` is the ray from the source to the voxel. Its first two parts are in
radii, along the arc and outward at the arc's middle, and its third is in rows. Six more numbers
make an `Arc`. Cylinders have no frames to keep their numbers small, and so need float64.
"""

from typing import NamedTuple, TypeAlias

from numpy.typing import NDArray

from ..compiling import ZERO, inline
from ..simd.shortcuts import larger_size
from ..simd.vector import Vector, splat, sqrt
from ..spec import ARC, PARALLEL, Spec
from ..tiles import Pair
from .footprint import PAD, Shadow, clamp
from .line_detector import NEAREST, atan, inverse_of, origin_near

Form: TypeAlias = tuple[float, float, float, float]
Point: TypeAlias = tuple[float, float, float]


class Arc(NamedTuple):
    """A cylinder of radius 1 about the origin, whose middle is at ``(0, 1)``."""

    along: float  #: the source's position
    outward: float
    side: float  #: 1 where the rays leave the cylinder at the panel, -1 where they enter it
    column: float  #: of the arc's middle
    scale: float  #: columns per half radian
    row: float  #: level with the source


class Frame(NamedTuple):
    """One view, with voxels counted from some point and bins from some `origin`."""

    depth: Form
    u: Form
    v: Form
    arc: Arc
    origin: Pair


@inline
def _moved(form: Form, centre: Point) -> Form:
    di, dj, dk, start = form
    return di, dj, dk, start + di * centre[0] + dj * centre[1] + dk * centre[2]


@inline
def _less(x: Form, times: float, y: Form) -> Form:
    return x[0] - times * y[0], x[1] - times * y[1], x[2] - times * y[2], x[3] - times * y[3]


@inline
def read_view(spec: Spec, view: NDArray) -> Frame:
    """Return a row of the table as a frame."""
    depth = view[0], view[1], view[2], view[3]
    u, v = (view[4], view[5], view[6], view[7]), (view[8], view[9], view[10], view[11])
    arc = Arc(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    if spec.beam == ARC:
        arc = Arc(view[12], view[13], view[14], view[15], view[16], view[17])
    return Frame(depth, u, v, arc, (ZERO, ZERO))


@inline
def moved(spec: Spec, frame: Frame, centre: Point, by: Pair) -> Frame:
    """Return the frame that counts voxels from `centre`, and bins from `by` further on."""
    depth, u, v = _moved(frame.depth, centre), _moved(frame.u, centre), _moved(frame.v, centre)
    if spec.beam != ARC:
        u, v = _less(u, float(by[0]), depth), _less(v, float(by[1]), depth)
    return Frame(depth, u, v, frame.arc, (frame.origin[0] + by[0], frame.origin[1] + by[1]))


@inline
def frame_at(spec: Spec, view: NDArray, bins: Pair, centre: Point) -> Frame:
    """Return a view from `centre`, and from the padded bin nearest to its shadow."""
    frame = read_view(spec, view)
    depth, u, v = _moved(frame.depth, centre), _moved(frame.u, centre), _moved(frame.v, centre)
    by = origin_near(u[3] / depth[3], bins[0]), origin_near(v[3] / depth[3], bins[1])
    return moved(spec, frame, centre, by)


@inline
def limits(frame: Frame, bins: Pair, axis: int) -> tuple[float, float]:
    """Return the range to which positions along an axis are clamped."""
    return float(-frame.origin[axis]), float(bins[axis] + PAD - frame.origin[axis])


@inline
def _reach(form: Form, radii: Point) -> float:
    return abs(form[0]) * radii[0] + abs(form[1]) * radii[1] + abs(form[2]) * radii[2]


@inline
def _misses(form: Form, depth: Form, ends: tuple[float, float], radii: Point) -> bool:
    below, above = _less(form, ends[0], depth), _less(form, ends[1], depth)
    return below[3] + _reach(below, radii) < 0.0 or above[3] - _reach(above, radii) > 0.0


@inline
def sees(spec: Spec, frame: Frame, bins: Pair, radii: Point) -> bool:
    """Tell whether a box around the frame's centre may cast a shadow on the panel."""
    return spec.beam == ARC or not (
        _misses(frame.v, frame.depth, limits(frame, bins, 1), radii)
        or _misses(frame.u, frame.depth, limits(frame, bins, 0), radii)
    )


@inline
def _value(form: Form, i: Vector, j: Vector, k: Vector, level: bool) -> Vector:
    """Evaluate a form. If it is `level` along `k`, the compiler can lift it out of that loop."""
    in_plane = j * form[1] + (i * form[0] + form[3])
    return in_plane if level else k * form[2] + in_plane


@inline
def _longest(di: Vector, dj: Vector, dk: Vector) -> Vector:
    return larger_size(larger_size(di, dj), dk)


@inline
def step_at(spec: Spec, form: Form, depth: Form, t: Vector) -> Vector:
    """Return the width of the shadows at `t` on one axis of a flat panel, times their depth."""
    if spec.beam == PARALLEL:
        return splat(spec, max(abs(form[0]), abs(form[1]), abs(form[2])))
    along_z = splat(spec, form[2]) if spec.level else form[2] - t * depth[2]
    return _longest(form[0] - t * depth[0], form[1] - t * depth[1], along_z)


@inline
def _on_flat(
    spec: Spec, form: Form, depth: Form, value: Vector, b: Vector, inverse: Vector
) -> Shadow:
    step = step_at(spec, form, depth, value * inverse)
    return Shadow(value * inverse, step * inverse, b / step)


@inline
def _on_cylinder(
    spec: Spec, frame: Frame, p: Vector, q: Vector, z: Vector
) -> tuple[Shadow, Shadow, Vector]:
    """Cast along the rays ``(p, q, z)``, which meet the cylinder when stretched by `zoom`."""
    arc, dp, dq, dz = frame.arc, frame.u, frame.depth, frame.v
    a, b = p * p + q * q, p * arc.along + q * arc.outward
    root = sqrt(b * b - a * (arc.along * arc.along + arc.outward * arc.outward - 1.0))
    inverse = inverse_of(root, False)  # the root is NaN if the ray misses
    zoom = clamp((root * arc.side - b) / a, 0.0, 1.0 / NEAREST)
    sin, cos = zoom * p + arc.along, zoom * q + arc.outward
    column = atan(spec, clamp(sin / (1.0 + cos), -1e9, 1e9)) * arc.scale + arc.column
    turn = _longest(q * dp[0] - p * dq[0], q * dp[1] - p * dq[1], q * dp[2] - p * dq[2])
    width = turn * zoom * inverse * (0.5 * arc.scale)
    sin, cos = sin * z * inverse * arc.side, cos * z * inverse * arc.side
    height = zoom * _longest(
        dz[0] - sin * dp[0] - cos * dq[0],
        dz[1] - sin * dp[1] - cos * dq[1],
        dz[2] - sin * dp[2] - cos * dq[2],
    )
    u = Shadow(column - frame.origin[0], width, 1.0 / width)
    v = Shadow(zoom * z + (arc.row - frame.origin[1]), height, 1.0 / height)
    return u, v, zoom * inverse


@inline
def cast(
    spec: Spec, frame: Frame, i: Vector, j: Vector, k: Vector
) -> tuple[Shadow, Shadow, Vector]:
    """Return the voxels' shadows on both axes of the panel, and their gains."""
    b, u = _value(frame.depth, i, j, k, spec.level), _value(frame.u, i, j, k, spec.upright)
    v = _value(frame.v, i, j, k, False)
    if spec.beam == ARC:
        return _on_cylinder(spec, frame, u, b, v)
    if spec.beam == PARALLEL:
        b = splat(spec, 1.0)
    inverse = inverse_of(b, False)
    return (
        _on_flat(spec, frame.u, frame.depth, u, b, inverse),
        _on_flat(spec, frame.v, frame.depth, v, b, inverse),
        inverse if spec.inverting else inverse * inverse,
    )
