"""Where pixels land on a line detector.

A view is three affine functions ``A, B, C`` of the pixel index, nine numbers. An arc adds
``t0``, ``k`` and the tangent of a quarter of its angle. The last three of its fifteen numbers
are the source, in homogeneous pixel indices. The position ``t``, in bins, and the
gain of a pixel are:

========  =========================================================  =========
parallel  ``t = C``                                                  ``1``
flat      ``t = C / B``                                              ``1 / B``
arc       ``t = t0 + k atan(C / (B + S))``, ``S = sqrt(B² - A C)``   ``1 / S``
========  =========================================================  =========

An arc that is centred on the source has ``A = -C``. Then ``S`` is the distance from the source, and
``t = t0 + k atan(C / B) / 2``. Within a frame, short series in ``C / B`` give both.

float32 cannot hold a position among thousands of bins to the accuracy we promise. So each
tile of the image gets a *frame*: the view, moved in float64 to the tile's centre and to a bin
near its shadow. The vector code then sees small numbers only.
"""

import math
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from ..compiling import inline
from ..simd.memory import item, store
from ..simd.shortcuts import fused, larger_size
from ..simd.vector import Vector, any_above, iota, splat, sqrt, where_above
from ..spec import ARC, FLAT, PARALLEL, Spec
from .footprint import PAD, Shadow, clamp

#: An affine function: the steps along both image axes and the value at the origin.
Form: TypeAlias = tuple[float, float, float]

#: The values of ``A, B, C`` at some pixels.
Values: TypeAlias = tuple[Vector, Vector, Vector]

#: Depths are scaled to be at most about 1. A pixel this near to the source is dropped.
NEAREST = 1e-12
#: Radians that the pixels of a frame may lie from its centre, as seen from a centred arc's source.
WIDEST_ANGLE = 0.1


class Frame(NamedTuple):
    """One view as seen from one tile."""

    a: Form
    b: Form
    c: Form
    start: float  #: ``t0`` of an arc
    scale: float  #: ``k`` of an arc
    origin: int  #: the padded bin that positions count from
    least: float  #: positions are clamped to ``[least, most]``
    most: float


@inline
def origin_near(position: float, bins: int) -> int:
    """Return the padded bin at `position`, or the nearer end of the detector."""
    return int(min(position, bins + PAD)) if position > 0.0 else 0


@inline
def _mix(u: float, x: Form, v: float, y: Form, w: float, z: Form) -> Form:
    return (
        u * x[0] + v * y[0] + w * z[0],
        u * x[1] + v * y[1] + w * z[1],
        u * x[2] + v * y[2] + w * z[2],
    )


@inline
def _moved(view: NDArray, at: int, i: float, j: float) -> Form:
    di, dj = view[at], view[at + 1]
    return di, dj, view[at + 2] + di * i + dj * j


@inline
def frame_at(spec: Spec, view: NDArray, bins: int, i: float, j: float) -> Frame:
    """Return a view for pixel coordinates that count from ``(i, j)``."""
    a, b, c = _moved(view, 0, i, j), _moved(view, 3, i, j), _moved(view, 6, i, j)
    start = scale = 0.0
    if spec.beam == PARALLEL:
        origin = origin_near(c[2], bins)
        c = c[0], c[1], c[2] - origin
    elif spec.beam == FLAT:
        origin = origin_near(c[2] / b[2], bins)
        c = c[0] - origin * b[0], c[1] - origin * b[1], c[2] - origin * b[2]
    else:
        # The tangent h of half the arc's angle solves A h² - 2 B h + C = 0. Turning that
        # quadratic form to the tile's own root, or to the arc's nearer end, makes h small.
        h = c[2] / (b[2] + math.sqrt(b[2] * b[2] - a[2] * c[2]))
        h = min(h, view[11]) if h > -view[11] else -view[11]
        cc = 1.0 / (1.0 + h * h)
        cs, ss = h * cc, h * h * cc
        a, b, c = (
            _mix(cc, a, 2.0 * cs, b, ss, c),
            _mix(-cs, a, cc - ss, b, cs, c),
            _mix(ss, a, -2.0 * cs, b, cc, c),
        )
        scale = view[10]
        start = view[9] + scale * math.atan(h)
        origin = origin_near(start, bins)
        start -= origin
    return Frame(a, b, c, start, scale, origin, float(-origin), float(bins + PAD - origin))


