"""Projecting one strip of a 2D image, for `bands`.

A strip lies between two rays, and is at most a vector wide. From row to row it moves by whole
pixels, so each lane stays next to one ray and feeds the same few bins. It sums its tails in
registers over all the rows, and only then scatters.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .beams import (
    NOTED,
    Frame,
    cast,
    centre,
    cut,
    longest_steps,
    note,
    noted,
    ramps,
    sharpness,
    sheared,
)
from .compiler import inline
from .footprint import Quad, Shadow, clamp, first_cell, high_end, low_end, next_tail, reaches
from .lanes import Vector, any_above, difference, floor, iota, splat, where_set, whole
from .memory import item, load, prefetch, store
from .scatter import Scatter, push
from .shortcuts import pinned, signed_unit
from .spec import FLAT, PARALLEL, Spec
from .tiles import Pair

#: A lane's whole mass, and what goes past each of its bins; zeros beyond the taps in use.
Tails: TypeAlias = tuple[Vector, ...]

#: Bins per pass over a strip whose lanes feed more than the spec's taps.
MOST_TAPS = 6
#: Bins over which a lane may drift, beyond its pixels' own width, before it goes row by row.
FARTHEST_DRIFT = 16.0
#: More than float32 can be off in placing a pixel of a strip, in bins.
ROUNDING = 1e-4


class Sheet(NamedTuple):
    """Rows of the image or its transpose, each with a vector of zeros before and after it."""

    pixels: NDArray
    columns: int
    turned: bool  #: whether it is the transpose


class Scratch(NamedTuple):
    """One thread's notes on the rows of a strip, and its slots."""

    notes: NDArray  #: ``A, B, C`` in the middle lane; a flat detector has the sharpness for ``A``
    marks: NDArray  #: int32: where the vector starts, and a bit for each lane in the strip
    sharpness: NDArray  #: of the columns of the sheet
    scatter: Scatter


class Strip(NamedTuple):
    """The part of a band between two rays, as seen from its middle."""

    frame: Frame
    row: int  #: within the band, like all rows of a strip
    column: float
    slope: float  #: columns per row
    width: float
    flare: float  #: the growth of the width per row


@inline
def note_sharpness(spec: Spec, frame: Frame, band: Sheet, columns: Pair, out: Scratch) -> None:
    """Note the sharpness of a band's rows and of some `columns`, for a frame at its corner."""
    for i in range(0, len(band.pixels), spec.lanes):
        store(out.notes, i + 2 * NOTED, sharpness(spec, frame, 0, float(i)))
    for at in range(max(columns[0], 0), min(columns[1], band.columns) + 2 * spec.lanes, spec.lanes):
        store(out.sharpness, at, sharpness(spec, frame, 1, float(at - spec.lanes)))


@inline
def _survey(spec: Spec, strip: Strip, sheet: Sheet, rows: Pair, out: Scratch) -> None:
    """Note where a strip lies in each of its `rows`."""
    frame, base = sheared(strip.frame, strip.slope), np.floor(strip.column)
    for at in range(rows[0], rows[1], spec.lanes):
        i = iota(spec) + (at - strip.row)
        middle = i * strip.slope + (strip.column - base)
        note(spec, frame, out.notes, at, i, floor(middle) - middle)
        start = floor(middle) - spec.lanes // 2
        padded = clamp(start + (base + spec.lanes), 0.0, sheet.columns + spec.lanes)
        store(out.marks, at, whole(padded))
        if spec.beam != PARALLEL:
            half = i * (0.5 * strip.flare) + 0.5 * strip.width
            left, right = whole(floor(middle - half) - start), whole(floor(middle + half) - start)
            store(out.marks, at + NOTED, (1 << right) - (1 << left))


