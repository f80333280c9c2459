"""Stacks of slices that share one 2D geometry. The lanes are slices.

Weights are worked out once per pixel and view, and then serve a whole *slab* of slices, as
many as a vector has lanes. Sinograms are laid out as (view, padded bin, slice of the slab).

Stores are what costs, so both directions sum in registers. Back, a pixel collects several views.
Forward, the pixels of a tile are sorted by their cells, and each cell collects its pixels.
"""

import math
from typing import NamedTuple

from numpy import uint64 as uint
from numpy.typing import NDArray

from .beams import Frame, cast, centre, frame_at, longest_steps, ramps
from .compiler import ZERO, inline, kernel
from .footprint import PAD, counted_from, first_cell, high_end, low_end, reaches, tail, taps_for
from .lanes import Vector, difference, largest, splat, whole
from .memory import item, load, prefetch, store
from .spec import PARALLEL, Spec
from .tiles import Pair, copy_span, put_span, tile_at

#: Rows and columns of a tile.
ROWS, COLUMNS = 16, 16
PIXELS = ROWS * COLUMNS
#: Pixels are numbered square by square, so that those in a row need few bins and cache sets.
SQUARE = 4
#: Sets of weights that a pixel collects at once. Their bins then stay in the first-level cache.
SETS = 6
#: Numbers from one plane of weights to the next; the extra keeps them in different cache sets.
PLANE = PIXELS + 16


class Scratch(NamedTuple):
    """One thread's tile and notes. A *set* gives each pixel a cell, and weights for two bins."""

    voxels: NDArray  #: (`PIXELS`, lanes)
    grid: NDArray  #: each pixel's row, and then its column, counted from the tile's centre
    weights: NDArray  #: two planes per set
    cells: NDArray  #: int32, one plane per set
    ahead: NDArray  #: int64: for each set, where the tile will land in a later view
    left: NDArray  #: each pixel's tail after the sets so far
    chains: NDArray  #: int32: for each padded bin a pixel with that cell, or -1; all start so
    links: NDArray  #: int32: for each pixel the next with its cell, or -1


