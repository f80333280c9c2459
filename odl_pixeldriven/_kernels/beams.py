"""Where pixels land on a line detector.

A view is three affine functions ``A, B, C`` of the pixel index, nine numbers. An arc adds
``t0``, ``k`` and the tangent of a quarter of its angle. The position ``t``, in bins, and the
gain of a pixel are:

========  =========================================================  =========
parallel  ``t = C``                                                  ``1``
flat      ``t = C / B``                                              ``1 / B``
arc       ``t = t0 + k atan(C / (B + S))``, ``S = sqrt(B² - A C)``   ``1 / S``
========  =========================================================  =========

float32 cannot hold a position among thousands of bins to the accuracy we promise. So each
tile of the image gets a *frame*: the view, moved in float64 to the tile's centre and to a bin
near its shadow. The vector code then sees small numbers only.
"""

import math
from typing import NamedTuple, TypeAlias

from numpy.typing import NDArray

from .compiler import inline
from .footprint import PAD, Shadow, clamp, shadow_at
from .lanes import Vector, any_above, splat, sqrt, where_above
from .spec import ARC, FLAT, PARALLEL, Spec

#: An affine function: the steps along both image axes and the value at the origin.
Form: TypeAlias = tuple[float, float, float]

#: Depths are scaled to be at most about 1. A pixel this near to the source is dropped.
NEAREST = 1e-12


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
def _moved(views: NDArray, q: int, at: int, i: float, j: float) -> Form:
    di, dj = views[q, at], views[q, at + 1]
    return di, dj, views[q, at + 2] + di * i + dj * j


@inline
def frame_at(spec: Spec, views: NDArray, q: int, bins: int, i: float, j: float) -> Frame:
    """Return view `q` for pixel coordinates that count from ``(i, j)``."""
    a, b, c = _moved(views, q, 0, i, j), _moved(views, q, 3, i, j), _moved(views, q, 6, i, j)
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
        h = min(h, views[q, 11]) if h > -views[q, 11] else -views[q, 11]
        cc = 1.0 / (1.0 + h * h)
        cs, ss = h * cc, h * h * cc
        a, b, c = (
            _mix(cc, a, 2.0 * cs, b, ss, c),
            _mix(-cs, a, cc - ss, b, cs, c),
            _mix(ss, a, -2.0 * cs, b, cc, c),
        )
        scale = views[q, 10]
        start = views[q, 9] + scale * math.atan(h)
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
def steps(spec: Spec, frame: Frame) -> tuple[float, float]:
    """Estimate the bins from one pixel to the next along both axes, at the tile's centre."""
    factor = 1.0
    if spec.beam != PARALLEL:
        factor = (0.5 * frame.scale if spec.beam == ARC else 1.0) / frame.b[2]
    return abs(frame.c[0] * factor), abs(frame.c[1] * factor)


@inline
def _atan(spec: Spec, x: Vector) -> Vector:
    factor = 1.0
    if any_above(abs(x), 0.1):  # only next to the source, or on a coarse grid
        for _ in range(4):
            x = x / (1.0 + sqrt(1.0 + x * x))
        factor = 16.0
    square, series = x * x, splat(spec, 0.0)
    for n in range(7 if spec.double else 3, 0, -1):
        series = (1.0 / (2 * n + 1) - series) * square
    return (x - x * series) * factor


@inline
def cast(spec: Spec, frame: Frame, i: Vector, j: Vector) -> tuple[Shadow, Vector]:
    """Return the shadows and gains of the pixels ``(i, j)``.

    A shadow is as wide as the larger of the steps to the next pixel along the two axes, so
    that the pixels of a row tile the detector.
    """
    fa, fb, fc = frame.a, frame.b, frame.c
    b, c = i * fb[0] + (j * fb[1] + fb[2]), i * fc[0] + (j * fc[1] + fc[2])
    if spec.beam == PARALLEL:
        position, gain = c, splat(spec, 1.0)
        width = splat(spec, max(abs(fc[0]), abs(fc[1])))
    elif spec.beam == FLAT:
        gain = where_above(b, NEAREST, 1.0 / b)
        position = c * gain
        width = max(abs(fc[0] - position * fb[0]), abs(fc[1] - position * fb[1])) * gain
    else:
        root = sqrt(b * b - c * (i * fa[0] + (j * fa[1] + fa[2])))  # NaN if the ray misses
        gain = where_above(root, NEAREST, 1.0 / root)
        h = clamp(c / (b + root), -1e9, 1e9)
        position = _atan(spec, h) * frame.scale + frame.start
        di, dj = (h * fa[0] - 2.0 * fb[0]) * h + fc[0], (h * fa[1] - 2.0 * fb[1]) * h + fc[1]
        width = max(abs(di), abs(dj)) * gain * (0.5 * frame.scale) / (1.0 + h * h)
    if spec.squared:
        gain *= gain
    return shadow_at(spec, position, width), gain