@inline
def transposed(frame: Frame) -> Frame:
    """Return the frame with the two image axes swapped."""
    a, b, c, start, scale, origin, least, most = frame
    a, b, c = (a[1], a[0], a[2]), (b[1], b[0], b[2]), (c[1], c[0], c[2])
    return Frame(a, b, c, start, scale, origin, least, most)


@inline
def _sheared(form: Form, slope: float) -> Form:
    return form[0] + slope * form[1], form[1], form[2]


@inline
def sheared(frame: Frame, slope: float) -> Frame:
    """Return the frame whose first axis also moves by `slope` along the second."""
    a, b, c, start, scale, origin, least, most = frame
    a, b, c = _sheared(a, slope), _sheared(b, slope), _sheared(c, slope)
    return Frame(a, b, c, start, scale, origin, least, most)


@inline
def with_c(frame: Frame, c: Form) -> Frame:
    """Return the frame with another ``C``."""
    a, b, _, start, scale, origin, least, most = frame
    return Frame(a, b, c, start, scale, origin, least, most)


@inline
def shifted(spec: Spec, frame: Frame, by: float) -> Frame:
    """Return the frame whose positions are less `by`, with the same limits."""
    a, b, c, start, scale, origin, least, most = frame
    if spec.beam != ARC:
        c = c[0] - by * b[0], c[1] - by * b[1], c[2] - by * b[2]
    return Frame(a, b, c, start - by, scale, origin, least, most)


@inline
def _spread(form: Form, rows: float, columns: float) -> float:
    return abs(form[0]) * rows + abs(form[1]) * columns


@inline
def longest_steps(spec: Spec, frame: Frame, rows: float, columns: float) -> tuple[float, float]:
    """Bound the bins from one pixel to the next along both axes, in a box around the centre.

    `rows` and `columns` are the box's half sides. The bounds are infinite if it nears the source.
    """
    a, b, c = frame.a, frame.b, frame.c
    if spec.beam == PARALLEL:
        return abs(c[0]), abs(c[1])
    depth, most = b[2] - _spread(b, rows, columns), abs(c[2]) + _spread(c, rows, columns)
    if spec.beam == FLAT:
        if not depth > NEAREST:
            return math.inf, math.inf
        gain = 1.0 / depth
        t = most * gain
        return (abs(c[0]) + t * abs(b[0])) * gain, (abs(c[1]) + t * abs(b[1])) * gain
    root = math.sqrt(depth * depth - most * (abs(a[2]) + _spread(a, rows, columns)))
    if not (depth > NEAREST and root > NEAREST):
        return math.inf, math.inf
    h, gain = most / (depth + root), 0.5 * frame.scale / root
    return (
        (abs(c[0]) + h * (2.0 * abs(b[0]) + h * abs(a[0]))) * gain,
        (abs(c[1]) + h * (2.0 * abs(b[1]) + h * abs(a[1]))) * gain,
    )


@inline
def atan(spec: Spec, x: Vector) -> Vector:
    """Return the arc tangent of each lane."""
    factor = 1.0
    if any_above(abs(x), 0.1):
        for _ in range(4):
            x = x / (1.0 + sqrt(1.0 + x * x))
        factor = 16.0
    square, series = x * x, splat(spec, 0.0)
    for n in range(7 if spec.double else 3, 0, -1):
        series = (1.0 / (2 * n + 1) - series) * square
    return (x - x * series) * factor


@inline
def ramps(frame: Frame, i: Vector, j: Vector) -> Values:
    """Return by how much ``A, B, C`` grow over `i` rows and `j` columns."""
    a, b, c = frame.a, frame.b, frame.c
    return j * a[1] + i * a[0], j * b[1] + i * b[0], j * c[1] + i * c[0]


@inline
def centre(frame: Frame) -> Values:
    """Return ``A, B, C`` at the frame's centre."""
    return frame.a[2], frame.b[2], frame.c[2]


@inline
def tabulate(spec: Spec, frame: Frame, table: Any, at: int, i: Vector, j: Vector) -> None:
    """Keep ``A, B, C`` of the pixels ``(i, j)`` in the fields `a`, `b` and `c` of a record."""
    a, b, c = ramps(frame, i, j)
    store(table.c, at, c + frame.c[2])
    if spec.beam != PARALLEL:
        store(table.b, at, b + frame.b[2])
    if spec.beam == ARC:
        store(table.a, at, a + frame.a[2])


