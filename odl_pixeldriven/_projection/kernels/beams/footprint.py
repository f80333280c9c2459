"""How a pixel's mass is shared among neighbouring bins, for every pixel model and profile.

Positions are in bins, shifted so that the knots of the profile, a B-spline, are the whole numbers.
The *cell* ``[c, c + 1)`` then feeds bins ``c`` to ``c + degree``, through one polynomial piece
each. A pixel's `Shadow` is an interval, of no width under the point model.

A model is given by its `tail`: the fraction of a pixel that goes to some bin and all after it.
A bin's share is the difference of two tails. Tails never grow from one bin to the next, even by
rounding, so no share is negative.

The hottest loops take the box's tails as *signed tails*, ``2 tail - 1``, which need one clamp, not
two. With the *steepness* ``2 / width``, that is ``signed_unit((centre - knot) * steepness)``.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..compiling import inline
from ..simd.shortcuts import at_most, pinned, smaller_size, unit
from ..simd.vector import Vector, any_above, difference, floor, splat
from ..spec import Spec

#: Something for each of four bins in a row.
Quad: TypeAlias = tuple[Vector, Vector, Vector, Vector]
Ends: TypeAlias = tuple[float, float]

#: Bins of zeros at both ends of a detector axis. Cells are clamped to ``[0, bins + PAD]``.
#: A quad that starts at either limit lies in the padding, whatever its weights.
PAD = 4
#: Stands in for the density of a shadow without a width.
DENSEST = 1e30


class Shadow(NamedTuple):
    """Where a vector of pixels lands on one detector axis."""

    centre: Vector
    width: Vector
    density: Vector  #: one over the width


@inline
def clamp(x: Vector, least: Vector, most: Vector) -> Vector:
    """Limit `x` to a range; NaN becomes `least`."""
    return min(max(x, least), most)


@inline
def low_end(spec: Spec, shadow: Shadow) -> Vector:
    """Return where a shadow starts under the spec's pixel model."""
    return shadow.centre - shadow.width * 0.5 if spec.area else shadow.centre


@inline
def high_end(spec: Spec, shadow: Shadow) -> Vector:
    """Return where it ends."""
    return shadow.centre + shadow.width * 0.5 if spec.area else shadow.centre


@inline
def counted_from(shadow: Shadow, origin: Vector) -> Shadow:
    """Return a shadow as seen from the bin `origin`."""
    return Shadow(shadow.centre - origin, shadow.width, shadow.density)


@inline
def _beyond(shadow: Shadow, knot: float) -> Vector:
    """Return the fraction of an interval past a knot."""
    return unit((shadow.centre * shadow.density + 0.5) - knot * shadow.density)


@inline
def _rounding(shadow: Shadow, knot: float) -> Vector:
    """Return what an interval's mean overshoot of a knot has over its centre's."""
    across = shadow.width * 0.5 - smaller_size(shadow.centre - knot, shadow.width * 0.5)
    return across * (across * min(shadow.density * 0.5, DENSEST))


@inline
def _in_cell(spec: Spec, shadow: Shadow, cell: float, ends: Ends) -> tuple[Vector, Vector, Vector]:
    """Return an interval's fraction from `cell` on, and what the cell gives its outer two bins."""
    one, zero = splat(spec, 1.0), splat(spec, 0.0)
    if not ends[0] <= cell < ends[1]:
        return one if cell < ends[0] else zero, zero, zero
    start = _beyond(shadow, cell) if cell > ends[0] else one
    half = (start - _beyond(shadow, cell + 1.0) if cell + 1.0 < ends[1] else start) * 0.5
    low, high = unit(low_end(spec, shadow) - cell), unit(high_end(spec, shadow) - cell)
    square = (low * (low + high) + high * high) * (1 / 3)
    return start, half * max(square + (1.0 - (low + high)), 0.0), half * square


