"""Backprojection to a 2D image, tile by tile.

A vector is a compact *block* of pixels, which `windows` serves. A survey finds each block's window
of bins beforehand, and one bound per tile tells whether all windows fit. Where they do not, the
lanes gather one by one.
"""

from typing import NamedTuple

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
    shifted,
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
    store,
)
from .shortcuts import lowest_bits
from .spec import FLAT, PARALLEL, Spec
from .tiles import Pair, copy_span, lane_grid, prefetch_span, tile_at
from .windows import WIDEST, Landing, weighted_sum

#: The most bins that a pixel may feed through windows.
MOST_TAPS = 16
#: Zeros before and after each view's bins: a window, and its shifts for the taps.
GAP = WIDEST + MOST_TAPS
#: Views per running float32 sum.
VIEWS_PER_SUM = 128


class Scratch(NamedTuple):
    """One thread's notes on the blocks of a tile, and their sums."""

    middles: NDArray  #: each block's row and column; float64 for parallel beams
    sharpness: NDArray  #: of the tile's rows, and then of its columns
    notes: NDArray  #: ``A, B, C`` in the middle of each block, and where its positions count from
    starts: NDArray  #: int32: each block's window, and its place in that, in fixed point
    sums: NDArray  #: block by block, over some views
    totals: NDArray  #: float64: the tile, over all views


class Blocks(NamedTuple):
    """The blocks of a tile, numbered row by row."""

    total: int
    across: int
    height: int
    width: int
    half: float  #: half the tile's edge, where frames have their centre


@inline
def _note_middles(spec: Spec, blocks: Blocks, middles: NDArray) -> None:
    for at in range(0, blocks.total, spec.lanes):
        i, j = lane_grid(spec, at, blocks.across)
        store(middles, at, (i + 0.5) * blocks.height - blocks.half)
        store(middles, at + NOTED, (j + 0.5) * blocks.width - blocks.half)


