"""Backprojection to a 2D image, tile by tile.

A vector is a compact *block* of pixels. Their bins lie so close together that one contiguous
load and a permute fetch them. A survey finds each block's window of bins beforehand, and one
bound per tile tells whether all windows fit. Where they do not, the lanes gather one by one.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from .beams import NOTED, Frame, cast, centre, frame_at, longest_steps, note, noted, ramps
from .compiler import inline, kernel
from .fixed import BITS, places_of, take_apart
from .footprint import (
    PAD,
    Shadow,
    clamp,
    counted_from,
    first_cell,
    high_end,
    lead_for,
    low_end,
    own_tail,
    reaches,
    tail,
    taps_for,
)
from .lanes import Vector, difference, floor, splat, whole
from .memory import gather_quads, item, load, load_window, pick, prefetch, store
from .spec import PARALLEL, Spec
from .tiles import Pair, lane_grid, tile_at

#: The widest window, and the most bins that a pixel may feed through windows.
WIDEST, MOST_TAPS = 32, 16
#: Zeros before and after each view's bins: a window, and its shifts for the taps.
GAP = WIDEST + MOST_TAPS
#: Views per running float32 sum.
VIEWS_PER_SUM = 128


class Scratch(NamedTuple):
    """One thread's notes on the blocks of a tile, and their sums."""

    notes: NDArray  #: ``A, B, C`` in the middle of each block, and where its positions count from
    starts: NDArray  #: int32: each block's window, and its place in that, in fixed point
    sums: NDArray  #: block by block, over some views
    totals: NDArray  #: float64, over all views; its shape is the tile's


class Blocks(NamedTuple):
    """The blocks of a tile, numbered row by row."""

    total: int
    across: int
    height: int
    width: int
    half: float  #: half the tile's edge, where frames have their centre


@inline
def _survey(
    spec: Spec, frame: Frame, blocks: Blocks, window: int, lead: float, out: Scratch
) -> None:
    """Note each block's middle, and the first bin of a window around its cells."""
    for at in range(0, blocks.total, spec.lanes):
        i, j = lane_grid(spec, at, blocks.across)
        i, j = (i + 0.5) * blocks.height - blocks.half, (j + 0.5) * blocks.width - blocks.half
        shadow, _ = cast(spec, frame, centre(frame), ramps(frame, i, j), splat(spec, lead), True)
        start = floor(shadow.centre + (0.5 - window // 2))
        store(out.starts, at, whole(clamp(start, frame.least + (PAD - GAP), frame.most)))
        if spec.beam == PARALLEL:  # counting from the window keeps float32 exact in large tiles
            store(out.notes, at, shadow.centre - start)
            store(out.starts, at + NOTED, whole((shadow.centre - start) * 2.0**BITS))
        else:
            note(spec, frame, out.notes, at, i, j)
            store(out.notes, at + 3 * NOTED, start + lead)


@inline
def _find(spec: Spec, frame: Frame, block: int, scratch: Scratch) -> tuple[Vector, Shadow, Vector]:
    """Return a block's cells within its window, its shadows as `own_tail` takes them, and gains."""
    i, j = lane_grid(spec, 0, spec.block_width)
    ramp = ramps(frame, i - 0.5 * (spec.block_height - 1), j - 0.5 * (spec.block_width - 1))
    origin = splat(spec, item(scratch.notes, block + 3 * NOTED))
    shadow, gain = cast(spec, frame, noted(scratch.notes, block), ramp, origin, True)
    if spec.beam == PARALLEL:
        place = item(scratch.notes, block) if spec.double else item(scratch.starts, block + NOTED)
        places = places_of(spec, ramp[2]) + place
    else:
        places = places_of(spec, shadow.centre)
    cell, fraction = take_apart(spec, places)
    return cell, Shadow(fraction, shadow.width, shadow.density), gain


@inline
def _bins(spec: Spec, data: NDArray, start: int, cell: Vector) -> Vector:
    return pick(load_window(spec, data, start), cell)


@inline
def _pick(
    spec: Spec, frame: Frame, blocks: Blocks, taps: int, data: NDArray, first: int, scratch: Scratch
) -> None:
    """Add one view, whose bins count from ``data[first]``, to the sums of surveyed blocks."""
    for block in range(blocks.total):
        cell, shadow, gain = _find(spec, frame, block, scratch)
        start = first + item(scratch.starts, block)
        window = load_window(spec, data, start)
        if not spec.permutes:  # one short load per lane, from a window that exists in name only
            bins = gather_quads(data, start, cell & (WIDEST - 1))
            before = own_tail(spec, shadow, taps, 1)
            value = (1.0 - before) * bins[0]
            for n in range(2, spec.taps):
                past = own_tail(spec, shadow, taps, n)
                value, before = value + difference(before, past) * bins[n - 1], past
            value += before * bins[spec.taps - 1]
        elif taps == 2:
            rise = load_window(spec, data, start + 1) - window
            if spec.area:
                value = pick(window, cell) + pick(rise, cell) * own_tail(spec, shadow, taps, 1)
            else:  # even with rounding, this is not negative where the bins are not
                value = pick(window - rise, cell) + pick(rise, cell) * shadow.centre
        else:
            # The first taps are written out, so that they share what they have in common.
            one, two = own_tail(spec, shadow, taps, 1), own_tail(spec, shadow, taps, 2)
            last = own_tail(spec, shadow, taps, 3) if taps > 3 else two
            value = (1.0 - one) * pick(window, cell) + difference(one, two) * _bins(
                spec, data, start + 1, cell
            )
            if taps > 3:
                value += difference(two, last) * _bins(spec, data, start + 2, cell)
            for n in range(4, taps):
                before, last = last, own_tail(spec, shadow, taps, n)
                value += difference(before, last) * _bins(spec, data, start + n - 1, cell)
            value += last * _bins(spec, data, start + taps - 1, cell)
        at = block * spec.lanes
        store(scratch.sums, at, load(spec, scratch.sums, at) + value * gain)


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
        lead = lead_for(spec, int(taps))
        _survey(
            spec.precise if spec.beam == PARALLEL else spec.single,
            frame,
            blocks,
            window,
            lead,
            scratch,
        )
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
        for q0 in range(0, len(views), VIEWS_PER_SUM):
            sums[:] = 0.0
            for q in range(q0, min(q0 + VIEWS_PER_SUM, len(views))):
                i, j = i0 + blocks.half - 0.5, j0 + blocks.half - 0.5
                frame = frame_at(spec, views[q], pitch - GAP, i, j)
                first = q * pitch + GAP - PAD + frame.origin
                ahead = first + 2 * pitch  # a later view most likely needs the same bins
                prefetch(data, ahead - edge, ahead + edge)
                _add_view(spec, frame, blocks, data, first, scratch)
            for at in range(0, blocks.total * spec.lanes, spec.lanes):
                for n in range(at, at + spec.lanes):
                    totals.flat[n] = item(sums, n) + (item(totals, n) if q0 else 0.0)
        for i in range(rows):
            line, start, stop = out[i0 + i, j0:], spans[i0 + i, 0] - j0, spans[i0 + i, 1] - j0
            first = i // tall * across * spec.lanes + i % tall * wide
            for j in range(columns):
                value = item(totals, first + j // wide * spec.lanes + j % wide)
                line[j] = value if start <= j < stop else 0.0
