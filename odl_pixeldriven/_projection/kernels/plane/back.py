"""Backprojection to a 2D image, tile by tile.

    out[x] = Σ_q gain_q(x) · Σ_p share(t_q(x) - p) · data[q, p]

It takes any geometry of `beams.line_detector`, and equals this loop::

    for x in pixels:
        for q in views:
            shadow, gain = cast(view[q], x)
            for p in bins that the shadow feeds:
                out[x] += (tail(shadow, p) - tail(shadow, p + 1)) * gain * data[q, p]

A vector is a compact block of pixels, whose bins lie in one window; see `back_window`. A table
has each block's window, and one bound per tile tells whether all windows fit. Where they do not,
the lanes gather one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..beams.footprint import (
    PAD,
    Shadow,
    clamp,
    counted_from,
    first_cell,
    high_end,
    lead_for,
    low_end,
    reaches,
    tail,
    taps_for,
)
from ..beams.line_detector import (
    Frame,
    Values,
    cast,
    centre,
    frame_at,
    longest_steps,
    ramps,
    shifted,
    signed_tail,
    steepness_factor,
    tabulate,
    tabulated,
    with_c,
)
from ..compiling import ZERO, inline, kernel
from ..simd.fixed_point import WHOLE, places_of, take_apart
from ..simd.memory import (
    add_block,
    gather_quads,
    item,
    load,
    load_by_columns,
    load_by_rows,
    prefetch,
    store,
)
from ..simd.records import Record, field
from ..simd.shortcuts import at_most, fused, lowest_bits, pinned
from ..simd.vector import Vector, difference, floor, splat, whole
from ..spec import FLAT, PARALLEL, Spec
from ..tiles import Pair, copy_span, lane_grid, tile_at
from .back_window import WIDEST_WINDOW, Landing, weighted_sum

#: The most bins that a pixel may feed through windows.
MOST_TAPS = 16
#: Zeros before and after each view's bins: a window, and its shifts for the taps.
GAP = WIDEST_WINDOW + MOST_TAPS
#: Pixels along a side of a tile, at most.
LARGEST_TILE = 64
#: Blocks of four pixels in that; the extra keeps the table's fields in different cache sets.
LENGTH = LARGEST_TILE**2 // 4 + 16
#: Views per running float32 sum.
VIEWS_PER_SUM = 128


class BlockTable(Record):
    """Where the blocks of a tile land in one view. Each beam fills the fields that it needs."""

    row: NDArray = field(LENGTH, np.float64)  #: of the block's middle, from the tile's centre
    column: NDArray = field(LENGTH, np.float64)
    window: NDArray = field(LENGTH, np.int32)  #: its first bin
    place: NDArray = field(LENGTH)  #: parallel beams: of the block's middle, in the window
    fixed_place: NDArray = field(LENGTH, np.int32)  #: the same in fixed point, for float32
    a: NDArray = field(LENGTH)  #: fans: ``A, B, C`` in the block's middle
    b: NDArray = field(LENGTH)
    c: NDArray = field(LENGTH)
    c_down: NDArray = field(LENGTH)  #: flat detectors: the steps of ``C``, as seen from the window
    c_across: NDArray = field(LENGTH)
    origin: NDArray = field(LENGTH)  #: arcs: the window, less the spec's `rounder`
    of_rows: NDArray = field(LARGEST_TILE)  #: the tile's `steepness_factor`
    of_columns: NDArray = field(LARGEST_TILE)


class Scratch(NamedTuple):
    """One thread's memory."""

    table: BlockTable
    sums: NDArray  #: block by block, over some views
    totals: NDArray  #: float64: the tile, over all views


class Blocks(NamedTuple):
    """The blocks of a tile, numbered row by row."""

    total: int
    across: int
    height: int
    width: int
    half: float  #: of the tile's edge
    row: float  #: the tile's centre, in the image
    column: float


@inline
def _window(spec: Spec) -> int:
    return spec.window if spec.permutes else WIDEST_WINDOW


@inline
def _tabulate_middles(spec: Spec, blocks: Blocks, out: BlockTable) -> None:
    for at in range(0, blocks.total, spec.lanes):
        i, j = lane_grid(spec, at, blocks.across)
        store(out.row, at, (i + 0.5) * blocks.height - blocks.half)
        store(out.column, at, (j + 0.5) * blocks.width - blocks.half)


