"""Where the lines along z of a brick land on an upright panel, for `upright_forward_back`.

The table is filled with the lines as the lanes, and in float64. Its positions put the centre of bin
``n`` at ``n``, on a panel with `SIDE` more columns at either side, which take what misses. A line
keeps its depth, so its shadows are evenly spaced along the rows.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..beams.footprint import Shadow, clamp, counted_from, low_end, tail, taps_for
from ..beams.panel import Frame, cast
from ..compiling import ZERO, inline
from ..simd.fixed_point import Place, place_of, places_of
from ..simd.memory import item, store
from ..simd.records import Record, field
from ..simd.vector import (
    Vector,
    any_above,
    difference,
    floor,
    iota,
    largest,
    splat,
    where_above,
    whole,
)
from ..spec import Spec
from ..tiles import Pair, Triple, lane_grid

#: A brick has this many rows and columns of lines. It then stays in the first-level cache.
ROWS, COLUMNS = 4, 8
LINES = ROWS * COLUMNS
#: Columns beside the panel: as many as a vector usually feeds.
SIDE = 3
#: Windows start this much early, so that rounding leaves no lane before them.
EARLY = 2.0**-10
#: No line is read in longer steps than this, whatever the geometry.
LONGEST = 4096.0
#: Voxels over which a step is measured: a long lever makes it exact.
LEVER = 256.0


class LineTable(Record):
    """The fields of `Gather` and `Line`, for each line of a brick in one view."""

    place: NDArray = field(LINES, np.float64)
    advance: NDArray = field(LINES, np.float64)
    stride: NDArray = field(LINES)  #: from one lane of the `ramp` to the next
    least: NDArray = field(LINES)  #: of the lanes' positions, counted from the first lane's
    spacing: NDArray = field(LINES)
    density: NDArray = field(LINES)
    reach: NDArray = field(LINES)
    first: NDArray = field(LINES, np.int32)
    last: NDArray = field(LINES, np.int32)
    taps: NDArray = field(LINES, np.int32)
    span: NDArray = field(LINES, np.int32)
    safe: NDArray = field(LINES, np.int32)
    column: NDArray = field(LINES, np.int32)
    columns: NDArray = field(LINES, np.int32)


class Scratch(NamedTuple):
    """One thread's brick, and where it lands in one view."""

    voxels: NDArray  #: (`LINES` + 1, pitch), with a window of zeros before each line
    table: Any  #: a `LineTable`, or for a panel that is not upright, a `PieceTable`
    shares: NDArray  #: (columns, `LINES`): the gain, times each column's share


class Track(NamedTuple):
    """Voxel ``k`` of a line feeds only bins within `reach` of ``start + k * step``."""

    start: float
    step: float
    reach: float


class Gather(NamedTuple):
    """How the vectors that are written, of rows or of voxels, read the other at an even stride."""

    first: int  #: the range that is written; it starts at a whole number of vectors
    last: int
    place: Place  #: the least position that the first vector reads
    advance: Place  #: from one vector to the next
    ramp: Vector  #: each lane's position, counted from the least
    taps: int  #: numbers that each lane reads
    span: int  #: numbers that all lanes read together
    safe: bool  #: whether one window holds that span, and stays within the padding


class Line(NamedTuple):
    """Where one line lands."""

    number: int
    spacing: Vector  #: rows per voxel, without its sign
    density: Vector  #: one over that
    reach: Vector  #: as in its track along the rows
    column: int  #: the first that it feeds
    columns: int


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
    """Keep the columns that lines feed. All lanes get the same number of them."""
    widest = largest(clamp(u.width, 0.0, columns))
    count = int(min(taps_for(spec, widest), columns))
    column = floor(clamp(low_end(spec, u), 0.0, columns - count))
    store(out.table.column, at, whole(column))
    store(out.table.columns, at, whole(splat(spec, count)))
    u, before = counted_from(u, column), splat(spec, 1.0)
    for n in range(1, count):
        past = tail(spec, u, float(n))
        store(out.shares, at + (n - 1) * LINES, difference(before, past) * gain)
        before = past
    store(out.shares, at + (count - 1) * LINES, before * gain)