@inline
def tail_within(spec: Spec, shadow: Shadow, n: float, ends: Ends) -> Vector:
    """Return the `tail` of a shadow that lies between two knots, which spares the others."""
    knot = float(n - spec.degree)  # the first cell that feeds bin n
    x = shadow.centre - knot
    if spec.degree == 0:
        return _beyond(shadow, knot)
    if not spec.area and spec.degree == 1:
        return unit(x)
    if not spec.area:
        into = unit(x) if knot >= ends[0] else splat(spec, 1.0)
        if knot + 1.0 >= ends[1]:
            return into * into * 0.5
        short = pinned(spec, 1.0) - unit(shadow.centre - (knot + 1.0))
        return (into * into + (pinned(spec, 1.0) - short * short)) * 0.5
    if spec.degree == 1:
        result = unit(x) + _rounding(shadow, knot) if knot > ends[0] else unit(x)
        return result - _rounding(shadow, knot + 1.0) if knot + 1.0 < ends[1] else result
    later, held_back, _ = _in_cell(spec, shadow, knot + 1.0, ends)
    return min(later - held_back + _in_cell(spec, shadow, knot, ends)[2], 1.0)


@inline
def tail(spec: Spec, shadow: Shadow, n: float) -> Vector:
    """Return the fraction of a pixel that goes to the bins from `n` on."""
    return tail_within(spec, shadow, n, (-np.inf, np.inf))


@inline
def next_tail(spec: Spec, shadow: Shadow, n: float, inside: bool) -> Vector:
    """Return the tail of a bin after 0. It is quicker if all lies `inside` the spec's taps."""
    if spec.degree == 1 and not spec.area:
        x = shadow.centre if inside else max(shadow.centre, 0.0)
        upto = x if inside and n == spec.taps - 1.0 else at_most(x, pinned(spec, n))
        return upto if n == 1.0 else upto - at_most(x, pinned(spec, n - 1.0))
    if inside:
        return tail_within(spec, shadow, n, (0.0, float(spec.taps - spec.degree)))
    return tail(spec, shadow, n)


@inline
def lead_for(spec: Spec, taps: int) -> float:
    """Return how far before its centre to look for the first cell of a shadow with such `taps`."""
    return 0.5 * (taps - spec.degree - 1)


@inline
def own_tail(spec: Spec, shadow: Shadow, start: float, taps: int, n: int) -> Vector:
    """Return a `tail` for ``0 < n < taps``, with bins that count from a lane's own first cell.

    In place of its centre, the shadow holds `start` plus the fraction that was left over when
    that cell was found by `lead_for`.
    """
    if spec.area:
        first = start - lead_for(spec, taps)
        return tail_within(spec, shadow, n + first, (first, first + (taps - spec.degree)))
    x = shadow.centre - pinned(spec, start)
    if spec.degree == 1:
        return x
    return 1.0 - (1.0 - x) * (1.0 - x) * 0.5 if n == 1 else x * x * 0.5


@inline
def share(spec: Spec, offset: Vector, width: Vector, density: Vector) -> Vector:
    """Return what a bin gets of a pixel whose centre lands `offset` bins from its own."""
    if spec.degree == 0:
        overlap = (density * 0.5 + 0.5) - abs(offset) * density
        return clamp(overlap, 0.0, min(density, 1.0))
    if spec.degree == 1 and not spec.area:
        return pinned(spec, 1.0) - smaller_size(offset, pinned(spec, 1.0))
    shadow = Shadow(0.5 * (1 - spec.degree) - abs(offset), width, density)
    return max(difference(tail(spec, shadow, 0.0), tail(spec, shadow, 1.0)), 0.0)


@inline
def taps_for(spec: Spec, width: float) -> float:
    """Return the most bins that a shadow of some width feeds. It may be infinite."""
    return spec.degree + 1.0 + (np.ceil(width - 1e-13) if spec.area else 0.0)


@inline
def first_cell(low: Vector, least: float, most: float) -> Vector:
    """Return the cell of `low`, held to a padded detector."""
    return floor(clamp(low, least, most))


@inline
def reaches(spec: Spec, high: Vector, most: float, last: Vector) -> bool:
    """Tell whether shadows that end at `high` feed any bin after `last` and before `most`."""
    return any_above(min(high + (spec.degree - 1.0), most), last)