@inline
def _survey(spec: Spec, frame: Frame, blocks: Blocks, window: int, out: Scratch) -> None:
    """Note each block's middle, and the first bin of a window around its cells."""
    for at in range(0, blocks.total, spec.lanes):
        i, j = load(spec, out.middles, at), load(spec, out.middles, at + NOTED)
        shadow, _ = cast(spec, frame, centre(frame), ramps(frame, i, j), splat(spec, 0.0), True)
        start = floor(shadow.centre + ((0.5 if spec.beam == PARALLEL else 1.0) - window // 2))
        store(out.starts, at, whole(clamp(start, frame.least + (PAD - GAP), frame.most)))
        if spec.beam != PARALLEL:
            note(spec, frame, out.notes, at, i, j)
            store(out.notes, at + 3 * NOTED, start - spec.rounder)
        elif out.notes.itemsize == 8:
            store(out.notes, at, shadow.centre - start)
        else:  # counting from the window keeps float32 exact in large tiles
            store(out.starts, at + NOTED, whole((shadow.centre - start) * WHOLE))
    if spec.beam == FLAT and spec.box:
        edge = len(out.totals)
        for at in range(0, edge, spec.lanes):
            store(out.sharpness, at, sharpness(spec, frame, 0, at + 0.5 - blocks.half))
            store(out.sharpness, at + edge, sharpness(spec, frame, 1, at + 0.5 - blocks.half))


@inline
def _land(
    spec: Spec, frame: Frame, block: int, first: int, sharp: tuple[Vector, Vector], scratch: Scratch
) -> tuple[Landing, Vector]:
    """Return where a surveyed block lands, whose rows and columns are so `sharp`, and its gains."""
    i, j = lane_grid(spec, 0, spec.block_width)
    ramp = ramps(frame, i - 0.5 * (spec.block_height - 1), j - 0.5 * (spec.block_width - 1))
    anchor, first = noted(scratch.notes, block), first + item(scratch.starts, block)
    if spec.beam == PARALLEL:
        shadow, gain = cast(spec, frame, anchor, ramp, splat(spec, 0.0), True)
        place = item(scratch.notes, block) if spec.double else item(scratch.starts, block + NOTED)
        cell, fraction = take_apart(spec, places_of(spec, ramp[2]) + place)
        shadow = Shadow(fraction, shadow.width, shadow.density)
        steep = shadow.density * 2.0
        return Landing(first, cell, shadow, 1.0, fraction * steep - 1.5 * steep, steep), gain
    origin = splat(spec, item(scratch.notes, block + 3 * NOTED))
    rounded = cast(spec, frame, anchor, ramp, origin, True)[0].centre
    shadow, gain = cast(spec, frame, anchor, ramp, rounded + origin, True)
    lean, steep = shadow.centre * (shadow.density * 2.0), shadow.density * 2.0
    if spec.beam == FLAT:
        lean, steep = cut(anchor, ramp, rounded + origin, *sharp)
    return Landing(first, lowest_bits(rounded), shadow, -0.5, lean, steep), gain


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
            sharp, at = (
                (of_rows, load_by_columns(spec, scratch.sharpness, left)),
                block * spec.lanes,
            )
            landing, gain = _land(spec, frame, block, first, sharp, scratch)
            value = weighted_sum(spec, landing, taps, data) * gain
            store(scratch.sums, at, load(spec, scratch.sums, at) + value)
            block, left = block + 1, left + spec.block_width * by_rows
        top += spec.block_height


@inline
def _gather(
    spec: Spec, frame: Frame, blocks: Blocks, data: NDArray, first: int, sums: NDArray
) -> None:
    """Do what `_pick` does, for shadows of any width and in any place."""
    size = blocks.height * blocks.width
    for part in range(0, size, spec.lanes):
        i, j = lane_grid(spec, part, blocks.width)
        ramp, at = ramps(frame, i + 0.5, j + 0.5), part
        for top in range(0, blocks.total // blocks.across * blocks.height, blocks.height):
            for left in range(0, blocks.across * blocks.width, blocks.width):
                a, b, c = ramps(frame, top - blocks.half, left - blocks.half)
                anchor = a + frame.a[2], b + frame.b[2], c + frame.c[2]
                shadow, gain = cast(spec, frame, anchor, ramp, splat(spec, 0.0), False)
                cell = first_cell(low_end(spec, shadow), frame.least, frame.most)
                value, before, more = splat(spec, 0.0), splat(spec, 1.0), True
                while more:
                    near, bins = counted_from(shadow, cell), gather_quads(data, first, whole(cell))
                    more = spec.area and reaches(
                        spec, high_end(spec, shadow), frame.most, cell + (spec.taps - 1)
                    )
                    for n in range(1, spec.taps):
                        past = tail(spec, near, n)
                        value, before = value + difference(before, past) * bins[n - 1], past
                    if not more:
                        value += before * bins[spec.taps - 1]
                    cell = min(cell + (spec.taps - 1), frame.most)
                store(sums, at, load(spec, sums, at) + value * gain)
                at += size


@inline
def _add_view(
    spec: Spec, frame: Frame, blocks: Blocks, data: NDArray, first: int, scratch: Scratch
) -> None:
    down, across = longest_steps(spec, frame, blocks.half, blocks.half)
    span = down * (spec.block_height - 1) + across * (spec.block_width - 1)
    taps = max(taps_for(spec, max(down, across)), spec.taps)
    window, most = (spec.window, MOST_TAPS) if spec.permutes else (WIDEST, spec.taps)
    if span + 1.01 <= window and taps <= most:
        # Parallel beams find their cells by rounding down, and fans by rounding.
        lead = lead_for(spec, int(taps)) + (0.0 if spec.beam == PARALLEL else 0.5)
        frame = shifted(spec, frame, lead)
        _survey(spec.surveying, frame, blocks, window, scratch)
        if not (spec.area and spec.permutes) or taps == spec.taps:
            _pick(spec, frame, blocks, spec.taps, data, first, scratch)
        elif taps == spec.taps + 1:
            _pick(spec, frame, blocks, spec.taps + 1, data, first, scratch)
        else:
            _pick(spec, frame, blocks, int(taps), data, first, scratch)
    else:
        _gather(spec.single, frame, blocks, data, first, scratch.sums)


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
        blocks = Blocks((rows + tall - 1) // tall * across, across, tall, wide, 0.5 * edge)
        _note_middles(spec.surveying, blocks, scratch.middles)
        totals[:] = 0.0
        for q0 in range(0, len(views), VIEWS_PER_SUM):
            sums[:] = 0.0
            for q in range(q0, min(q0 + VIEWS_PER_SUM, len(views))):
                i, j = i0 + blocks.half - 0.5, j0 + blocks.half - 0.5
                frame = frame_at(spec, views[q], pitch - GAP, i, j)
                first = q * pitch + GAP - PAD + frame.origin
                ahead = first + 2 * pitch  # a later view most likely needs the same bins
                prefetch_span(data, ahead - edge, ahead + edge)
                _add_view(spec, frame, blocks, data, first, scratch)
            for block in range(blocks.total):
                at = block // across * tall * edge + block % across * wide
                add_block(spec, totals, at, edge, load(spec, sums, block * spec.lanes))
        for i in range(rows):
            span = spans[i0 + i, 0] - j0, spans[i0 + i, 1] - j0
            copy_span(totals[i], span, 0, out[i0 + i, j0 : j0 + columns])
