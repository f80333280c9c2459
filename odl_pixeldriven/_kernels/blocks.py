"""Backprojection to a 2D image, tile by tile.

A vector is a compact *block* of pixels, which `windows` serves. A survey finds each block's window
of bins beforehand, and one bound per tile tells whether all windows fit. Where they do not, the
lanes gather one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .beams import (
    NOTED,
    Frame,
    Values,
    cast,
    centre,
    cut,
    frame_at,
    longest_steps,
    note,
    noted,
    ramps,
    sharpness,
    shifted,
    with_c,
)
from .compiler import ZERO, inline, kernel
from .fixed import WHOLE, places_of, take_apart
from .footprint import (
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
from .lanes import Vector, difference, floor, splat, whole
from .memory import (
    add_block,
    gather_quads,
    item,
    load,
    load_by_columns,
    load_by_rows,
    prefetch,
    store,
)
from .shortcuts import fused, lowest_bits, pinned
from .spec import FLAT, PARALLEL, Spec
from .tiles import Pair, copy_span, lane_grid, tile_at
from .windows import WIDEST, Landing, weighted_sum

#: The most bins that a pixel may feed through windows.
MOST_TAPS = 16
#: Zeros before and after each view's bins: a window, and its shifts for the taps.
GAP = WIDEST + MOST_TAPS
#: Views per running float32 sum.
VIEWS_PER_SUM = 128


class Scratch(NamedTuple):
    """One thread's notes on the blocks of a tile, and their sums."""

    middles: NDArray  #: float64: each block's row and column, from the tile's centre
    sharpness: NDArray  #: of the tile's rows, and then of its columns
    notes: NDArray  #: ``A, B, C`` in the middle of each block, and two more planes; see `_survey`
    starts: NDArray  #: int32: each block's window, and its place in that, in fixed point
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
    return spec.window if spec.permutes else WIDEST


@inline
def _note_middles(spec: Spec, blocks: Blocks, middles: NDArray) -> None:
    for at in range(0, blocks.total, spec.lanes):
        i, j = lane_grid(spec, at, blocks.across)
        store(middles, at, (i + 0.5) * blocks.height - blocks.half)
        store(middles, at + NOTED, (j + 0.5) * blocks.width - blocks.half)


