"""Backprojection to slices that share one 2D geometry. The lanes are slices.

    out[x, z] = Σ_q gain_q(x) · Σ_p share(t_q(x) - p) · data[q, p, z]

It takes any geometry of `beams.line_detector`, and equals this loop::

    for x in pixels:
        for q in views:
            for p in bins that its shadow feeds:
                out[x, :] += gain * share(shadow, p) * data[q, p, :]

Stores are what costs, so a pixel sums several sets of weights in registers.
"""

from numpy.typing import NDArray

from ..compiling import ZERO, inline, kernel
from ..simd.memory import item, load, store
from ..simd.vector import Vector
from ..spec import Spec
from ..tiles import Pair, put_span, tile_at
from .weights import (
    COLUMNS,
    PIXELS,
    PLANE,
    ROWS,
    SETS,
    Scratch,
    fetch_below,
    frame_of_tile,
    is_plain,
    lay_out,
    number_of,
    weigh,
)


@inline
def _add_set(
    spec: Spec, total: Vector, pixel: int, n: int, scratch: Scratch, data: NDArray
) -> Vector:
    at, there = n * PLANE + pixel, item(scratch.table.cells, n * PLANE + pixel) * spec.lanes
    total += load(spec, data, there) * item(scratch.table.near, at)
    return total + load(spec, data, there + spec.lanes) * item(scratch.table.far, at)


@inline
def _collect_sets(spec: Spec, count: int, scratch: Scratch, data: NDArray) -> None:
    """Add the bins of the first `count` sets to the tile."""
    for pixel in range(PIXELS):
        total = load(spec, scratch.voxels, pixel * spec.lanes)
        for n in range(0, count - 1, 2):
            total = _add_set(spec, total, pixel, n, scratch, data)
            total = _add_set(spec, total, pixel, n + 1, scratch, data)
        if count % 2:
            total = _add_set(spec, total, pixel, count - 1, scratch, data)
        store(scratch.voxels, pixel * spec.lanes, total)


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
    lay_out(scratch.table)
    for tile in range(tiles[0], tiles[1]):
        i0, j0, rows, columns = tile_at(tile, (ROWS, COLUMNS), out.shape[0], out.shape[1])
        voxels[:] = 0.0
        for q in range(len(views)):
            frame, skip, more = frame_of_tile(spec, views[q], data, i0, j0), ZERO, True
            plain, first = is_plain(spec, frame), q * data.shape[1] + frame.origin
            while more:
                more, _ = weigh(spec.single, frame, plain, first, skip, count, scratch.table)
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
                fetch_below(spec, out, i, j, slab)
                put_span(voxels[number_of(i - i0, j - j0)], span, slab, fresh, out[i, j])
