"""Stacks of slices that share one 2D geometry. The lanes are slices.

Weights are worked out once per pixel and view, and then serve a whole *slab* of slices, as
many as a vector has lanes. Sinograms are laid out as (view, padded bin, slice of the slab).
"""

from numpy.typing import NDArray

from .beams import cast, frame_at, steps, transposed
from .compiler import inline, kernel
from .footprint import PAD, confine, part_in, shares
from .lanes import any_above, whole
from .memory import item, load, store
from .spec import Spec
from .tiles import Pair, copy_span, lane_grid, tile_at


@inline
def _exchange(
    spec: Spec,
    views: NDArray,
    bins: int,
    corner: Pair,
    voxels: NDArray,
    data: NDArray,
    weights: NDArray,
    cells: NDArray,
    project: bool,
) -> None:
    """Add a tile's `voxels` to `data` if `project`, or else `data` to the `voxels`."""
    one, size, lanes = spec.single, spec.native, spec.lanes
    edge = len(voxels)
    centre = 0.5 * (edge - 1)
    for q in range(len(views)):
        frame = frame_at(one, views, q, bins, corner[0] + centre, corner[1] + centre)
        # Go across the rays first, so that a bin is rarely needed twice in a row.
        along, across = steps(one, frame)
        slow, fast = edge * lanes, lanes
        if along > across:
            frame, slow, fast = transposed(frame), fast, slow
        first = q * (bins + 2 * PAD) + frame.origin
        for pixel in range(0, edge * edge, size):
            row, column = lane_grid(one, pixel, edge)
            store(cells, size, whole(row * slow + column * fast))
            shadow, gain = cast(one, frame, row - centre, column - centre)
            shadow, cell, most = confine(one, shadow, frame.least, frame.most)
            while True:
                part, fraction = part_in(one, shadow, cell)
                quad = shares(one, part, cell)
                for tap in range(4):
                    store(weights, tap * size, quad[tap] * (gain * fraction))
                store(cells, 0, whole(cell))
                for n in range(size):
                    at = item(cells, size + n)
                    target, value = (first + item(cells, n)) * lanes, load(spec, voxels, at)
                    for tap in range(spec.taps):
                        weight, there = item(weights, tap * size + n), target + tap * lanes
                        if project:
                            store(data, there, load(spec, data, there) + value * weight)
                        else:
                            value += load(spec, data, there) * weight
                    if not project:
                        store(voxels, at, value)
                cell = min(cell + spec.cells, frame.most)
                if not (spec.area and any_above(most, cell)):
                    break


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    volume: NDArray,
    slab: int,
    band: Pair,
    voxels: NDArray,
    weights: NDArray,
    cells: NDArray,
    data: NDArray,
) -> None:
    """Add the projections of the tiles in `band` of the slab from slice `slab` to `data`."""
    bins, edge = data.shape[1] - 2 * PAD, len(voxels)
    for tile in range(band[0], band[1]):
        i0, j0, rows, columns = tile_at(tile, edge, volume.shape[0], volume.shape[1])
        if rows < edge or columns < edge:
            voxels[:] = 0.0
        for i in range(rows):
            for j in range(columns):
                copy_span(volume[i0 + i, j0 + j], (0, volume.shape[2]), slab, voxels[i, j])
        _exchange(spec, views, bins, (i0, j0), voxels, data, weights, cells, True)


@kernel
def back(
    spec: Spec,
    views: NDArray,
    data: NDArray,
    slab: int,
    band: Pair,
    voxels: NDArray,
    weights: NDArray,
    cells: NDArray,
    out: NDArray,
) -> None:
    """Add the backprojection of `data` to the tiles in `band` of the slab from slice `slab`."""
    bins, edge = data.shape[1] - 2 * PAD, len(voxels)
    for tile in range(band[0], band[1]):
        i0, j0, rows, columns = tile_at(tile, edge, out.shape[0], out.shape[1])
        voxels[:] = 0.0
        _exchange(spec, views, bins, (i0, j0), voxels, data, weights, cells, False)
        for i in range(rows):
            for j in range(columns):
                line, found = out[i0 + i, j0 + j, slab : slab + spec.lanes], voxels[i, j]
                for k in range(len(line)):
                    line[k] += found[k]
