"""What the pixels of one block get from a window of bins, for `back`.

Their bins lie so close together that one contiguous load and a permute fetch them. Even with
rounding, no sum here is negative where the bins are not.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from ..beams.footprint import Shadow, own_tail
from ..compiling import inline
from ..simd.memory import gather_quads, load_window, pick
from ..simd.shortcuts import pinned, signed_unit
from ..simd.vector import Vector, difference
from ..spec import PARALLEL, Spec

#: The widest window.
WIDEST_WINDOW = 32


class Landing(NamedTuple):
    """Where a block's pixels land."""

    cell: Vector  #: within the window; only the lowest bits count
    shadow: Shadow  #: with `start`, as `own_tail` takes them
    start: float
    signed_tail: Vector  #: of the box, at the middle of the cell and before its clamp
    steepness: Vector
    gain: Vector


@inline
def _tail(spec: Spec, landing: Landing, taps: int, n: int) -> Vector:
    """Return the tail of tap `n`, or for the box its signed tail."""
    if spec.box:
        return signed_unit(landing.signed_tail - landing.steepness * (n - 0.5 * taps))
    return own_tail(spec, landing.shadow, landing.start, taps, n)


@inline
def _between(spec: Spec, landing: Landing, data: NDArray, first: int) -> Vector:
    """Interpolate between two bins."""
    low, high = load_window(spec, data, first), load_window(spec, data, first + 1)
    base = low - (high - low) if spec.beam == PARALLEL and not spec.box else (low + high) * 0.5
    rise = (high - low) * 0.5 if spec.box else high - low
    x = signed_unit(landing.signed_tail) if spec.box else landing.shadow.centre
    return pick(base, landing.cell) + pick(rise, landing.cell) * x


@inline
def _around(spec: Spec, landing: Landing, data: NDArray, first: int) -> Vector:
    """Weigh three bins by the box. The middle one gets at least half, so rounding does no harm."""
    middle = load_window(spec, data, first + 1)
    left = pick((load_window(spec, data, first) - middle) * 0.5, landing.cell)
    right = pick((load_window(spec, data, first + 2) - middle) * 0.5, landing.cell)
    beyond = pinned(spec, 1.0) - landing.steepness * 0.5
    value = pick(middle, landing.cell) + left * max(beyond - landing.signed_tail, 0.0)
    return value + right * max(beyond + landing.signed_tail, 0.0)


@inline
def _tap(spec: Spec, landing: Landing, data: NDArray, first: int) -> Vector:
    return pick(load_window(spec, data, first), landing.cell)


@inline
def weighted_sum(spec: Spec, landing: Landing, taps: int, data: NDArray, first: int) -> Vector:
    """Return the weighted sum of each lane's bins, in the window from ``data[first]``.

    Without permutes, `taps` are the spec's.
    """
    if spec.permutes and taps == 2:
        return _between(spec, landing, data, first)
    if spec.permutes and spec.box and taps == 3:
        return _around(spec, landing, data, first)
    one, last = pinned(spec, 1.0), _tail(spec, landing, taps, 1)
    if spec.permutes:
        # The second tap is written out too, so that the first two share what they have in common.
        before, last = last, _tail(spec, landing, taps, 2)
        value = (one - before) * _tap(spec, landing, data, first)
        value += difference(before, last) * _tap(spec, landing, data, first + 1)
        for n in range(3, taps):
            before, last = last, _tail(spec, landing, taps, n)
            value += difference(before, last) * _tap(spec, landing, data, first + n - 1)
        final = _tap(spec, landing, data, first + taps - 1)
    else:  # one short load per lane, from a window that exists in name only
        bins = gather_quads(data, first, landing.cell & (WIDEST_WINDOW - 1))
        value, final = (one - last) * bins[0], bins[spec.taps - 1]
        for n in range(2, spec.taps):
            before, last = last, _tail(spec, landing, taps, n)
            value += difference(before, last) * bins[n - 1]
    # Two signed tails differ by twice a share.
    return (value + (last + one) * final) * 0.5 if spec.box else value + last * final
