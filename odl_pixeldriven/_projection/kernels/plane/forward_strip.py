"""Projecting one strip of a 2D image, for `forward`.

A strip lies between two rays, and is at most a vector wide. From row to row it moves by whole
pixels, so each lane stays next to one ray and feeds the same few bins. It sums its tails in
registers over all the rows, and only then scatters.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..beams.footprint import Quad, Shadow, clamp, first_cell, high_end, low_end, next_tail, reaches
from ..beams.line_detector import (
    Frame,
    cast,
    centre,
    longest_steps,
    ramps,
    sheared,
    signed_tail,
    steepness_factor,
    tabulate,
    tabulated,
)
from ..compiling import inline
from ..simd.memory import item, load, prefetch, store
from ..simd.records import Record, field
from ..simd.scatter import Scatter, push
from ..simd.shortcuts import at_most, pinned, signed_unit
from ..simd.vector import Vector, any_above, difference, floor, iota, splat, where_set, whole
from ..spec import PARALLEL, Spec
from ..tiles import Pair

#: A lane's whole mass, and what goes past each of its bins; zeros beyond the taps in use.
Tails: TypeAlias = tuple[Vector, ...]

#: Rows of a band, at most, and those that a vector of the table may add past its end.
HIGHEST_BAND = 128
LENGTH = HIGHEST_BAND + 32
#: Bins per pass over a strip whose lanes feed more than the spec's taps.
MOST_TAPS = 6
#: Bins over which a lane may drift, beyond its pixels' own width, before it goes row by row.
FARTHEST_DRIFT = 16.0
#: More than float32 can be off in placing a pixel of a strip, in bins.
ROUNDING = 1e-4


class Padded(NamedTuple):
    """Rows of the image or its transpose, each with a vector of zeros before and after it."""

    pixels: NDArray
    columns: int
    turned: bool  #: whether it is the transpose


class RowTable(Record):
    """Where a strip lies in each row of its band."""

    a: NDArray = field(LENGTH)  #: ``A, B, C`` in the middle lane
    b: NDArray = field(LENGTH)
    c: NDArray = field(LENGTH)
    steepness: NDArray = field(LENGTH)  #: the row's `steepness_factor`
    start: NDArray = field(LENGTH, np.int32)  #: the padded column of the first lane
    lanes: NDArray = field(LENGTH, np.int32)  #: a bit for each lane that lies in the strip


class Scratch(NamedTuple):
    """One thread's memory."""

    rows: RowTable
    steepness: NDArray  #: the `steepness_factor` of each padded column
    scatter: Scatter


class Strip(NamedTuple):
    """The part of a band between two rays, as seen from its middle."""

    frame: Frame
    row: int  #: within the band, like all rows of a strip
    column: float
    slope: float  #: columns per row
    width: float
    flare: float  #: the growth of the width per row


class Run(NamedTuple):
    """Rows of a strip that are summed in registers."""

    rows: Pair
    low: Vector  #: each lane's shadows lie between these
    high: Vector
    clear: bool  #: of the source


@inline
def tabulate_steepness(spec: Spec, frame: Frame, band: Padded, columns: Pair, out: Scratch) -> None:
    """Keep the factors of a band's rows and of some `columns`, for a frame at its corner."""
    for i in range(0, len(band.pixels), spec.lanes):
        store(out.rows.steepness, i, steepness_factor(spec, frame, 0, float(i)))
    for at in range(max(columns[0], 0), min(columns[1], band.columns) + 2 * spec.lanes, spec.lanes):
        store(out.steepness, at, steepness_factor(spec, frame, 1, float(at - spec.lanes)))


@inline
def _tabulate_rows(spec: Spec, strip: Strip, band: Padded, rows: Pair, out: RowTable) -> None:
    """Keep where a strip lies in each of its `rows`."""
    frame, base = sheared(strip.frame, strip.slope), np.floor(strip.column)
    for at in range(rows[0], rows[1], spec.lanes):
        i = iota(spec) + (at - strip.row)
        middle = i * strip.slope + (strip.column - base)
        tabulate(spec, frame, out, at, i, floor(middle) - middle)
        start = floor(middle) - spec.lanes // 2
        padded = clamp(start + (base + spec.lanes), 0.0, band.columns + spec.lanes)
        store(out.start, at, whole(padded))
        if spec.beam != PARALLEL:
            half = i * (0.5 * strip.flare) + 0.5 * strip.width
            left, right = whole(floor(middle - half) - start), whole(floor(middle + half) - start)
            store(out.lanes, at, (1 << right) - (1 << left))


