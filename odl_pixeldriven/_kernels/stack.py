"""Stacks of slices that share one 2D geometry. The lanes are slices.

Weights are worked out once per pixel and view, and then serve a whole *slab* of slices, as
many as a vector has lanes. Sinograms are laid out as (view, padded bin, slice of the slab).

Stores are what costs, so both directions sum in registers. Back, a pixel collects several views.
Forward, the pixels of a tile are sorted by their cells, and each cell collects its pixels.
"""

from typing import NamedTuple

from numpy import uint64 as uint
from numpy.typing import NDArray

from .beams import Frame, cast, centre, frame_at, ramps
from .compiler import ZERO, inline, kernel
from .footprint import PAD, counted_from, first_cell, high_end, low_end, reaches, tail
from .lanes import difference, largest, splat, whole
from .memory import item, load, store
from .spec import Spec
from .tiles import Pair, add_span, copy_span, lane_grid, tile_at

#: Rows and columns of a tile.
ROWS, COLUMNS = 16, 16
PIXELS = ROWS * COLUMNS
#: Sets of weights that a pixel collects at once. Their bins then stay in the first-level cache.
SETS = 4
#: Numbers from one plane of weights to the next; the extra keeps them in different cache sets.
PLANE = PIXELS + 16


class Scratch(NamedTuple):
    """One thread's tile and notes. A *set* gives each pixel a cell, and weights for two bins."""

    voxels: NDArray  #: (`ROWS`, `COLUMNS`, lanes)
    weights: NDArray  #: two planes per set
    cells: NDArray  #: int32, one plane per set
    left: NDArray  #: each pixel's tail after the sets so far
    chains: NDArray  #: int32: for each padded bin a pixel with that cell, or -1; all start so
    links: NDArray  #: int32: for each pixel the next with its cell, or -1


@inline
def _weigh(
    spec: Spec, frame: Frame, first: int, skip: int, number: int, out: Scratch
) -> tuple[bool, int, int]:
    """Fill set `number` for the bins that lie `skip` past each pixel's first.

    Cells count from `first`. Return whether more bins follow, and the least and largest cell.
    """
    more, zero = False, splat(spec, 0.0)
    least, most = splat(spec, frame.most), splat(spec, frame.least)
    for at in range(0, PIXELS, spec.lanes):
        i, j = lane_grid(spec, at, COLUMNS)
        ramp = ramps(frame, i - 0.5 * (ROWS - 1), j - 0.5 * (COLUMNS - 1))
        shadow, gain = cast(spec, frame, centre(frame), ramp, zero, False)
        cell = min(first_cell(low_end(spec, shadow), frame.least, frame.most) + skip, frame.most)
        near, before = counted_from(shadow, cell), load(spec, out.left, at) if skip else zero + 1.0
        one, two = tail(spec, near, 1.0), zero
        if (spec.area or spec.degree > 1) and reaches(
            spec, high_end(spec, shadow), frame.most, cell + 1.0
        ):
            two, more = tail(spec, near, 2.0), True
        if spec.area or spec.degree > 1:
            store(out.left, at, two)
            one = min(one, before)
        store(out.weights, 2 * number * PLANE + at, difference(before, one) * gain)
        store(out.weights, (2 * number + 1) * PLANE + at, difference(one, two) * gain)
        store(out.cells, number * PLANE + at, whole(cell) + first)
        least, most = min(least, cell), max(most, cell)
    return more, first - int(largest(-least)), first + int(largest(most))


@inline
def _project_set(spec: Spec, least: int, most: int, scratch: Scratch, data: NDArray) -> None:
    """Add the tile to one view's bins, by set 0, whose cells lie from `least` to `most`."""
    voxels, weights, cells, _, chains, links = scratch
    for pixel in range(PIXELS):
        own = uint(item(cells, pixel))
        links[uint(pixel)], chains[own] = chains[own], pixel
    far = splat(spec, 0.0)
    for cell in range(least, most + 1):
        near, far, pixel = far, splat(spec, 0.0), ZERO + item(chains, cell)
        chains[uint(cell)] = -1
        while pixel >= 0:
            slab = load(spec, voxels, pixel * spec.lanes)
            near, far = (
                near + slab * item(weights, pixel),
                far + slab * item(weights, PLANE + pixel),
            )
            pixel = ZERO + item(links, pixel)
        store(data, cell * spec.lanes, load(spec, data, cell * spec.lanes) + near)
    store(data, (most + 1) * spec.lanes, load(spec, data, (most + 1) * spec.lanes) + far)


@inline
def _collect_sets(spec: Spec, count: int, scratch: Scratch, data: NDArray) -> None:
    """Add the bins of the first `count` sets to the tile."""
    voxels, weights, cells = scratch[:3]
    for pixel in range(PIXELS):
        total = load(spec, voxels, pixel * spec.lanes)
        for n in range(count):
            at, there = 2 * n * PLANE + pixel, item(cells, n * PLANE + pixel) * spec.lanes
            total += load(spec, data, there) * item(weights, at)
            total += load(spec, data, there + spec.lanes) * item(weights, at + PLANE)
        store(voxels, pixel * spec.lanes, total)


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
    for tile in range(tiles[0], tiles[1]):
        i0, j0, rows, _ = tile_at(tile, (ROWS, COLUMNS), volume.shape[0], volume.shape[1])
        for i in range(ROWS):
            for j in range(COLUMNS):
                if i < rows and spans[i0 + i, 0] <= j0 + j < spans[i0 + i, 1]:
                    copy_span(volume[i0 + i, j0 + j], (0, volume.shape[2]), slab, voxels[i, j])
                else:
                    voxels[i, j] = 0.0
        for q in range(len(views)):
            frame, skip, more = _frame(spec, views[q], data, i0, j0), ZERO, True
            while more:  # once, unless a pixel feeds more than two bins
                more, least, most = _weigh(spec.single, frame, frame.origin, skip, 0, scratch)
                _project_set(spec, least, most, scratch, data[q])
                skip += 2


@kernel
def back(
    spec: Spec,
    views: NDArray,
    data: NDArray,
    spans: NDArray,
    slab: int,
    tiles: Pair,
    scratch: Scratch,
    out: NDArray,
) -> None:
    """Add the backprojection of `data` to some `tiles` of the slab from slice `slab`."""
    voxels, count = scratch.voxels, ZERO
    for tile in range(tiles[0], tiles[1]):
        i0, j0, rows, columns = tile_at(tile, (ROWS, COLUMNS), out.shape[0], out.shape[1])
        voxels[:] = 0.0
        for q in range(len(views)):
            frame, skip, more = _frame(spec, views[q], data, i0, j0), ZERO, True
            while more:
                first = q * data.shape[1] + frame.origin
                more, _, _ = _weigh(spec.single, frame, first, skip, count, scratch)
                skip, count = skip + 2, count + 1
                if count == SETS or (q + 1 == len(views) and not more):
                    _collect_sets(spec, count, scratch, data)
                    count = 0
        for i in range(i0, i0 + rows):
            for j in range(max(j0, spans[i, 0]), min(j0 + columns, spans[i, 1])):
                add_span(voxels[i - i0, j - j0], (0, out.shape[2]), slab, out[i, j])
