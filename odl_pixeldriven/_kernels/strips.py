"""Forward projection of a 2D image, in strips that follow the rays.

The image is read as it is or transposed, so that the rays cross its rows, and is cut into
*bands* of rows. Rays cut a band into *strips*, each at most a vector wide. From row to row, a
strip moves by whole pixels, so each lane stays next to one ray and feeds the same few bins. It
sums its tails in registers over the whole band, and only then scatters.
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
    frame_at,
    longest_steps,
    note,
    noted,
    ramps,
    sharpness,
    sheared,
    transposed,
)
from .compiler import ZERO, inline, kernel
from .footprint import PAD, Quad, Shadow, clamp, first_cell, high_end, low_end, next_tail, reaches
from .lanes import Vector, any_above, difference, floor, iota, splat, where_set, whole
from .memory import item, load, store
from .scatter import Scatter, flush, fold, push
from .shortcuts import pinned, signed_unit
from .spec import FLAT, PARALLEL, Spec
from .tiles import Pair, copy_span

#: A lane's whole mass, and what goes past each of its bins; zeros beyond the taps in use.
Tails: TypeAlias = tuple[Vector, ...]

#: Bins per pass over a strip whose lanes feed more than the spec's taps.
MOST_TAPS = 6
#: Columns of a band that several views pass over in turn, while they are in the cache.
SECTION = 512
#: Columns per row. Past this slope the strips run straight down, and most go row by row.
STEEPEST = 12.0
#: Bins over which a lane may drift, beyond its pixels' own width, before it goes row by row.
FARTHEST_DRIFT = 16.0
#: Borders lie on multiples of this, for which float32 is exact, so neighbours agree on them.
GRAIN = 2.0**-13
#: More than float32 can be off in placing a pixel of a strip, in bins.
ROUNDING = 1e-4
#: Rows and columns of the squares that `pack` transposes within the cache.
SQUARE = 16


class Sheet(NamedTuple):
    """Rows of the image or its transpose, each with a vector of zeros before and after it."""

    pixels: NDArray
    columns: int
    turned: bool  #: whether it is the transpose


class Scratch(NamedTuple):
    """One thread's notes on the rows of a strip, and its slots."""

    notes: NDArray  #: ``A, B, C`` in the middle lane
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


@kernel
def pack(
    image: NDArray, spans: NDArray, margin: int, sheets: tuple[NDArray, NDArray], rows: Pair
) -> None:
    """Copy some rows of the image, inside their spans, to both sheets."""
    straight, turned = sheets
    for first in range(rows[0], rows[1], SQUARE):
        last = min(first + SQUARE, rows[1])
        for i in range(first, last):
            copy_span(image[i], spans[i], -margin, straight[i])
        for j in range(len(turned)):
            source, target = straight[first:last, margin + j], turned[j, margin + first :]
            for n in range(last - first):
                target[n] = source[n]
    if rows[0] == 0:
        turned[:, :margin] = turned[:, margin + len(image) :] = 0.0


@inline
def _survey(spec: Spec, strip: Strip, sheet: Sheet, rows: Pair, out: Scratch) -> None:
    """Note where a strip lies in each of its `rows`."""
    frame, base = sheared(strip.frame, strip.slope), np.floor(strip.column)
    for at in range(rows[0], rows[1], spec.lanes):
        i = iota(spec) + (at - strip.row)
        middle = i * strip.slope + (strip.column - base)
        note(spec, frame, out.notes, at, i, floor(middle) - middle)
        start = floor(middle) - spec.lanes // 2
        store(
            out.marks,
            at,
            whole(clamp(start + (base + spec.lanes), 0.0, sheet.columns + spec.lanes)),
        )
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
        mass = gain * load(spec, pixels, row + item(scratch.marks, n))
        if spec.beam != PARALLEL:
            mass = where_set(item(scratch.marks, n + NOTED), mass)
        total += mass * pinned(spec, 1.0) if spec.beam == PARALLEL else mass  # on a freer unit
        one += _tail(spec, shadow, at_one, 1.0, plain) * mass
        two += _tail(spec, shadow, at_one, 2.0, plain) * mass
        if taps > 3:
            three += _tail(spec, shadow, at_one, 3.0, plain) * mass
        if taps > 4:
            four += _tail(spec, shadow, at_one, 4.0, plain) * mass
        if taps > 5:
            five += _tail(spec, shadow, at_one, 5.0, plain) * mass
        n, row = n + 1, row + pixels.shape[1]
    if spec.box:
        one, two = (one + total) * 0.5, (two + total) * 0.5
        three = (three + total) * 0.5 if taps > 3 else three
        four = (four + total) * 0.5 if taps > 4 else four
        five = (five + total) * 0.5 if taps > 5 else five
    return total, one, two, three, four, five


@inline
def _shares(spec: Spec, tails: Tails, more: bool) -> tuple[Quad, Quad]:
    """Return the bins' shares. If `more` passes follow, the last tail is theirs."""
    total, one, two, three, four, five = tails
    zero = splat(spec, 0.0)
    return (
        (
            difference(total, one),
            difference(one, two),
            difference(two, three),
            difference(three, four),
        ),
        (difference(four, five), zero if more else five, zero, zero),
    )


@inline
def _near_an_end(spec: Spec, low: Vector, high: Vector, cell: Vector) -> bool:
    """Tell whether a shadow might leave the cells of the spec's taps, if only by rounding."""
    room = min(low - cell, cell + (spec.taps - spec.degree) - high)
    return spec.degree > 0 and any_above(-room, -ROUNDING)


