"""Forward projection and backprojection of a 2D image, tile by tile.

Forward: a vector is a line of pixels across the rays. It walks along the rays for a *run* of
as many pixels as stay within one quad of bins, summing in registers, and only then scatters.

Back: a vector is a compact block of pixels, whose bins lie close enough for a permute.
"""

from numpy.typing import NDArray

from .beams import Frame, cast, frame_at, steps, transposed
from .compiler import inline, kernel
from .footprint import (
    PAD,
    Shadow,
    clamp,
    confine,
    high_end,
    part_in,
    shares,
    tails,
    untail,
    weighted_sum,
)
from .lanes import Vector, all_within, any_above, floor, iota, splat, whole
from .memory import gather_quads, item, load, pick_quads, prefetch, store
from .scatter import FIRST_TURN, PIXELS_PER_FOLD, Scatter, copy_offsets, flush, fold, push
from .spec import PARALLEL, Spec
from .tiles import MARGIN, VIEWS_PER_SUM, Pair, copy_span, lane_grid, note, noted, tile_at

TILE = 32
CENTRE = 0.5 * (TILE - 1)
COPIES = 4
#: Numbers in the `notes` of both kernels; the extra keeps their planes in different cache sets.
NOTES = 3 * (TILE * TILE + 80)


@kernel
def pack(image: NDArray, spans: NDArray, tiles: NDArray, start: int, stop: int) -> None:
    """Copy tiles of the image, each as it is and transposed, with zeros around the spans."""
    for tile in range(start, stop):
        i0, j0, rows, _ = tile_at(tile, TILE, image.shape[0], image.shape[1])
        straight, turned = tiles[tile, 0], tiles[tile, 1]
        for i in range(rows):
            copy_span(image[i0 + i], spans[i0 + i], j0, straight[i])
        straight[rows:] = 0.0
        for j in range(TILE):
            for i in range(TILE):
                turned[j, i] = straight[i, j]


@inline
def _line(
    spec: Spec, frame: Frame, column: Vector, notes: NDArray, pixels: NDArray, at: int, i: int
) -> tuple[Shadow, Vector]:
    """Return the shadows and masses of line `i`. Parallel beams are too cheap to keep notes."""
    if spec.beam != PARALLEL:
        return noted(spec, notes, i * spec.lanes)
    shadow, _ = cast(spec, frame, splat(spec, item(notes, i)), column)
    return shadow, load(spec, pixels, at + i * TILE)


@inline
def _project_strip(
    spec: Spec,
    frame: Frame,
    pixels: NDArray,
    at: int,
    column: Vector,
    rows: int,
    run: int,
    offset: Vector,
    notes: NDArray,
    scatter: Scatter,
    turn: int,
) -> int:
    """Scatter a strip of `rows` lines from ``pixels[at]``, in runs of at most `run` lines."""
    if spec.beam != PARALLEL:
        row = splat(spec, -CENTRE)
        for i in range(rows):
            shadow, gain = cast(spec, frame, row, column)
            note(spec, notes, i * spec.lanes, shadow, gain * load(spec, pixels, at + i * TILE))
            row += 1.0
    start = 0
    while start < rows:
        stop = min(start + run, rows)
        first, mass = _line(spec, frame, column, notes, pixels, at, start)
        least, most = first.low, high_end(spec, first)
        # A parallel run has its extremes at its ends; one that passes the source need not.
        for i in range(stop - 1 if spec.beam == PARALLEL else start + 1, stop):
            shadow, _ = _line(spec, frame, column, notes, pixels, at, i)
            least, most = min(least, shadow.low), max(most, high_end(spec, shadow))
        cell = floor(clamp(least, frame.least, frame.most))
        # A run fits if it is short, or if it starts in the far padding.
        if not any_above(min(most, frame.most + spec.cells) - cell, spec.cells):
            total = one = two = three = splat(spec, 0.0)
            for i in range(start, stop):
                shadow, mass = _line(spec, frame, column, notes, pixels, at, i)
                a, b, c = tails(spec, shadow, cell)
                total, one, two, three = (
                    total + mass,
                    one + a * mass,
                    two + b * mass,
                    three + c * mass,
                )
            target = whole(cell) * (4 * COPIES) + offset
            turn = push(spec, scatter, turn, target, untail(total, (one, two, three)))
        elif run > 1:
            run -= 1
            continue
        elif spec.area:
            while any_above(min(most, frame.most), cell):
                part, fraction = part_in(spec, first, cell)
                a, b, c = tails(spec, part, cell)
                total = mass * fraction
                target = whole(cell) * (4 * COPIES) + offset
                quad = untail(total, (a * total, b * total, c * total))
                turn = push(spec, scatter, turn, target, quad)
                cell = min(cell + spec.cells, frame.most)
        start = stop
    return turn


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    tiles: NDArray,
    shape: Pair,
    band: Pair,
    notes: NDArray,
    scatter: Scatter,
    out: NDArray,
) -> None:
    """Add the projections of the packed tiles in `band` to `out`, one row per view."""
    bins = out.shape[1]
    length = bins + 2 * PAD
    batch = len(scatter.slots) // (4 * COPIES * length)
    per_fold = PIXELS_PER_FOLD * bins // (TILE * TILE) + 1
    for i in range(TILE):
        notes[i] = i - CENTRE
    for q0 in range(0, len(views), batch):
        count = min(batch, len(views) - q0)
        share = TILE * TILE // count
        for first in range(band[0], band[1], per_fold):
            turn = FIRST_TURN
            for tile in range(first, min(first + per_fold, band[1])):
                i0, j0, height, width = tile_at(tile, TILE, shape[0], shape[1])
                for q in range(count):
                    frame = frame_at(spec, views, q0 + q, bins, i0 + CENTRE, j0 + CENTRE)
                    along, across = steps(spec, frame)
                    at, rows, columns = 2 * tile * TILE * TILE, height, width
                    if along > across:
                        frame, along, across = transposed(frame), across, along
                        at, rows, columns = at + TILE * TILE, width, height
                    ahead = at + 2 * TILE * TILE + q * share  # the views fetch the next tile
                    prefetch(tiles, ahead, ahead + share)
                    room = (spec.cells - 1 - (across if spec.area else 0.0)) / along
                    run = 1 + int(min(room, TILE)) if room > 0.0 else 1
                    offset = copy_offsets(spec, COPIES) + (q * length + frame.origin) * 4 * COPIES
                    for j in range(0, columns, spec.lanes):
                        column = iota(spec) + (j - CENTRE)
                        turn = _project_strip(
                            spec,
                            frame,
                            tiles,
                            at + j,
                            column,
                            rows,
                            run,
                            offset,
                            notes,
                            scatter,
                            turn,
                        )
            flush(spec, scatter, turn)
            for q in range(count):
                fold(scatter.slots, q * length + PAD, COPIES, 2, out[q0 + q])
            scatter.slots[:] = 0.0