@inline
def _shadows(
    spec: Spec, frame: Frame, table: RowTable, n: int, cell: Vector, clear: bool
) -> tuple[Shadow, Vector]:
    """Return the shadows and gains of the tabulated row `n`."""
    ramp = ramps(frame, 0.0, iota(spec) - spec.lanes // 2)
    return cast(spec, frame, tabulated(table, n), ramp, cell, clear)


@inline
def _signed_tail(
    spec: Spec, frame: Frame, shadow: Shadow, n: int, knot: Vector, scratch: Scratch
) -> tuple[Vector, Vector]:
    """Do what `signed_tail` does, for row `n` of any beam; its shadows count from `knot`."""
    if not spec.steepness_by_lines:
        return shadow.centre * (shadow.density * 2.0), shadow.density * 2.0
    of_row = splat(spec, item(scratch.rows.steepness, n))
    of_columns = load(spec, scratch.steepness, item(scratch.rows.start, n))
    ramp = ramps(frame, 0.0, iota(spec) - spec.lanes // 2)
    return signed_tail(
        spec, shadow, tabulated(scratch.rows, n), ramp, knot, at_most(of_row, of_columns)
    )


@inline
def _tail(
    spec: Spec, shadow: Shadow, at_one: tuple[Vector, Vector], n: float, plain: bool
) -> Vector:
    """Return the tail of bin `n`; for the box its signed tail, from that of bin 1."""
    if not spec.box:
        return next_tail(spec, shadow, n, plain)
    signed, steepness = at_one
    return signed_unit(signed if n == 1.0 else signed - pinned(spec, n - 1.0) * steepness)


@inline
def _all_rows(spec: Spec, strip: Strip, rows: Pair) -> Run:
    """Bound each lane's shadows over some rows. The run is not `clear` if that is too loose."""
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
    return Run(rows, min(top, end) - slack, max(top, end) + slack, tight)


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
    """Return the mass of each lane over a run of tabulated rows, and its tails after `cell`.

    A `plain` run is clear of the source, and lies inside the spec's taps. Others get `MOST_TAPS`.
    """
    total = one = two = three = four = five = splat(spec, 0.0)
    taps = spec.taps if plain else MOST_TAPS
    n, row, origin = run[0], run[0] * pixels.shape[1], cell + 1.0 if spec.box else cell
    while n < run[1]:
        shadow, gain = _shadows(spec, frame, scratch.rows, n, origin, plain)
        at_one = _signed_tail(spec, frame, shadow, n, origin, scratch)
        at = row + item(scratch.rows.start, n)
        mass = gain * load(spec, pixels, at)
        if spec.beam != PARALLEL:
            # For a later strip. Parallel beams have no load to spare for this.
            prefetch(pixels, at + 2 * spec.lanes, spec.lanes)
            mass = where_set(item(scratch.rows.lanes, n), mass)
        total += mass
        one += _tail(spec, shadow, at_one, 1.0, plain) * mass
        two += _tail(spec, shadow, at_one, 2.0, plain) * mass
        if taps > 3:
            three += _tail(spec, shadow, at_one, 3.0, plain) * mass
        if taps > 4:
            four += _tail(spec, shadow, at_one, 4.0, plain) * mass
        if taps > 5:
            five += _tail(spec, shadow, at_one, 5.0, plain) * mass
        n, row = n + 1, row + pixels.shape[1]
    if spec.box:  # from signed tails to plain ones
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
def _project_run(
    spec: Spec, frame: Frame, pixels: NDArray, run: Run, slot: int, scratch: Scratch, turn: int
) -> int:
    """Scatter a run of rows, in one pass unless pixels are wider than bins."""
    cell, left = first_cell(run.low, frame.least, frame.most), splat(spec, 0.0)
    again, more = False, True
    while more:
        few = not (again or reaches(spec, run.high, frame.most, cell + (spec.taps - 1)))
        plain = run.clear and few and not _near_an_end(spec, run.low, run.high, cell)
        more = not few and reaches(spec, run.high, frame.most, cell + (MOST_TAPS - 1))
        if plain:
            tails = _sum_tails(spec, frame, pixels, run.rows, cell, True, scratch)
        else:
            tails = _sum_tails(spec, frame, pixels, run.rows, cell, False, scratch)
        near, far = _shares(spec, (left if again else tails[0], *tails[1:]), more)
        turn = push(spec, scratch.scatter, turn, (whole(cell) + slot) * 4, near)
        if spec.taps > 4 or not plain:
            target = (whole(min(cell + 4.0, frame.most)) + slot) * 4
            turn = push(spec, scratch.scatter, turn, target, far)
        cell, left, again = min(cell + (MOST_TAPS - 1), frame.most), tails[-1], True
    return turn


@inline
def _one_row(spec: Spec, frame: Frame, table: RowTable, n: int) -> Run:
    shadow, _ = _shadows(spec, frame, table, n, splat(spec, 0.0), False)
    return Run((n, n + 1), low_end(spec, shadow), high_end(spec, shadow), False)


@inline
def project_strip(
    spec: Spec, strip: Strip, band: Padded, rows: Pair, slot: int, scratch: Scratch, turn: int
) -> int:
    """Scatter some rows of a strip to the slots from `slot`, and return the next turn.

    They go as one run where the lanes keep to their rays, and else row by row.
    """
    frame = strip.frame
    if spec.beam != PARALLEL:  # its slots then arrive while the strip is summed
        prefetch(scratch.scatter.slots, 4 * (slot - spec.lanes // 2), 4 * spec.lanes)
    together = _all_rows(spec, strip, rows)
    _tabulate_rows(spec, strip, band, rows, scratch.rows)
    for n in range(rows[0], rows[0] + 1 if together.clear else rows[1]):
        run = together if together.clear else _one_row(spec, frame, scratch.rows, n)
        if any_above(run.high, frame.least) and any_above(-run.low, -frame.most):
            turn = _project_run(spec, frame, band.pixels, run, slot, scratch, turn)
    return turn
