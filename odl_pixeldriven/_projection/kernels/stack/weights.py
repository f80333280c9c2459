"""The weights of a tile's pixels in one view, which serve a whole slab of slices.

A slab has as many slices as a vector has lanes. Sinograms are laid out as (view, padded bin,
slice of the slab). A *set* of weights gives each pixel a cell, and its shares of two bins.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..beams.footprint import (
    PAD,
    counted_from,
    first_cell,
    high_end,
    low_end,
    reaches,
    tail,
    taps_for,
)
from ..beams.line_detector import Frame, cast, centre, frame_at, longest_steps, ramps
from ..compiling import ZERO, inline
from ..simd.memory import load, prefetch, store
from ..simd.records import Record, field
from ..simd.vector import difference, largest, splat, whole
from ..spec import Spec
from ..tiles import Pair

#: Rows and columns of a tile.
ROWS, COLUMNS = 16, 16
PIXELS = ROWS * COLUMNS
#: Pixels are numbered square by square, so that those in a row need few bins and cache sets.
SQUARE = 4
#: Sets of weights that a pixel collects at once. Their bins then stay in the first-level cache.
SETS = 6
#: Numbers from one set of weights to the next; the extra keeps them in different cache sets.
PLANE = PIXELS + 16


class PixelTable(Record):
    """Where the pixels of a tile land."""

    row: NDArray = field(PIXELS)  #: counted from the tile's centre
    column: NDArray = field(PIXELS)
    cells: NDArray = field(SETS * PLANE, np.int32)
    near: NDArray = field(SETS * PLANE)  #: the weight of the cell's first bin
    far: NDArray = field(SETS * PLANE)  #: and of its second
    left: NDArray = field(PIXELS)  #: the tail after the sets so far
    links: NDArray = field(PIXELS, np.int32)  #: forward: the next pixel with the same cell, or -1


class Scratch(NamedTuple):
    """One thread's memory."""

    voxels: NDArray  #: (`PIXELS`, lanes)
    table: PixelTable
    chains: NDArray  #: int32: for each padded bin a pixel with that cell, or -1; all start so


@inline
def number_of(i: int, j: int) -> int:
    """Return the number of a tile's pixel."""
    return (i // SQUARE * COLUMNS + j // SQUARE * SQUARE + i % SQUARE) * SQUARE + j % SQUARE


@inline
def lay_out(table: PixelTable) -> None:
    """Fill in the pixels' rows and columns."""
    for i in range(ROWS):
        for j in range(COLUMNS):
            table.row[number_of(i, j)] = i - 0.5 * (ROWS - 1)
            table.column[number_of(i, j)] = j - 0.5 * (COLUMNS - 1)


@inline
def is_plain(spec: Spec, frame: Frame) -> bool:
    """Tell whether a tile is clear of the source, and none of its pixels feeds over two bins."""
    down, across = longest_steps(spec, frame, 0.5 * ROWS, 0.5 * COLUMNS)
    return down < math.inf and taps_for(spec, max(down, across)) <= 2


@inline
def _weigh_as(
    spec: Spec, frame: Frame, plain: bool, first: int, skip: int, number: int, out: PixelTable
) -> tuple[bool, Pair]:
    more, zero, at = False, splat(spec, 0.0), ZERO
    least, most = splat(spec, frame.most), splat(spec, frame.least)
    while at < PIXELS:
        ramp = ramps(frame, load(spec, out.row, at), load(spec, out.column, at))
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
        store(out.near, number * PLANE + at, difference(before, one) * gain)
        store(out.far, number * PLANE + at, difference(one, two) * gain)
        store(out.cells, number * PLANE + at, whole(cell) + first)
        least, most, at = min(least, cell), max(most, cell), at + spec.lanes
    return more, (first - int(largest(-least)), first + int(largest(most)))


@inline
def weigh(
    spec: Spec, frame: Frame, plain: bool, first: int, skip: int, number: int, out: PixelTable
) -> tuple[bool, Pair]:
    """Fill set `number` for the bins that lie `skip` past each pixel's first.

    Cells count from `first`. Return whether more bins follow, and the least and largest cell.
    """
    if plain:
        return _weigh_as(spec, frame, True, first, skip, number, out)
    return _weigh_as(spec, frame, False, first, skip, number, out)


@inline
def fetch_below(spec: Spec, volume: NDArray, i: int, j: int, slab: int) -> None:
    """Have the slab of the pixel in the next row brought to the cache."""
    prefetch(volume[min(i + 1, len(volume) - 1), j], slab, spec.lanes)


@inline
def frame_of_tile(spec: Spec, view: NDArray, data: NDArray, i: int, j: int) -> Frame:
    """Return a view as seen from the tile that starts at ``(i, j)``."""
    return frame_at(
        spec, view, data.shape[1] - 2 * PAD, i + 0.5 * (ROWS - 1), j + 0.5 * (COLUMNS - 1)
    )