@inline
def _number(i: int, j: int) -> int:
    return (i // SQUARE * COLUMNS + j // SQUARE * SQUARE + i % SQUARE) * SQUARE + j % SQUARE


@inline
def _lay_out(grid: NDArray) -> None:
    for i in range(ROWS):
        for j in range(COLUMNS):
            grid[0, _number(i, j)] = i - 0.5 * (ROWS - 1)
            grid[1, _number(i, j)] = j - 0.5 * (COLUMNS - 1)


@inline
def _is_plain(spec: Spec, frame: Frame) -> bool:
    """Tell whether a tile is clear of the source, and none of its pixels feeds over two bins."""
    down, across = longest_steps(spec, frame, 0.5 * ROWS, 0.5 * COLUMNS)
    return down < math.inf and taps_for(spec, max(down, across)) <= 2


@inline
def _weigh_as(
    spec: Spec, frame: Frame, plain: bool, first: int, skip: int, number: int, out: Scratch
) -> tuple[bool, Pair]:
    more, zero, at = False, splat(spec, 0.0), ZERO
    least, most = splat(spec, frame.most), splat(spec, frame.least)
    while at < PIXELS:
        ramp = ramps(frame, load(spec, out.grid, at), load(spec, out.grid, PIXELS + at))
        shadow, gain = cast(spec, frame, centre(frame), ramp, zero, plain)
        cell = first_cell(low_end(spec, shadow), frame.least, frame.most)
        before, two = zero + 1.0, zero
        if not plain and skip:
            cell, before = min(cell + skip, frame.most), load(spec, out.left, at)
        near = counted_from(shadow, cell)
        one = tail(spec, near, 1.0)
        if not plain and (spec.area or spec.degree > 1):
            if reaches(spec, high_end(spec, shadow), frame.most, cell + 1.0):
                two, more = tail(spec, near, 2.0), True
            store(out.left, at, two)
            one = min(one, before)
        store(out.weights, 2 * number * PLANE + at, difference(before, one) * gain)
        store(out.weights, (2 * number + 1) * PLANE + at, difference(one, two) * gain)
        store(out.cells, number * PLANE + at, whole(cell) + first)
        least, most, at = min(least, cell), max(most, cell), at + spec.lanes
    return more, (first - int(largest(-least)), first + int(largest(most)))


@inline
def _weigh(
    spec: Spec, frame: Frame, plain: bool, first: int, skip: int, number: int, out: Scratch
) -> tuple[bool, Pair]:
    """Fill set `number` for the bins that lie `skip` past each pixel's first.

    Cells count from `first`. Return whether more bins follow, and the least and largest cell.
    """
    if plain:
        return _weigh_as(spec, frame, True, first, skip, number, out)
    return _weigh_as(spec, frame, False, first, skip, number, out)


@inline
def _collect_chain(
    spec: Spec, pixel: int, part: Pair, entire: bool, scratch: Scratch
) -> tuple[Vector, Vector]:
    """Return what a chain of pixels gives its two bins. Their weights may add up to one."""
    near = far = splat(spec, 0.0)
    while pixel >= 0:
        slab = load(spec, scratch.voxels, pixel * part[1] + part[0])
        near += slab if entire else slab * item(scratch.weights, pixel)
        far += slab * item(scratch.weights, PLANE + pixel)
        pixel = ZERO + item(scratch.links, pixel)
    return difference(near, far) if entire else near, far


@inline
def _project_chains(
    spec: Spec, cells: Pair, part: Pair, entire: bool, scratch: Scratch, data: NDArray
) -> None:
    """Add the slices from ``part[0]`` of a slab of ``part[1]`` to a range of `cells`."""
    left = splat(spec, 0.0)
    for cell in range(cells[0], cells[1] + 2):
        at, pixel = cell * part[1] + part[0], ZERO + item(scratch.chains, cell)
        prefetch(data, at + data.size, spec.lanes)  # the next view most likely needs it
        total = load(spec, data, at) + left
        near, left = _collect_chain(spec, pixel, part, entire, scratch)
        store(data, at, total + near)


@inline
def _project_set(spec: Spec, plain: bool, cells: Pair, scratch: Scratch, data: NDArray) -> None:
    """Add the tile to one view's bins, by set 0, with its least and largest of `cells`."""
    chains, links = scratch.chains, scratch.links
    for pixel in range(PIXELS):
        own = uint(item(scratch.cells, pixel))
        links[uint(pixel)], chains[own] = chains[own], pixel
    for first in range(0, spec.lanes, spec.short_lanes):
        if plain and spec.beam == PARALLEL:
            _project_chains(spec.short, cells, (first, spec.lanes), True, scratch, data)
        else:
            _project_chains(spec.short, cells, (first, spec.lanes), False, scratch, data)
    chains[cells[0] : cells[1] + 1] = -1


@inline
def _add_set(
    spec: Spec, total: Vector, pixel: int, n: int, scratch: Scratch, data: NDArray
) -> Vector:
    at, there = 2 * n * PLANE + pixel, item(scratch.cells, n * PLANE + pixel) * spec.lanes
    total += load(spec, data, there) * item(scratch.weights, at)
    return total + load(spec, data, there + spec.lanes) * item(scratch.weights, at + PLANE)


@inline
def _fetch_ahead(spec: Spec, pixel: int, ahead: NDArray, data: NDArray) -> None:
    """Have half a bin brought to the cache; over a tile, those around each set's cell `ahead`.

    Asking for them all at once would stall the core.
    """
    half, turn = spec.lanes // 2, pixel // SETS - PIXELS // SETS // 2
    prefetch(data, item(ahead, pixel % SETS) * spec.lanes + turn * half, half)


@inline
def _collect_sets(spec: Spec, count: int, scratch: Scratch, data: NDArray) -> None:
    """Add the bins of the first `count` sets to the tile."""
    for pixel in range(PIXELS):
        _fetch_ahead(spec, pixel, scratch.ahead, data)
        total = load(spec, scratch.voxels, pixel * spec.lanes)
        for n in range(0, count - 1, 2):
            total = _add_set(spec, total, pixel, n, scratch, data)
            total = _add_set(spec, total, pixel, n + 1, scratch, data)
        if count % 2:
            total = _add_set(spec, total, pixel, count - 1, scratch, data)
        store(scratch.voxels, pixel * spec.lanes, total)


@inline
def _fetch_below(spec: Spec, volume: NDArray, i: int, j: int, slab: int) -> None:
    """Have the slab of the pixel in the next row brought to the cache."""
    prefetch(volume[min(i + 1, len(volume) - 1), j], slab, spec.lanes)


@inline
def _frame(spec: Spec, view: NDArray, data: NDArray, i: int, j: int) -> Frame:
    return frame_at(
        spec, view, data.shape[1] - 2 * PAD, i + 0.5 * (ROWS - 1), j + 0.5 * (COLUMNS - 1)
    )


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    volume: NDArray,
    spans: NDArray,
    slab: int,
    tiles: Pair,
    scratch: Scratch,
    data: NDArray,
) -> None:
    """Add the projections of some `tiles` of the slab from slice `slab` to `data`."""
    voxels = scratch.voxels
    _lay_out(scratch.grid)
    for tile in range(tiles[0], tiles[1]):
        i0, j0, rows, _ = tile_at(tile, (ROWS, COLUMNS), volume.shape[0], volume.shape[1])
        for i in range(ROWS):
            for j in range(COLUMNS):
                if i < rows and spans[i0 + i, 0] <= j0 + j < spans[i0 + i, 1]:
                    _fetch_below(spec, volume, i0 + i, j0 + j, slab)
                    copy_span(
                        volume[i0 + i, j0 + j], (0, volume.shape[2]), slab, voxels[_number(i, j)]
                    )
                else:
                    voxels[_number(i, j)] = 0.0
        for q in range(len(views)):
            frame, skip, more = _frame(spec, views[q], data, i0, j0), ZERO, True
            plain = _is_plain(spec, frame)
            while more:  # once, unless a pixel feeds more than two bins
                more, cells = _weigh(spec.single, frame, plain, frame.origin, skip, 0, scratch)
                _project_set(spec, plain, cells, scratch, data[q])
                skip += 2