@inline
def _plan_gather(
    spec: Spec, v: Track, voxels: int, rows: int, lanes: int, project: bool, at: int, out: LineTable
) -> tuple[Vector, Vector]:
    """Keep the gathers of vectors with so many `lanes`, and return the ranges that they write."""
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
    least = min(run, 0.0) - EARLY
    place = start + first * stride + (1.0 - reach) + least
    end = place + floor((last - 1.0 - first) * (1.0 / lanes)) * lanes * stride
    span = floor(clamp(abs(run), 0.0, LONGEST) + (1.0 + 2.0 * EARLY) + taps)
    window, length = 2 * lanes, voxels if project else rows
    safe = where_above(window - span, -0.5, splat(spec, 1.0))
    safe = where_above(min(place, end) + window, 0.5, safe)
    safe = where_above(length - max(place, end), -0.5, safe)
    store(out.place, at, place)
    store(out.advance, at, stride * lanes)
    store(out.stride, at, stride)
    store(out.least, at, least)
    store(out.spacing, at, abs(v.step))
    store(out.density, at, abs(inverse))
    store(out.reach, at, v.reach)
    store(out.taps, at, whole(taps))
    store(out.span, at, whole(span))
    store(out.safe, at, whole(safe))
    return first, last


@inline
def tabulate_lines(
    spec: Spec, frame: Frame, size: Triple, bins: Pair, lanes: int, project: bool, out: Scratch
) -> bool:
    """Tabulate the lines of a brick of some `size`, and tell whether any feeds the panel."""
    seen = False
    for at in range(0, LINES, spec.lanes):
        i, j = lane_grid(spec, at, COLUMNS)
        u, v_top, gain = cast(spec, frame, i, j, splat(spec, 0.0))
        _, v_end, _ = cast(spec, frame, i, j, splat(spec, LEVER))
        v = _track(spec, v_top, v_end, abs(v_end.centre - v_top.centre) * (1.0 / LEVER))
        _share_out(spec, u, gain, bins[0] + 2 * SIDE, at, out)
        first, last = _plan_gather(spec, v, size[2], bins[1], lanes, project, at, out.table)
        left, right = _ends(_track(spec, u, u, u.width), 0.0)
        on_panel = min(right - SIDE, bins[0] + (SIDE - 1) - left)
        in_brick = min(size[0] - i, size[1] - j)
        last = where_above(min(on_panel, min(in_brick, gain)), 0.0, last)
        store(out.table.first, at, whole(first))
        store(out.table.last, at, whole(last))
        seen |= any_above(last, first)
    return seen


@inline
def gather_at(spec: Spec, table: LineTable, n: int) -> Gather:
    """Return the gather of line `n`."""
    return Gather(
        ZERO + item(table.first, n),
        ZERO + item(table.last, n),
        place_of(spec, item(table.place, n)),
        place_of(spec, item(table.advance, n)),
        places_of(spec, iota(spec) * item(table.stride, n) - item(table.least, n)),
        ZERO + item(table.taps, n),
        ZERO + item(table.span, n),
        item(table.safe, n) != 0,
    )


@inline
def with_taps(gather: Gather, taps: int) -> Gather:
    """Return a gather with a constant for its taps, so that the compiler unrolls their loops."""
    first, last, place, advance, ramp, _, span, safe = gather
    return Gather(first, last, place, advance, ramp, taps, span, safe)


@inline
def line_at(spec: Spec, table: LineTable, n: int) -> Line:
    """Return where line `n` lands."""
    return Line(
        n,
        splat(spec, item(table.spacing, n)),
        splat(spec, item(table.density, n)),
        splat(spec, item(table.reach, n)),
        ZERO + item(table.column, n),
        ZERO + item(table.columns, n),
    )