@inline
def tabulated(table: Any, at: int) -> Values:
    """Return what `tabulate` kept of one pixel."""
    return item(table.a, at), item(table.b, at), item(table.c, at)


@inline
def inverse_of(depth: Vector, clear: bool) -> Vector:
    """Return ``1 / depth``, or 0 next to the source and behind it, unless known to be `clear`."""
    return 1.0 / depth if clear else where_above(depth, NEAREST, 1.0 / depth)


@inline
def cast(
    spec: Spec, frame: Frame, anchor: Values, ramp: Values, origin: Vector, clear: bool
) -> tuple[Shadow, Vector]:
    """Return the shadows, counted from `origin`, and the gains of the pixels around an `anchor`.

    A shadow is as wide as the larger of the steps to the next pixel along the two axes, so
    that the pixels of a row tile the detector. `clear` tells that the source is not near.
    """
    fa, fb, fc = frame.a, frame.b, frame.c
    if spec.beam == PARALLEL:
        width = splat(spec, max(abs(fc[0]), abs(fc[1])))
        return Shadow(ramp[2] - origin + anchor[2], width, 1.0 / width), splat(spec, 1.0)
    b, c = ramp[1] + anchor[1], ramp[2] + anchor[2]
    if spec.beam == FLAT:
        gain = inverse_of(b, clear)
        position, t = fused(c, gain, -origin), c * gain
        step = larger_size(fc[0] - t * fb[0], fc[1] - t * fb[1])
        width, density = step * gain, b / step
    elif spec.centred and clear:
        inverse, half = 1.0 / b, 0.5 * frame.scale
        x = c * inverse
        square = x * x
        position = ((square * (half / 5) - half / 3) * square + half) * x + (frame.start - origin)
        gain = (square * (3 / 8) - 0.5) * (square * inverse) + inverse
        step = larger_size(b * fc[0] - c * fb[0], b * fc[1] - c * fb[1]) * half
        width, density = step * (gain * gain), (b * b + c * c) / step
    else:
        root = sqrt(b * b - c * (ramp[0] + anchor[0]))  # NaN if the ray misses
        gain = inverse_of(root, clear)
        h = c / (b + root) if clear else clamp(c / (b + root), -1e9, 1e9)
        position = atan(spec, h) * frame.scale + frame.start - origin
        di, dj = (h * fa[0] - 2.0 * fb[0]) * h + fc[0], (h * fa[1] - 2.0 * fb[1]) * h + fc[1]
        step, stretch = larger_size(di, dj) * (0.5 * frame.scale), 1.0 + h * h
        width, density = step * gain / stretch, root * stretch / step
    if spec.inverting:
        gain *= gain
    return Shadow(position, width, density), gain


@inline
def steepness_factor(spec: Spec, frame: Frame, axis: int, first: float) -> Vector:
    """Return the steepness over ``B²`` for the rows (`axis` 0) or columns (1), from `first` on.

    On a flat detector, the step from a pixel to the next in its row, times ``B²``, is the same all
    along that row, and so it is for columns. A pixel takes the smaller of its two factors. On
    a centred arc, ``S²`` takes the place of ``B²``.
    """
    b, c = frame.b, frame.c
    along, across = (b[1], c[1]) if axis == 0 else (b[0], c[0])
    slope = across * b[axis] - along * c[axis]
    return (4.0 / frame.scale if spec.centred else 2.0) / abs(
        iota(spec) * slope + (across * b[2] - along * c[2] + slope * first)
    )


@inline
def signed_tail(
    spec: Spec, shadow: Shadow, anchor: Values, ramp: Values, knot: Vector, factor: Vector
) -> tuple[Vector, Vector]:
    """Return the signed tails at a `knot`, unclamped, and the steepness.

    The `shadow` counts from that knot. With the smaller `steepness_factor` of the pixels' rows and
    columns, all this takes no division.
    """
    b, c = ramp[1] + anchor[1], ramp[2] + anchor[2]
    if spec.centred:
        steepness = (b * b + c * c) * factor
        return shadow.centre * steepness, steepness
    return (c - knot * b) * (b * factor), b * (b * factor)