@inline
def _survey(spec: Spec, frame: Frame, rows: int, columns: int, notes: NDArray) -> int:
    """Note a tile's blocks, column by column, and return the number of pixels noted."""
    top, column = lane_grid(spec, 0, spec.block_width)
    top, column, at = top - CENTRE, column - CENTRE, 0
    for _ in range(0, columns, spec.block_width):
        row = top
        for _ in range(0, rows, spec.block_height):
            shadow, gain = cast(spec, frame, row, column)
            note(spec, notes, at, confine(spec, shadow, frame.least, frame.most)[0], gain)
            at, row = at + spec.lanes, row + spec.block_height
        column += spec.block_width
    return at


@inline
def _pick_block(
    spec: Spec, frame: Frame, data: NDArray, first: int, notes: NDArray, at: int, sums: NDArray
) -> bool:
    """Backproject a noted block with permutes, or return False where its bins are too many."""
    shadow, gain = noted(spec, notes, at)
    middle = 0.5 * (item(notes, at) + item(notes, at + spec.lanes - 1))
    if spec.area:
        shadow = Shadow(clamp(shadow.low, frame.least, frame.most), shadow.width, shadow.density)
        middle = min(middle, frame.most) if middle > frame.least else frame.least
    start = int(middle + (0.5 + 2**30)) - (2**30 + spec.window // 2)  # int() must round down
    cell = floor(shadow.low)
    index = whole(cell) - start
    if not all_within(index, spec.window):
        return False
    values = pick_quads(spec, data, first + start, index)
    if spec.area and spec.cells > 2 and not any_above(shadow.width, 1.0):
        value = weighted_sum(spec.narrow, shares(spec.narrow, shadow, cell), values)
    elif spec.area and any_above(shadow.low - cell + shadow.width, spec.cells):
        return False
    else:
        value = weighted_sum(spec, shares(spec, shadow, cell), values)
    store(sums, at, load(spec, sums, at) + value * gain)
    return True


@inline
def _gather(
    spec: Spec, frame: Frame, data: NDArray, first: int, notes: NDArray, at: int, sums: NDArray
) -> None:
    """Backproject any noted vector, lane by lane."""
    shadow, gain = noted(spec, notes, at)
    shadow, cell, most = confine(spec, shadow, frame.least, frame.most)
    total = load(spec, sums, at)
    while True:
        part, fraction = part_in(spec, shadow, cell)
        values = gather_quads(data, first, whole(cell))
        total += weighted_sum(spec, shares(spec, part, cell), values) * (fraction * gain)
        cell = min(cell + spec.cells, frame.most)
        if not (spec.area and any_above(most, cell)):
            break
    store(sums, at, total)


@kernel
def back(
    spec: Spec,
    views: NDArray,
    bins: int,
    data: NDArray,
    spans: NDArray,
    band: Pair,
    notes: NDArray,
    sums: NDArray,
    totals: NDArray,
    out: NDArray,
) -> None:
    """Write the backprojection of padded `data` to the tiles of `out` in `band`."""
    tall, wide = spec.block_height, spec.block_width
    for tile in range(band[0], band[1]):
        i0, j0, rows, columns = tile_at(tile, TILE, out.shape[0], out.shape[1])
        totals[:] = 0.0
        for q0 in range(0, len(views), VIEWS_PER_SUM):
            sums[:] = 0.0
            for q in range(q0, min(q0 + VIEWS_PER_SUM, len(views))):
                frame = frame_at(spec, views, q, bins, i0 + CENTRE, j0 + CENTRE)
                first = MARGIN + q * (bins + 2 * PAD) + frame.origin
                ahead = first + 2 * (bins + 2 * PAD)  # a later view most likely needs the same bins
                prefetch(data, ahead - TILE, ahead + TILE)
                count = _survey(spec, frame, rows, columns, notes)
                for at in range(0, count, spec.lanes):
                    if not (
                        spec.permutes and _pick_block(spec, frame, data, first, notes, at, sums)
                    ):
                        for n in range(at, at + spec.lanes, spec.native):
                            _gather(spec.single, frame, data, first, notes, n, sums)
            for n in range(len(sums)):
                totals[n] += sums[n]
        height = (rows + tall - 1) // tall * tall
        for i in range(rows):
            line, start, stop = out[i0 + i, j0:], spans[i0 + i, 0] - j0, spans[i0 + i, 1] - j0
            for j in range(columns):
                value = item(totals, (j // wide * height + i) * wide + j % wide)
                line[j] = value if start <= j < stop else 0.0