@inline
def _survey(
    spec: Spec, frame: Frame, blocks: Blocks, window: int, rounder: float, out: Scratch
) -> None:
    """Note each block's middle, and the first bin of a window around its cells.

    Positions then count from the window, which keeps float32 accurate. On a flat detector that
    changes the steps of ``C`` too. An arc cannot be moved so, and notes where the window is.
    """
    for at in range(0, blocks.total, spec.lanes):
        i, j = load(spec, out.middles, at), load(spec, out.middles, at + NOTED)
        ramp = ramps(frame, i, j)
        position = cast(spec, frame, centre(frame), ramp, splat(spec, 0.0), True)[0].centre
        start = floor(position + ((0.5 if spec.beam == PARALLEL else 1.0) - window // 2))
        store(out.starts, at, whole(clamp(start, frame.least + (PAD - GAP), frame.most)))
        if spec.beam == PARALLEL and out.notes.itemsize == 8:
            store(out.notes, at, position - start)
        elif spec.beam == PARALLEL:
            store(out.starts, at + NOTED, whole((position - start) * WHOLE))
        elif spec.beam == FLAT:
            depth, middle = ramp[1] + frame.b[2], start + window // 2
            store(out.notes, at, (position - middle) * depth)
            store(out.notes, at + NOTED, depth)
            store(out.notes, at + 3 * NOTED, frame.c[0] - middle * frame.b[0])
            store(out.notes, at + 4 * NOTED, frame.c[1] - middle * frame.b[1])
        else:
            note(spec, frame, out.notes, at, i, j)
            store(out.notes, at + 3 * NOTED, start - rounder)


@inline
def _note_sharpness(spec: Spec, frame: Frame, blocks: Blocks, out: Scratch) -> None:
    edge = len(out.totals)
    for at in range(0, edge, spec.lanes):
        store(out.sharpness, at, sharpness(spec, frame, 0, at + 0.5 - blocks.half))
        store(out.sharpness, at + edge, sharpness(spec, frame, 1, at + 0.5 - blocks.half))


@inline
def _block(spec: Spec) -> tuple[Vector, Vector]:
    """Return the rows and columns of a block's pixels, counted from its middle."""
    i, j = lane_grid(spec, 0, spec.block_width)
    return i - 0.5 * (spec.block_height - 1), j - 0.5 * (spec.block_width - 1)


@inline
def _land_parallel(spec: Spec, frame: Frame, block: int, scratch: Scratch) -> Landing:
    ramp = ramps(frame, *_block(spec))
    shadow, gain = cast(spec, frame, centre(frame), ramp, splat(spec, 0.0), True)
    place = item(scratch.notes, block) if spec.double else item(scratch.starts, block + NOTED)
    cell, fraction = take_apart(spec, places_of(spec, ramp[2]) + place)
    shadow, steep = Shadow(fraction, shadow.width, shadow.density), shadow.density * 2.0
    return Landing(cell, shadow, 1.0, fraction * steep - 1.5 * steep, steep, gain)


@inline
def _land_flat(
    spec: Spec, frame: Frame, block: int, of_rows: Vector, of_columns: Vector, notes: NDArray
) -> Landing:
    (i, j), (_, b, c) = _block(spec), noted(notes, block)
    down, across = item(notes, block + 3 * NOTED), item(notes, block + 4 * NOTED)
    frame, anchor = with_c(frame, (np.float64(down), np.float64(across), 0.0)), (0.0, b, 0.0)
    ramp = (*ramps(frame, i, j)[:2], fused(i, down, fused(j, across, c)))
    origin = pinned(spec, -spec.rounder - _window(spec) // 2)
    rounded = cast(spec, frame, anchor, ramp, origin, True)[0].centre
    shadow, gain = cast(spec, frame, anchor, ramp, rounded + origin, True)
    lean, steep = cut(anchor, ramp, rounded + origin, of_rows, of_columns)
    return Landing(lowest_bits(rounded), shadow, -0.5, lean, steep, gain)


@inline
def _land_arc(spec: Spec, frame: Frame, block: int, notes: NDArray) -> Landing:
    anchor, ramp = noted(notes, block), ramps(frame, *_block(spec))
    origin = splat(spec, item(notes, block + 3 * NOTED))
    rounded = cast(spec, frame, anchor, ramp, origin, True)[0].centre
    shadow, gain = cast(spec, frame, anchor, ramp, rounded + origin, True)
    steep = shadow.density * 2.0
    return Landing(lowest_bits(rounded), shadow, -0.5, shadow.centre * steep, steep, gain)


@inline
def _pick(
    spec: Spec, frame: Frame, blocks: Blocks, taps: int, data: NDArray, first: int, scratch: Scratch
) -> None:
    """Add one view, whose bins count from ``data[first]``, to the sums of surveyed blocks."""
    block, top, by_rows = ZERO, ZERO, spec.beam == FLAT and spec.box  # only sharpness needs rows
    while block < blocks.total:
        of_rows, left = load_by_rows(spec, scratch.sharpness, top), len(scratch.totals)
        end = block + blocks.across if by_rows else blocks.total
        while block < end:
            if spec.beam == PARALLEL:
                landing = _land_parallel(spec, frame, block, scratch)
            elif spec.beam == FLAT:
                of_columns = load_by_columns(spec, scratch.sharpness, left)
                landing = _land_flat(spec, frame, block, of_rows, of_columns, scratch.notes)
            else:
                landing = _land_arc(spec, frame, block, scratch.notes)
            value = weighted_sum(spec, landing, taps, data, first + item(scratch.starts, block))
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
        i0, j0 = item(scratch.middles, block), item(scratch.middles, block + NOTED)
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
    _survey(spec.precise, frame, blocks, window, spec.rounder, scratch)
    if spec.beam == FLAT and spec.box:
        _note_sharpness(spec.single, frame, blocks, scratch)
    if not (spec.area and spec.permutes) or taps == spec.taps:
        _pick(spec, frame, blocks, spec.taps, data, origin, scratch)
    elif taps == spec.taps + 1:
        _pick(spec, frame, blocks, spec.taps + 1, data, origin, scratch)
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
        _note_middles(spec.precise, blocks, scratch.middles)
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
