"""Where the lines along z of a brick land on a panel, for `lines`.

A survey takes the lines as its lanes, and works in float64. Its positions put the centre of bin
``n`` at ``n``, on a panel with `SIDE` more columns at either side, which take what misses. A line
keeps its depth, so its shadows are evenly spaced along both axes.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from .compiler import ZERO, inline
from .fixed import Place, place_of, places_of
from .footprint import Shadow, clamp, counted_from, low_end, tail, taps_for
from .lanes import (
    Vector,
    any_above,
    difference,
    floor,
    iota,
    largest,
    splat,
    sqrt,
    where_above,
    whole,
)
from .memory import item, store
from .panel import Frame, cast
from .spec import Spec
from .tiles import Pair, Triple, lane_grid

#: A brick has this many rows and columns of lines. It then stays in the first-level cache.
ROWS, COLUMNS = 4, 8
LINES = ROWS * COLUMNS
#: Columns beside the panel: as many as a vector feeds on a rolled one.
SIDE = 3
#: The planes of a survey's three arrays.
NOTES, SIZES, MARKS = 6, 5, 6
#: Windows start this much early, so that rounding leaves no lane before them.
EARLY = 2.0**-10
#: No line is read in longer steps than this, whatever the geometry.
LONGEST = 4096.0
#: Voxels over which a step is measured: a long lever makes it exact.
LEVER = 256.0


class Scratch(NamedTuple):
    """One thread's brick, and its survey for one view."""

    voxels: NDArray  #: (`LINES` + 1, pitch), with a window of zeros before each line
    notes: NDArray  #: float64: the positions of `Walk` and `Line`, a plane each
    sizes: NDArray  #: their fields that fill vectors
    marks: NDArray  #: int32: their whole fields
    shares: NDArray  #: (columns, `LINES`): the gain, on an upright panel times each column's share


class Track(NamedTuple):
    """Voxel ``k`` of a line feeds only bins within `reach` of ``start + k * step``."""

    start: float
    step: float
    reach: float


class Walk(NamedTuple):
    """How the vectors that are written, of rows or of voxels, read the other at an even stride."""

    first: int  #: the range that is written; it starts at a whole number of vectors
    last: int
    place: Place  #: the least position that the first vector reads
    advance: Place  #: from one vector to the next
    ramp: Vector  #: each lane's position, counted from the least
    taps: int  #: numbers that each lane reads
    span: int  #: numbers that all lanes read together
    grain: int  #: windows start at multiples of this, where they have room: such loads are quicker
    unrolled: bool  #: whether the taps are a constant


class Line(NamedTuple):
    """What a survey found of one line."""

    number: int
    spacing: Vector  #: rows per voxel, without its sign
    density: Vector  #: one over that
    reach: Vector  #: as in its track along the rows
    column: int  #: on an upright panel, the first column that it feeds, and their number
    columns: int
    u: Track  #: on a rolled panel, its track along the columns, and its depth
    depth: float


@inline
def _track(spec: Spec, top: Shadow, end: Shadow, width: Vector) -> Track:
    reach = (
        (width + (1.0 + spec.degree)) * 0.5 if spec.area else splat(spec, 0.5 + 0.5 * spec.degree)
    )
    return Track(
        top.centre - 0.5 * (1 - spec.degree), (end.centre - top.centre) * (1.0 / LEVER), reach
    )


@inline
def _ends(track: Track, length: float) -> tuple[Vector, Vector]:
    run = track.step * length
    return track.start + min(run, 0.0) - track.reach, track.start + max(run, 0.0) + track.reach


@inline
def _share_out(spec: Spec, u: Shadow, gain: Vector, columns: int, at: int, out: Scratch) -> None:
    """Note the columns that upright lines feed. All lanes get the same number of them."""
    widest = largest(clamp(u.width, 0.0, columns))
    count = int(min(taps_for(spec, widest), columns))
    column = floor(clamp(low_end(spec, u), 0.0, columns - count))
    store(out.marks, at + 4 * LINES, whole(column))
    store(out.marks, at + 5 * LINES, whole(splat(spec, count)))
    u, before = counted_from(u, column), splat(spec, 1.0)
    for n in range(1, count):
        past = tail(spec, u, float(n))
        store(out.shares, at + (n - 1) * LINES, difference(before, past) * gain)
        before = past
    store(out.shares, at + (count - 1) * LINES, before * gain)


