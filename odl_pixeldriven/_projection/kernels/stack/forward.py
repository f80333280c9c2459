"""Projection of slices that share one 2D geometry. The lanes are slices.

    out[q, p, z] = Σ_x gain_q(x) · share(t_q(x) - p) · volume[x, z]

It takes any geometry of `beams.line_detector`, and equals this loop::

    for q in views:
        for x in pixels:
            for p in bins that its shadow feeds:
                out[q, p, :] += gain * share(shadow, p) * volume[x, :]

Stores are what costs. So the pixels of a tile are sorted by their cells, into linked chains, and
each cell sums its pixels in registers.
"""

from numpy import uint64 as uint
from numpy.typing import NDArray

from ..compiling import ZERO, inline, kernel
from ..simd.memory import item, load, prefetch, store
from ..simd.vector import Vector, splat
from ..spec import Spec
from ..tiles import Pair, copy_span, tile_at
from .weights import (
    COLUMNS,
    PIXELS,
    ROWS,
    Scratch,
    fetch_below,
    frame_of_tile,
    is_plain,
    lay_out,
    number_of,
    weigh,
)


@inline
def _collect_chain(spec: Spec, pixel: int, part: Pair, scratch: Scratch) -> tuple[Vector, Vector]:
    """Return what a chain of pixels gives its two bins."""
    near = far = splat(spec, 0.0)
    while pixel >= 0:
        slab = load(spec, scratch.voxels, pixel * part[1] + part[0])
        near += slab * item(scratch.table.near, pixel)
        far += slab * item(scratch.table.far, pixel)
        pixel = ZERO + item(scratch.table.links, pixel)
    return near, far


@inline
def _project_chains(spec: Spec, cells: Pair, part: Pair, scratch: Scratch, data: NDArray) -> None:
    """Add the slices from ``part[0]`` of a slab of ``part[1]`` to a range of `cells`."""
    left = splat(spec, 0.0)
    for cell in range(cells[0], cells[1] + 2):
        at, pixel = cell * part[1] + part[0], ZERO + item(scratch.chains, cell)
        prefetch(data, at + data.size, spec.lanes)  # the next view most likely needs it
        total = load(spec, data, at) + left
        near, left = _collect_chain(spec, pixel, part, scratch)
        store(data, at, total + near)


@inline
def _project_set(spec: Spec, cells: Pair, scratch: Scratch, data: NDArray) -> None:
    """Add the tile to one view's bins, by set 0, with its least and largest of `cells`."""
    chains, links = scratch.chains, scratch.table.links
    for pixel in range(PIXELS):
        own = uint(item(scratch.table.cells, pixel))
        links[uint(pixel)], chains[own] = chains[own], pixel
    for first in range(0, spec.lanes, spec.short_lanes):
        _project_chains(spec.short, cells, (first, spec.lanes), scratch, data)
    chains[cells[0] : cells[1] + 1] = -1


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    volume: NDArray,
    spans: NDArray,
    slab: int,
    tiles: NDArray,
    scratch: Scratch,
    data: NDArray,
) -> None:
    """Add the projections of some `tiles` of the slab from slice `slab` to `data`."""
    voxels = scratch.voxels
    lay_out(scratch.table)
    for tile in tiles:
        i0, j0, rows, _ = tile_at(tile, (ROWS, COLUMNS), volume.shape[0], volume.shape[1])
        for i in range(ROWS):
            for j in range(COLUMNS):
                if i < rows and spans[i0 + i, 0] <= j0 + j < spans[i0 + i, 1]:
                    fetch_below(spec, volume, i0 + i, j0 + j, slab)
                    copy_span(
                        volume[i0 + i, j0 + j], (0, volume.shape[2]), slab, voxels[number_of(i, j)]
                    )
                else:
                    voxels[number_of(i, j)] = 0.0
        for q in range(len(views)):
            frame, skip, more = frame_of_tile(spec, views[q], data, i0, j0), ZERO, True
            plain = is_plain(spec, frame)
            while more:  # once, unless a pixel feeds more than two bins
                more, cells = weigh(spec.single, frame, plain, frame.origin, skip, 0, scratch.table)
                _project_set(spec, cells, scratch, data[q])
                skip += 2