@inline
def _shadows(
    spec: Spec, frame: Frame, notes: NDArray, n: int, cell: Vector, clear: bool
) -> tuple[Shadow, Vector]:
    """Return the shadows and gains of the noted row `n`."""
    ramp = ramps(frame, 0.0, iota(spec) - spec.lanes // 2)
    return cast(spec, frame, noted(notes, n), ramp, cell, clear)


@inline
def _cut(
    spec: Spec, frame: Frame, shadow: Shadow, n: int, knot: Vector, scratch: Scratch
) -> tuple[Vector, Vector]:
    """Do what `cut` does, for the noted row `n` of any beam; its shadows count from `knot`."""
    if not (spec.beam == FLAT and spec.box):
        return shadow.centre * (shadow.density * 2.0), shadow.density * 2.0
    of_row = splat(spec, item(scratch.notes, n + 2 * NOTED))
    of_columns = load(spec, scratch.sharpness, item(scratch.marks, n))
    ramp = ramps(frame, 0.0, iota(spec) - spec.lanes // 2)
    return cut(noted(scratch.notes, n), ramp, knot, of_row, of_columns)


@inline
def _tail(
    spec: Spec, shadow: Shadow, at_one: tuple[Vector, Vector], n: float, plain: bool
) -> Vector:
    """Return the tail of bin `n`; for the box its lean, from the cut at bin 1."""
    if not spec.box:
        return next_tail(spec, shadow, n, plain)
    lean, steepness = at_one
    return signed_unit(lean if n == 1.0 else lean - pinned(spec, n - 1.0) * steepness)


@inline
def _bounds(spec: Spec, strip: Strip, rows: Pair) -> tuple[Vector, Vector, bool]:
    """Bound each lane's shadows over some rows, and tell whether that is tight enough to use."""
    far = float(max(strip.row - rows[0], rows[1] - strip.row))
    down, across = longest_steps(
        spec, strip.frame, far, far * abs(strip.slope) + spec.lanes // 2 + 1
    )
    frame, lane = sheared(strip.frame, strip.slope), iota(spec) - (spec.lanes // 2 + 0.5)
    first, last, zero = rows[0] - strip.row, rows[1] - 1 - strip.row, splat(spec, 0.0)
    top = cast(spec, frame, centre(frame), ramps(frame, first, lane), zero, True)[0].centre
    end = cast(spec, frame, centre(frame), ramps(frame, last, lane), zero, True)[0].centre
    step = max(down, across)
    slack = 0.5 * (across + step if spec.area else across)
    tight = step < math.inf and not any_above(abs(end - top), FARTHEST_DRIFT + step)
    return min(top, end) - slack, max(top, end) + slack, tight


@inline
def _sum_tails(
    spec: Spec,
    frame: Frame,
    pixels: NDArray,
    run: Pair,
    cell: Vector,
    plain: bool,
    scratch: Scratch,
) -> Tails:
    """Return the mass of each lane over a run of noted rows, and its tails after `cell`.

    A `plain` run is clear of the source, and lies inside the spec's taps. Others get `MOST_TAPS`.
    """
    total = one = two = three = four = five = splat(spec, 0.0)
    taps = spec.taps if plain else MOST_TAPS
    n, row, origin = run[0], run[0] * pixels.shape[1], cell + 1.0 if spec.box else cell
    while n < run[1]:
        shadow, gain = _shadows(spec, frame, scratch.notes, n, origin, plain)
        at_one = _cut(spec, frame, shadow, n, origin, scratch)
        at = row + item(scratch.marks, n)
        mass = gain * load(spec, pixels, at)
        if spec.beam != PARALLEL:
            # For a later strip. Parallel beams have no load to spare for this.
            prefetch(pixels, at + 2 * spec.lanes, spec.lanes)
            mass = where_set(item(scratch.marks, n + NOTED), mass)
        # Parallel beams keep the adders busy, and leave a multiplier free.
        total += mass * pinned(spec, 1.0) if spec.beam == PARALLEL else mass
        one += _tail(spec, shadow, at_one, 1.0, plain) * mass
        two += _tail(spec, shadow, at_one, 2.0, plain) * mass
        if taps > 3:
            three += _tail(spec, shadow, at_one, 3.0, plain) * mass
        if taps > 4:
            four += _tail(spec, shadow, at_one, 4.0, plain) * mass
        if taps > 5:
            five += _tail(spec, shadow, at_one, 5.0, plain) * mass
        n, row = n + 1, row + pixels.shape[1]
    if spec.box:  # from leans to tails
        one, two = (one + total) * 0.5, (two + total) * 0.5
        three = (three + total) * 0.5 if taps > 3 else three
        four = (four + total) * 0.5 if taps > 4 else four
        five = (five + total) * 0.5 if taps > 5 else five
    return total, one, two, three, four, five


@inline
def _shares(spec: Spec, tails: Tails, more: bool) -> tuple[Quad, Quad]:
    """Return the bins' shares. If `more` passes follow, the last tail is theirs."""
    total, one, two, three, four, five = tails
    zero, first = splat(spec, 0.0), difference(total, one)
    near = first, difference(one, two), difference(two, three), difference(three, four)
    return near, (difference(four, five), zero if more else five, zero, zero)


@inline
def _near_an_end(spec: Spec, low: Vector, high: Vector, cell: Vector) -> bool:
    """Tell whether a shadow might leave the cells of the spec's taps, if only by rounding."""
    room = min(low - cell, cell + (spec.taps - spec.degree) - high)
    return spec.degree > 0 and any_above(-room, -ROUNDING)


@inline
def project_strip(
    spec: Spec, strip: Strip, sheet: Sheet, rows: Pair, slot: int, scratch: Scratch, turn: int
) -> int:
    """Scatter some rows of a strip to the slots from `slot`, and return the next turn."""
    frame, pixels, zero = strip.frame, sheet.pixels, splat(spec, 0.0)
    if spec.beam != PARALLEL:  # its slots then arrive while the strip is summed
        prefetch(scratch.scatter.slots, 4 * (slot - spec.lanes // 2), 4 * spec.lanes)
    low, high, together = _bounds(spec, strip, rows)
    _survey(spec, strip, sheet, rows, scratch)
    for first in range(rows[0], rows[0] + 1 if together else rows[1]):
        run = rows if together else (first, first + 1)
        if not together:
            shadow, _ = _shadows(spec, frame, scratch.notes, first, zero, False)
            low, high = low_end(spec, shadow), high_end(spec, shadow)
        if not (any_above(high, frame.least) and any_above(-low, -frame.most)):
            continue
        cell, left, again, more = first_cell(low, frame.least, frame.most), zero, False, True
        while more:  # one pass, unless pixels are wider than bins
            few = not (again or reaches(spec, high, frame.most, cell + (spec.taps - 1)))
            plain = together and few and not _near_an_end(spec, low, high, cell)
            more = not few and reaches(spec, high, frame.most, cell + (MOST_TAPS - 1))
            if plain:
                tails = _sum_tails(spec, frame, pixels, run, cell, True, scratch)
            else:
                tails = _sum_tails(spec, frame, pixels, run, cell, False, scratch)
            near, far = _shares(spec, (left if again else tails[0], *tails[1:]), more)
            turn = push(spec, scratch.scatter, turn, (whole(cell) + slot) * 4, near)
            if spec.taps > 4 or not plain:
                target = (whole(min(cell + 4.0, frame.most)) + slot) * 4
                turn = push(spec, scratch.scatter, turn, target, far)
            cell, left, again = min(cell + (MOST_TAPS - 1), frame.most), tails[-1], True
    return turn
