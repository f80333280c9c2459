"""How a pixel's mass is shared among neighbouring bins, for every pixel model and profile.

Positions are in bins, shifted so that the profile's knots are the whole numbers. The *cell*
``[c, c + 1)`` then feeds bins ``c`` to ``c + degree``, through one polynomial piece each.
A pixel's `Shadow` is an interval, of no width under the point model.

Work is done on *quads*, four bins in a row. A profile is given by its *tails*: the fractions
of a pixel that go past the first, second and third bin of a quad. Tails never grow from one
to the next, even by rounding, so no share is negative.
"""

from typing import NamedTuple, TypeAlias

from .compiler import inline
from .lanes import Vector, difference, floor, splat, where_above
from .spec import Spec

Quad: TypeAlias = tuple[Vector, Vector, Vector, Vector]
Tails: TypeAlias = tuple[Vector, Vector, Vector]

#: Bins of zeros at both ends of a detector axis. Cells are clamped to ``[0, bins + PAD]``.
#: A quad that starts at either limit lies in the padding, whatever its weights.
PAD = 4


class Shadow(NamedTuple):
    """Where a vector of pixels lands on one detector axis."""

    low: Vector
    width: Vector
    density: Vector  #: ``1 / width``


@inline
def clamp(x: Vector, least: Vector, most: Vector) -> Vector:
    """Limit `x` to a range; NaN becomes `least`."""
    return min(max(x, least), most)


@inline
def shadow_at(spec: Spec, centre: Vector, width: Vector) -> Shadow:
    """Return the shadow that the spec's pixel model casts."""
    if not spec.area:
        return Shadow(centre, splat(spec, 0.0), splat(spec, 0.0))
    width = max(width, 1e-18)
    return Shadow(centre - width * 0.5, width, 1.0 / width)


@inline
def high_end(spec: Spec, shadow: Shadow) -> Vector:
    """Return where a shadow ends."""
    return shadow.low + shadow.width if spec.area else shadow.low


@inline
def confine(spec: Spec, shadow: Shadow, least: float, most: float) -> tuple[Shadow, Vector, Vector]:
    """Return a shadow, its first cell and its high end, held to a padded detector.

    A point is moved into the padding. An interval stays, to be cut up by `part_in`.
    """
    low, high = clamp(shadow.low, least, most), min(high_end(spec, shadow), most)
    return shadow if spec.area else Shadow(low, shadow.width, shadow.density), floor(low), high


@inline
def part_in(spec: Spec, shadow: Shadow, cell: Vector) -> tuple[Shadow, Vector]:
    """Return the part of a shadow in the spec's cells from `cell`, and its fraction of the whole.

    Walking `cell` from a shadow's low end to its high end deals with shadows of any width.
    """
    if not spec.area:
        return shadow, splat(spec, 1.0)
    before = shadow.low - cell
    inside = min(shadow.width + min(before, 0.0), spec.cells - max(before, 0.0))
    width = max(inside, 0.0)
    part = Shadow(clamp(shadow.low, cell, cell + spec.cells), width, 1.0 / max(width, 1e-18))
    return part, width * shadow.density


@inline
def _beyond(spec: Spec, shadow: Shadow, reach: Vector) -> Vector:
    """Return the fraction of a shadow past a knot that its end overshoots by `reach`."""
    if spec.area:
        return clamp(reach * shadow.density, 0.0, 1.0)
    return where_above(reach, 0.0, splat(spec, 1.0))


@inline
def _softened(shadow: Shadow, reach: Vector) -> Vector:
    """Return by how much a shadow's mean overshoot of a knot is less than its end's, `reach`."""
    inside = min(reach, shadow.width)
    return inside * (1.0 - inside * (shadow.density * 0.5))


@inline
def _box(spec: Spec, shadow: Shadow, high: Vector) -> Tails:
    zero = splat(spec, 0.0)
    return (
        _beyond(spec, shadow, high - 1.0),
        _beyond(spec, shadow, high - 2.0) if spec.cells > 2 else zero,
        _beyond(spec, shadow, high - 3.0) if spec.cells > 3 else zero,
    )


@inline
def _hat(spec: Spec, shadow: Shadow, low: Vector, high: Vector) -> Tails:
    zero = splat(spec, 0.0)
    if spec.cells == 1:
        return low, zero, zero
    if not spec.area:
        one = min(low, 1.0)
        two = min(low - one, 1.0)
        return one, two, low - one - two
    first, reach = min(low, 1.0), max(high - 2.0, 0.0)
    one = first + _softened(shadow, 1.0 - first)
    three = reach - _softened(shadow, reach) if spec.cells > 2 else zero
    # The tails of the hat add up to the shadow's centre.
    return one, clamp(low + shadow.width * 0.5 - one - three, three, one), three


@inline
def _end_pieces(spec: Spec, centre: Vector, width: Vector) -> tuple[Vector, Vector]:
    """Return the means of the quadratic spline's outer pieces over a part of [0, 1]."""
    spread = width * width * (1 / 24) if spec.area else splat(spec, 0.0)
    return (1.0 - centre) * (1.0 - centre) * 0.5 + spread, centre * centre * 0.5 + spread


@inline
def _quadratic(spec: Spec, shadow: Shadow, low: Vector, high: Vector) -> Tails:
    if spec.cells == 1:
        left, right = _end_pieces(spec, low, shadow.width)
        return 1.0 - left, right, splat(spec, 0.0)
    upper = _beyond(spec, shadow, high - 1.0)
    lower = 1.0 - upper
    a, b = _end_pieces(spec, low + lower * shadow.width * 0.5, lower * shadow.width)
    c, d = _end_pieces(spec, high - 1.0 - upper * shadow.width * 0.5, upper * shadow.width)
    one = 1.0 - lower * a
    return one, min(lower * b + upper * (1.0 - c), one), upper * d


@inline
def tails(spec: Spec, shadow: Shadow, cell: Vector) -> Tails:
    """Return the tails of a shadow that lies within the spec's cells from `cell`.

    `cells` is a compile-time constant, at most ``4 - degree``.
    """
    low = shadow.low - cell
    high = low + shadow.width if spec.area else low
    if spec.degree == 0:
        return _box(spec, shadow, high)
    if spec.degree == 1:
        return _hat(spec, shadow, low, high)
    return _quadratic(spec, shadow, low, high)


@inline
def untail(total: Vector, past: Tails) -> Quad:
    """Return what each bin of a quad gets of `total`, given what goes past each."""
    one, two, three = past
    return difference(total, one), difference(one, two), difference(two, three), three


@inline
def shares(spec: Spec, shadow: Shadow, cell: Vector) -> Quad:
    """Return what the four bins from `cell` get of a shadow within the spec's cells."""
    return untail(splat(spec, 1.0), tails(spec, shadow, cell))


@inline
def weighted_sum(spec: Spec, weights: Quad, values: Quad) -> Vector:
    """Return the sum of weights times values over the spec's taps."""
    if spec.taps == 2:
        return values[0] + weights[1] * (values[1] - values[0])
    total = weights[0] * values[0] + weights[1] * values[1] + weights[2] * values[2]
    return total + weights[3] * values[3] if spec.taps > 3 else total
