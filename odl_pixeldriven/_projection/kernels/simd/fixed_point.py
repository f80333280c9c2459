"""Evenly spaced positions, split into cells and fractions in few instructions.

In float32 kernels they are fixed-point numbers. With 23 bits after the point, one shift gives a
lane's cell, one logic instruction gives one plus its fraction as a float, and sums are exact.
Lanes must stay below 256.
float64 kernels need more bits than a lane has, and keep plain floats.
"""

from typing import Any, TypeAlias

import numpy as np

from ..compiling import inline
from ..spec import Spec
from .shortcuts import one_plus_fraction
from .vector import Vector, floor, whole

#: One position: an int64 with `FINE` bits after the point, or a float.
Place: TypeAlias = Any

BITS, FINE = 23, 40
#: The number 1 in both formats.
WHOLE, FINE_WHOLE = 2.0**BITS, 2.0**FINE


@inline
def place_of(spec: Spec, x: float) -> Place:
    """Return one position."""
    return x if spec.double else int(x * FINE_WHOLE)


@inline
def places_of(spec: Spec, x: Vector) -> Vector:
    """Return a vector of positions."""
    return x if spec.double else whole(x * WHOLE)


@inline
def take_apart(spec: Spec, places: Vector) -> tuple[Vector, Vector]:
    """Return each lane's cell, as an integer, and one plus its fraction."""
    if spec.double:
        return whole(floor(places)), places - floor(places) + 1.0
    return places >> BITS, one_plus_fraction(places)


@inline
def locate(spec: Spec, place: Place, ramp: Vector) -> tuple[int, Vector, Vector]:
    """Return the cell of `place`, and ``place + ramp`` taken apart as seen from there."""
    if spec.double:
        start = int(np.floor(place))
        rest = place - start
    else:
        start, rest = place >> FINE, place >> (FINE - BITS) & ((1 << BITS) - 1)
    cells, fractions = take_apart(spec, ramp + rest)
    return start, cells, fractions