@inline
def _plan_walk(
    spec: Spec, v: Track, voxels: int, rows: int, lanes: int, project: bool, at: int, out: Scratch
) -> tuple[Vector, Vector]:
    """Note the walks of vectors with so many `lanes`, and return the ranges that they write."""
    inverse = 1.0 / v.step
    if project:
        (low, high), limit = _ends(v, voxels - 1.0), float(rows)
        start, stride, reach = -v.start * inverse, inverse, v.reach * abs(inverse)
    else:
        a, b = (-v.reach - v.start) * inverse, (v.reach + (rows - 1) - v.start) * inverse
        low, high, limit = min(a, b), max(a, b), float(voxels)
        start, stride, reach = v.start, v.step, v.reach
    taps = -floor(-clamp(2.0 * reach - 1e-13, 2.0, LONGEST))
    reach = reach if project else taps * 0.5  # as `own_tail` wants it
    first = floor(clamp(low + 1.0, 0.0, limit) * (1.0 / lanes)) * lanes
    last = where_above(limit - 1.0 - low, 0.0, floor(clamp(high + 1.0, 0.0, limit)))
    run = stride * (lanes - 1)
    lead = min(run, 0.0) - EARLY
    place = start + first * stride + (1.0 - reach) + lead
    end = place + floor((last - 1.0 - first) * (1.0 / lanes)) * lanes * stride
    # Windows that might lie beyond the padding count as several, and those are held to it.
    window, length = splat(spec, 2 * lanes), voxels if project else rows
    safe = where_above(min(place, end) + window, 0.5, window)
    safe = where_above(length - max(place, end), -0.5, safe)
    span = max(clamp(abs(run), 0.0, LONGEST) + (1.0 + 2.0 * EARLY) + taps, window + 1.0 - safe)
    store(out.notes, at, place)
    store(out.notes, at + LINES, stride * lanes)
    store(out.sizes, at, stride)
    store(out.sizes, at + LINES, lead)
    store(out.sizes, at + 2 * LINES, abs(v.step))
    store(out.sizes, at + 3 * LINES, abs(inverse))
    store(out.sizes, at + 4 * LINES, v.reach)
    store(out.marks, at + 2 * LINES, whole(taps))
    store(out.marks, at + 3 * LINES, whole(span))
    return first, last


@inline
def survey(
    spec: Spec, frame: Frame, size: Triple, bins: Pair, lanes: int, project: bool, out: Scratch
) -> bool:
    """Note the lines of a brick of some `size`, and tell whether any feeds the panel."""
    seen = False
    for at in range(0, LINES, spec.lanes):
        i, j = lane_grid(spec, at, COLUMNS)
        u_top, v_top, gain = cast(spec, frame, i, j, splat(spec, 0.0))
        u_end, v_end, _ = cast(spec, frame, i, j, splat(spec, LEVER))
        u = _track(spec, u_top, u_end, max(u_top.width, u_end.width))
        v = _track(spec, v_top, v_end, abs(v_end.centre - v_top.centre) * (1.0 / LEVER))
        if spec.upright:
            _share_out(spec, u_top, gain, bins[0] + 2 * SIDE, at, out)
        else:
            store(out.notes, at + 2 * LINES, u.start)
            store(out.notes, at + 3 * LINES, u.step)
            store(out.notes, at + 4 * LINES, u.reach)
            store(out.notes, at + 5 * LINES, 1.0 / sqrt(gain))
            store(out.shares, at, gain)
        first, last = _plan_walk(spec, v, size[2], bins[1], lanes, project, at, out)
        left, right = _ends(u, size[2] - 1.0)
        on_panel = min(right - SIDE, bins[0] + (SIDE - 1) - left)
        in_brick = min(size[0] - i, size[1] - j)
        last = where_above(min(on_panel, min(in_brick, gain)), 0.0, last)
        store(out.marks, at, whole(first))
        store(out.marks, at + LINES, whole(last))
        seen |= any_above(last, first)
    return seen


@inline
def walk_at(spec: Spec, scratch: Scratch, n: int) -> Walk:
    """Return the surveyed walk of line `n`."""
    notes, marks = scratch.notes, scratch.marks
    span, half = ZERO + item(marks, n + 3 * LINES), spec.native // 2
    return Walk(
        ZERO + item(marks, n),
        ZERO + item(marks, n + LINES),
        place_of(spec, item(notes, n)),
        place_of(spec, item(notes, n + LINES)),
        places_of(spec, iota(spec) * item(scratch.sizes, n) - item(scratch.sizes, n + LINES)),
        ZERO + item(marks, n + 2 * LINES),
        span,
        half if spec.split_loads and span + half - 1 <= spec.window else 1,
        False,
    )


@inline
def with_taps(walk: Walk, taps: int) -> Walk:
    """Return a walk with a constant for its taps, so that the compiler unrolls their loops."""
    first, last, place, advance, ramp, _, span, grain, _ = walk
    return Walk(first, last, place, advance, ramp, taps, span, grain, True)


@inline
def line_at(spec: Spec, scratch: Scratch, n: int) -> Line:
    """Return the rest of the survey of line `n`."""
    notes, marks = scratch.notes, scratch.marks
    return Line(
        n,
        splat(spec, item(scratch.sizes, n + 2 * LINES)),
        splat(spec, item(scratch.sizes, n + 3 * LINES)),
        splat(spec, item(scratch.sizes, n + 4 * LINES)),
        ZERO + item(marks, n + 4 * LINES),
        ZERO + item(marks, n + 5 * LINES),
        Track(item(notes, n + 2 * LINES), item(notes, n + 3 * LINES), item(notes, n + 4 * LINES)),
        item(notes, n + 5 * LINES),
    )