@inline
def _project_strip(
    spec: Spec, strip: Strip, sheet: Sheet, rows: Pair, slot: int, scratch: Scratch, turn: int
) -> int:
    """Scatter some rows of a strip to the slots from `slot`, and return the next turn."""
    frame, pixels, zero = strip.frame, sheet.pixels, splat(spec, 0.0)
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


@inline
def _grained(x: float) -> float:
    return np.floor(x / GRAIN + 0.5) * GRAIN


@inline
def _frame(spec: Spec, view: NDArray, bins: int, sheet: Sheet, row: int, column: float) -> Frame:
    i, j = (column, float(row)) if sheet.turned else (float(row), column)
    frame = frame_at(spec, view, bins, i, j)
    return transposed(frame) if sheet.turned else frame


@inline
def _note_sharpness(spec: Spec, frame: Frame, band: Sheet, columns: Pair, out: Scratch) -> None:
    """Note the sharpness of a band's rows and of some `columns`, for a frame at its corner."""
    for i in range(0, len(band.pixels), spec.lanes):
        store(out.notes, i + 2 * NOTED, sharpness(spec, frame, 0, float(i)))
    for at in range(max(columns[0], 0), min(columns[1], band.columns) + 2 * spec.lanes, spec.lanes):
        store(out.sharpness, at, sharpness(spec, frame, 1, float(at - spec.lanes)))


@inline
def _project_band(
    spec: Spec,
    view: NDArray,
    bins: int,
    sheet: Sheet,
    rows: Pair,
    left: int,
    slot: int,
    scratch: Scratch,
    turn: int,
) -> int:
    """Scatter the strips that start in the section from column `left`; return the next turn."""
    row, half = (rows[0] + rows[1]) // 2, 0.5 * (rows[1] - rows[0])
    band = Sheet(sheet.pixels[rows[0] : rows[1]], sheet.columns, sheet.turned)
    source_row, source_column = (view[13], view[12]) if sheet.turned else (view[12], view[13])
    distance = view[14] * row - source_row
    # The ray through column j of the middle row has the slope `lean + j * bend`.
    lean, bend = -source_column / distance, view[14] / distance
    steepest = max(abs(lean), abs(lean + bend * sheet.columns))
    if not (steepest < STEEPEST and abs(bend) * half < 0.25):
        lean = bend = steepest = 0.0
    width = float(spec.lanes)
    if spec.beam != PARALLEL:
        width = _grained((width - GRAIN * half) / (1.0 + abs(bend) * half))
    margin = np.ceil(half * (steepest + GRAIN) / (1.0 - abs(bend) * half)) + 1.0
    border = (np.ceil((left + margin) / width) * width if left else 0.0) - margin
    end = left + SECTION if left + SECTION < sheet.columns else sheet.columns + margin
    before = _grained(lean + bend * border)
    if spec.beam == FLAT and spec.box:
        columns = int(border - margin), int(end + margin) + spec.lanes
        _note_sharpness(spec, _frame(spec, view, bins, sheet, rows[0], 0.0), band, columns, scratch)
    while border < end:
        border += width
        after = _grained(lean + bend * border)
        column, slope = border - 0.5 * width, 0.5 * (before + after)
        seen = _rows_in_image(rows, row, column, slope, 0.5 * spec.lanes + 1.0, sheet.columns)
        if seen[0] < seen[1]:
            frame = _frame(spec, view, bins, sheet, row, column)
            strip = Strip(frame, row - rows[0], column, slope, width, after - before)
            seen = seen[0] - rows[0], seen[1] - rows[0]
            turn = _project_strip(spec, strip, band, seen, slot + frame.origin, scratch, turn)
        before = after
    return turn


@inline
def _rows_in_image(
    rows: Pair, row: int, column: float, slope: float, margin: float, columns: int
) -> Pair:
    """Return those `rows` in which a line through ``(row, column)`` is within the margins."""
    left, right, sway = (
        -margin - column,
        columns + margin - column,
        abs(slope) * (rows[1] - row + 1),
    )
    if left <= -sway and right >= sway:
        return rows
    if left > sway or right < -sway:
        return row, row
    first, last = min(left / slope, right / slope), max(left / slope, right / slope)
    return max(rows[0], row + int(first) - 1), min(rows[1], row + int(last) + 2)


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    sheets: tuple[NDArray, NDArray],
    height: int,
    part: Pair,
    scratch: Scratch,
    out: NDArray,
) -> None:
    """Add to `out` the projections of part ``part[0]`` of ``part[1]`` of the bands of `height`.

    As many views as the slots hold share each band while it is in the cache.
    """
    bins, slots, shape = out.shape[1], scratch.scatter.slots, (len(sheets[0]), len(sheets[1]))
    length = bins + 2 * PAD
    batch = len(slots) // (4 * length)
    for q0 in range(0, len(views), batch):
        count, turn = min(batch, len(views) - q0), ZERO
        for side in range(2):
            sheet = Sheet(sheets[side], shape[1 - side], side == 1)
            for top in range(part[0] * height, shape[side], part[1] * height):
                rows = top, min(top + height, shape[side])
                for n in range(count * -(-sheet.columns // SECTION)):
                    view, slot, left = (
                        views[q0 + n % count],
                        n % count * length,
                        n // count * SECTION,
                    )
                    down = abs(view[14] * 0.5 * shape[0] - view[12])
                    if sheet.turned == (down < abs(view[14] * 0.5 * shape[1] - view[13])):
                        turn = _project_band(
                            spec, view, bins, sheet, rows, left, slot, scratch, turn
                        )
        flush(spec, scratch.scatter, turn)
        for q in range(count):
            fold(slots, q * length + PAD, 1, 2, out[q0 + q])
        slots[: 4 * length * count] = 0.0