@inline
def _tabulate_windows(
    spec: Spec, frame: Frame, blocks: Blocks, window: int, rounder: float, out: BlockTable
) -> None:
    """Keep where each block's middle lands, and the first bin of a window around its cells.

    Positions then count from the window, which keeps float32 accurate. On a flat detector that
    changes the steps of ``C`` too. An arc cannot be moved so, and keeps where the window is.
    """
    for at in range(0, blocks.total, spec.lanes):
        i, j = load(spec, out.row, at), load(spec, out.column, at)
        ramp = ramps(frame, i, j)
        position = cast(spec, frame, centre(frame), ramp, splat(spec, 0.0), True)[0].centre
        start = floor(position + ((0.5 if spec.beam == PARALLEL else 1.0) - window // 2))
        store(out.window, at, whole(clamp(start, frame.least + (PAD - GAP), frame.most)))
        if spec.beam == PARALLEL and out.place.itemsize == 8:
            store(out.place, at, position - start)
        elif spec.beam == PARALLEL:
            store(out.fixed_place, at, whole((position - start) * WHOLE))
        elif spec.beam == FLAT:
            depth, middle = ramp[1] + frame.b[2], start + window // 2
            store(out.c, at, (position - middle) * depth)
            store(out.b, at, depth)
            store(out.c_down, at, frame.c[0] - middle * frame.b[0])
            store(out.c_across, at, frame.c[1] - middle * frame.b[1])
        else:
            tabulate(spec, frame, out, at, i, j)
            store(out.origin, at, start - rounder)


@inline
def _tabulate_steepness(spec: Spec, frame: Frame, blocks: Blocks, out: BlockTable) -> None:
    for at in range(0, int(2.0 * blocks.half), spec.lanes):
        store(out.of_rows, at, steepness_factor(spec, frame, 0, at + 0.5 - blocks.half))
        store(out.of_columns, at, steepness_factor(spec, frame, 1, at + 0.5 - blocks.half))


@inline
def _block(spec: Spec) -> tuple[Vector, Vector]:
    """Return the rows and columns of a block's pixels, counted from its middle."""
    i, j = lane_grid(spec, 0, spec.block_width)
    return i - 0.5 * (spec.block_height - 1), j - 0.5 * (spec.block_width - 1)


@inline
def _land_parallel(spec: Spec, frame: Frame, block: int, table: BlockTable) -> Landing:
    ramp = ramps(frame, *_block(spec))
    shadow, gain = cast(spec, frame, centre(frame), ramp, splat(spec, 0.0), True)
    place = item(table.place, block) if spec.double else item(table.fixed_place, block)
    cell, fraction = take_apart(spec, places_of(spec, ramp[2]) + place)
    shadow, steep = Shadow(fraction, shadow.width, shadow.density), shadow.density * 2.0
    return Landing(cell, shadow, 1.0, fraction * steep - 1.5 * steep, steep, gain)


@inline
def _land_flat(spec: Spec, frame: Frame, block: int, factor: Vector, table: BlockTable) -> Landing:
    (i, j), (_, b, c) = _block(spec), tabulated(table, block)
    down, across = item(table.c_down, block), item(table.c_across, block)
    frame, anchor = with_c(frame, (np.float64(down), np.float64(across), 0.0)), (0.0, b, 0.0)
    ramp = (*ramps(frame, i, j)[:2], fused(i, down, fused(j, across, c)))
    origin = pinned(spec, -spec.rounder - _window(spec) // 2)
    rounded = cast(spec, frame, anchor, ramp, origin, True)[0].centre
    shadow, gain = cast(spec, frame, anchor, ramp, rounded + origin, True)
    signed, steep = signed_tail(spec, shadow, anchor, ramp, rounded + origin, factor)
    return Landing(lowest_bits(rounded), shadow, -0.5, signed, steep, gain)


@inline
def _land_arc(spec: Spec, frame: Frame, block: int, factor: Vector, table: BlockTable) -> Landing:
    anchor, ramp = tabulated(table, block), ramps(frame, *_block(spec))
    origin = splat(spec, item(table.origin, block))
    shadow, gain = cast(spec, frame, anchor, ramp, splat(spec, 0.0), True)
    rounded = shadow.centre - origin
    shadow = counted_from(shadow, rounded + origin)
    if spec.centred:
        signed, steep = signed_tail(spec, shadow, anchor, ramp, rounded + origin, factor)
    else:
        signed, steep = shadow.centre * (shadow.density * 2.0), shadow.density * 2.0
    return Landing(lowest_bits(rounded), shadow, -0.5, signed, steep, gain)


@inline
def _pick(
    spec: Spec, frame: Frame, blocks: Blocks, taps: int, data: NDArray, first: int, scratch: Scratch
) -> None:
    """Add one view, whose bins count from ``data[first]``, to the sums of tabulated blocks."""
    block, top, by_rows = ZERO, ZERO, spec.steepness_by_lines  # for the steepness
    while block < blocks.total:
        of_rows, left = load_by_rows(spec, scratch.table.of_rows, top), ZERO
        end = block + blocks.across if by_rows else blocks.total
        while block < end:
            factor = at_most(of_rows, load_by_columns(spec, scratch.table.of_columns, left))
            if spec.beam == PARALLEL:
                landing = _land_parallel(spec, frame, block, scratch.table)
            elif spec.beam == FLAT:
                landing = _land_flat(spec, frame, block, factor, scratch.table)
            else:
                landing = _land_arc(spec, frame, block, factor, scratch.table)
            value = weighted_sum(
                spec, landing, taps, data, first + item(scratch.table.window, block)
            )
            at = block * spec.lanes
            store(scratch.sums, at, load(spec, scratch.sums, at) + value * landing.gain)
            block, left = block + 1, left + spec.block_width * by_rows
        top += spec.block_height


@inline
def _gather_vector(spec: Spec, frame: Frame, ramp: Values, data: NDArray, first: int) -> Vector:
    shadow, gain = cast(spec, frame, centre(frame), ramp, splat(spec, 0.0), False)
    cell = first_cell(low_end(spec, shadow), frame.least, frame.most)
    value, before, more = splat(spec, 0.0), splat(spec, 1.0), True
    while more:
        near, bins = counted_from(shadow, cell), gather_quads(data, first, whole(cell))
        last = cell + (spec.taps - 1)
        more = spec.area and reaches(spec, high_end(spec, shadow), frame.most, last)
        for n in range(1, spec.taps):
            past = tail(spec, near, n)
            value, before = value + difference(before, past) * bins[n - 1], past
        if not more:
            value += before * bins[spec.taps - 1]
        cell = min(last, frame.most)
    return value * gain


@inline
def _gather(
    spec: Spec, view: NDArray, blocks: Blocks, data: NDArray, first: int, scratch: Scratch
) -> None:
    """Do what `_pick` does, for shadows of any width and in any place."""
    size, bins = blocks.height * blocks.width, data.shape[1] - GAP
    for block in range(blocks.total):
        i0, j0 = item(scratch.table.row, block), item(scratch.table.column, block)
        frame = frame_at(spec, view, bins, blocks.row + i0, blocks.column + j0)
        for part in range(0, size, spec.lanes):
            i, j = lane_grid(spec, part, blocks.width)
            ramp = ramps(frame, i - 0.5 * (blocks.height - 1), j - 0.5 * (blocks.width - 1))
            value, at = (
                _gather_vector(spec, frame, ramp, data, first + frame.origin),
                block * size + part,
            )
            store(scratch.sums, at, load(spec, scratch.sums, at) + value)


@inline
def _add_view(
    spec: Spec, view: NDArray, blocks: Blocks, data: NDArray, first: int, scratch: Scratch
) -> None:
    """Add one view, whose padded bins start at ``data[first]``, to the blocks' sums."""
    frame = frame_at(spec, view, data.shape[1] - GAP, blocks.row, blocks.column)
    origin = first + frame.origin
    ahead = origin + 2 * data.shape[1]  # a later view most likely needs the same bins
    prefetch(data, ahead - len(scratch.totals), 2 * len(scratch.totals))
    down, across = longest_steps(spec, frame, blocks.half, blocks.half)
    span = down * (spec.block_height - 1) + across * (spec.block_width - 1)
    taps = max(taps_for(spec, max(down, across)), spec.taps)
    window, most = _window(spec), MOST_TAPS if spec.permutes else spec.taps
    if not (span + 1.01 <= window and taps <= most):
        _gather(spec.single, view, blocks, data, first, scratch)
        return
    # Parallel beams find their cells by rounding down, and fans by rounding.
    lead = lead_for(spec, int(taps)) + (0.0 if spec.beam == PARALLEL else 0.5)
    frame = shifted(spec, frame, lead)
    _tabulate_windows(spec.precise, frame, blocks, window, spec.rounder, scratch.table)
    if spec.steepness_by_lines:
        _tabulate_steepness(spec.single, frame, blocks, scratch.table)
    if not (spec.area and spec.permutes) or taps == spec.taps:
        _pick(spec, frame, blocks, spec.taps, data, origin, scratch)
    else:
        _pick(spec, frame, blocks, int(taps), data, origin, scratch)


@kernel
def back(
    spec: Spec,
    views: NDArray,
    data: NDArray,
    spans: NDArray,
    tiles: Pair,
    scratch: Scratch,
    out: NDArray,
) -> None:
    """Write the backprojection to some `tiles` of `out`.

    Each row of `data` has a view's bins after a `GAP`, and one more row of zeros follows.
    """
    tall, wide, edge = spec.block_height, spec.block_width, len(scratch.totals)
    sums, totals, pitch = scratch.sums, scratch.totals, data.shape[1]
    for tile in range(tiles[0], tiles[1]):
        i0, j0, rows, columns = tile_at(tile, (edge, edge), out.shape[0], out.shape[1])
        across = (columns + wide - 1) // wide
        total, half = (rows + tall - 1) // tall * across, 0.5 * edge
        blocks = Blocks(total, across, tall, wide, half, i0 + half - 0.5, j0 + half - 0.5)
        _tabulate_middles(spec.precise, blocks, scratch.table)
        totals[:] = 0.0
        for q0 in range(0, len(views), VIEWS_PER_SUM):
            sums[:] = 0.0
            for q in range(q0, min(q0 + VIEWS_PER_SUM, len(views))):
                _add_view(spec, views[q], blocks, data, q * pitch + GAP - PAD, scratch)
            for block in range(blocks.total):
                at = block // across * tall * edge + block % across * wide
                add_block(spec, totals, at, edge, load(spec, sums, block * spec.lanes))
        for i in range(rows):
            span = spans[i0 + i, 0] - j0, spans[i0 + i, 1] - j0
            copy_span(totals[i], span, 0, out[i0 + i, j0 : j0 + columns])