@kernel
def back(
    spec: Spec,
    views: NDArray,
    data: NDArray,
    spans: NDArray,
    slab: int,
    tiles: Pair,
    fresh: bool,
    scratch: Scratch,
    out: NDArray,
) -> None:
    """Add the backprojection of `data` to some `tiles` of the slab from slice `slab`.

    If `out` is `fresh`, it is written to instead.
    """
    voxels, count = scratch.voxels, ZERO
    _lay_out(scratch.grid)
    for tile in range(tiles[0], tiles[1]):
        i0, j0, rows, columns = tile_at(tile, (ROWS, COLUMNS), out.shape[0], out.shape[1])
        voxels[:] = 0.0
        for q in range(len(views)):
            frame, skip, more = _frame(spec, views[q], data, i0, j0), ZERO, True
            plain, first = _is_plain(spec, frame), q * data.shape[1] + frame.origin
            later = min(q + SETS, len(views) - 1)
            ahead = later * data.shape[1] + _frame(spec, views[later], data, i0, j0).origin
            while more:
                more, _ = _weigh(spec.single, frame, plain, first, skip, count, scratch)
                scratch.ahead[count] = ahead
                skip, count = skip + 2, count + 1
                if count == SETS:
                    _collect_sets(spec, SETS, scratch, data)
                    count = 0
        if count:
            _collect_sets(spec, count, scratch, data)
            count = 0
        for i in range(i0, i0 + rows):
            for j in range(j0, j0 + columns):
                span = ZERO, out.shape[2] if spans[i, 0] <= j < spans[i, 1] else ZERO
                _fetch_below(spec, out, i, j, slab)
                put_span(voxels[_number(i - i0, j - j0)], span, slab, fresh, out[i, j])
