"""Forward projection and backprojection of a volume in any direction, brick by brick.

The lanes run along the last axis. A view skips the bricks that it cannot see. Here the four
numbers of a slot are a square of 2 x 2 bins.
"""

from numpy.typing import NDArray

from .compiler import inline, kernel
from .footprint import PAD, Quad, Shadow, confine, part_in, shares, weighted_sum
from .lanes import Vector, all_within, any_above, iota, lane, splat, whole
from .memory import gather_quads, load, pick_quads, store
from .panel import Frame, cast, frame_at, sees
from .scatter import FIRST_TURN, PIXELS_PER_FOLD, Scatter, copy_offsets, flush, fold, push
from .spec import Spec
from .tiles import MARGIN, Pair, copy_span, tile_at

#: A brick has `TILE` x `TILE` lines, as long as those of the scratch array ``voxels``.
TILE = 8
CENTRE = 0.5 * (TILE - 1)


@inline
def _brick_at(
    brick: int, depth: int, shape: tuple[int, ...]
) -> tuple[int, int, int, int, int, int]:
    """Return a brick's first voxel and its size."""
    deep = (shape[2] + depth - 1) // depth
    i, j, rows, columns = tile_at(brick // deep, TILE, shape[0], shape[1])
    k = brick % deep * depth
    return i, j, k, rows, columns, min(depth, shape[2] - k)


@inline
def _view_of(
    views: NDArray, q: int, bins: Pair, i: int, j: int, k: int, middle: float
) -> tuple[Frame, bool]:
    """Return the frame of a brick, and whether the view sees it or the voxels around it."""
    frame = frame_at(views, q, bins, (i + CENTRE, j + CENTRE, k + middle))
    return frame, sees(frame, (CENTRE + 2.0, CENTRE + 2.0, middle + 2.0))


@inline
def _pair(quad: Quad, second: bool) -> tuple[Vector, Vector]:
    return (quad[2], quad[3]) if second else (quad[0], quad[1])


@inline
def _scatter_voxels(
    spec: Spec,
    frame: Frame,
    u: Shadow,
    v: Shadow,
    mass: Vector,
    strides: Pair,
    offset: Vector,
    scatter: Scatter,
    turn: int,
) -> int:
    u, row, last_row = confine(spec, u, frame.u.least, frame.u.most)
    v, first_cell, last_cell = confine(spec, v, frame.v.least, frame.v.most)
    while True:
        u_part, u_fraction = part_in(spec, u, row)
        u_shares = shares(spec, u_part, row)
        cell = first_cell
        while True:
            v_part, v_fraction = part_in(spec, v, cell)
            v_shares, total = shares(spec, v_part, cell), mass * u_fraction * v_fraction
            target = whole(row) * strides[0] + whole(cell) * strides[1] + offset
            for m in range(0, spec.taps, 2):
                a, b = _pair(u_shares, m > 0)
                a, b = a * total, b * total
                for n in range(0, spec.taps, 2):
                    c, d = _pair(v_shares, n > 0)
                    corner = target + (m * strides[0] + n * strides[1])
                    turn = push(spec, scatter, turn, corner, (a * c, a * d, b * c, b * d))
            cell = min(cell + spec.cells, frame.v.most)
            if not (spec.area and any_above(last_cell, cell)):
                break
        row = min(row + spec.cells, frame.u.most)
        if not (spec.area and any_above(last_row, row)):
            return turn


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    volume: NDArray,
    spans: NDArray,
    band: Pair,
    copies: int,
    voxels: NDArray,
    scatter: Scatter,
    out: NDArray,
) -> None:
    """Add the projections of the bricks in `band` to `out`. The slots hold all of `views`."""
    bins = out.shape[1], out.shape[2]
    height, width = bins[0] + 2 * PAD, bins[1] + 2 * PAD
    depth, middle = voxels.shape[2], 0.5 * (voxels.shape[2] - 1)
    strides = width * 4 * copies, 4 * copies
    per_fold = PIXELS_PER_FOLD * height * width // voxels.size + 1
    for first in range(band[0], band[1], per_fold):
        turn = FIRST_TURN
        for brick in range(first, min(first + per_fold, band[1])):
            i0, j0, k0, rows, columns, layers = _brick_at(brick, depth, volume.shape)
            packed = False
            for q in range(len(views)):
                frame, visible = _view_of(views, q, bins, i0, j0, k0, middle)
                if not visible:
                    continue
                if not packed:
                    for i in range(i0, i0 + rows):
                        for j in range(j0, j0 + columns):
                            copy_span(volume[i, j], spans[i, j], k0, voxels[i - i0, j - j0])
                    packed = True
                start = (q * height + frame.u.origin) * strides[0] + frame.v.origin * strides[1]
                offset = copy_offsets(spec, copies) + start
                for i in range(rows):
                    x, y = splat(spec, i - CENTRE), splat(spec, -CENTRE)
                    for j in range(columns):
                        z = iota(spec) - middle
                        for k in range(0, layers, spec.lanes):
                            u, v, gain = cast(spec, frame, x, y, z)
                            mass = gain * load(spec, voxels, (i * TILE + j) * depth + k)
                            turn = _scatter_voxels(
                                spec, frame, u, v, mass, strides, offset, scatter, turn
                            )
                            z += spec.lanes
                        y += 1.0
        flush(spec, scatter, turn)
        for q in range(len(views)):
            for p in range(bins[0]):
                fold(scatter.slots, (q * height + PAD + p) * width + PAD, copies, width, out[q, p])
        scatter.slots[:] = 0.0


@inline
def _interpolate(
    spec: Spec, data: NDArray, first: int, width: int, index: Vector, u: Quad, v: Quad
) -> Vector:
    """Return the weighted sum over a patch of bins from ``data[first + index]``.

    With an upright axis all lanes share their rows of the panel, and a permute finds the bins.
    """
    start = ((lane(index, 0) + lane(index, spec.lanes - 1) + 1) >> 1) - spec.window // 2
    total = splat(spec, 0.0)
    if spec.permutes and all_within(index - start, spec.window):
        for m in range(spec.taps):
            values = pick_quads(spec, data, first + start + m * width, index - start)
            total += u[m] * weighted_sum(spec, v, values)
    else:
        for m in range(spec.taps):
            total += u[m] * weighted_sum(spec, v, gather_quads(data, first + m * width, index))
    return total


@inline
def _gather_voxels(
    spec: Spec, frame: Frame, u: Shadow, v: Shadow, data: NDArray, first: int, width: int
) -> Vector:
    total = splat(spec, 0.0)
    u, row, last_row = confine(spec, u, frame.u.least, frame.u.most)
    v, first_cell, last_cell = confine(spec, v, frame.v.least, frame.v.most)
    while True:
        u_part, u_fraction = part_in(spec, u, row)
        u_shares = shares(spec, u_part, row)
        cell = first_cell
        while True:
            v_part, v_fraction = part_in(spec, v, cell)
            index, v_shares = whole(row) * width + whole(cell), shares(spec, v_part, cell)
            value = _interpolate(spec, data, first, width, index, u_shares, v_shares)
            total += value * u_fraction * v_fraction
            cell = min(cell + spec.cells, frame.v.most)
            if not (spec.area and any_above(last_cell, cell)):
                break
        row = min(row + spec.cells, frame.u.most)
        if not (spec.area and any_above(last_row, row)):
            return total


@kernel
def back(
    spec: Spec,
    views: NDArray,
    bins: Pair,
    data: NDArray,
    spans: NDArray,
    band: Pair,
    voxels: NDArray,
    out: NDArray,
) -> None:
    """Add the backprojection of padded `data` to the bricks of `out` in `band`."""
    height, width = bins[0] + 2 * PAD, bins[1] + 2 * PAD
    depth, middle = voxels.shape[2], 0.5 * (voxels.shape[2] - 1)
    for brick in range(band[0], band[1]):
        i0, j0, k0, rows, columns, layers = _brick_at(brick, depth, out.shape)
        seen = False
        for q in range(len(views)):
            frame, visible = _view_of(views, q, bins, i0, j0, k0, middle)
            if not visible:
                continue
            if not seen:
                voxels[:] = 0.0
                seen = True
            first = MARGIN + (q * height + frame.u.origin) * width + frame.v.origin
            for i in range(rows):
                x, y = splat(spec, i - CENTRE), splat(spec, -CENTRE)
                for j in range(columns):
                    z = iota(spec) - middle
                    for k in range(0, layers, spec.lanes):
                        u, v, gain = cast(spec, frame, x, y, z)
                        value = _gather_voxels(spec, frame, u, v, data, first, width)
                        at = (i * TILE + j) * depth + k
                        store(voxels, at, load(spec, voxels, at) + value * gain)
                        z += spec.lanes
                    y += 1.0
        if seen:
            for i in range(i0, i0 + rows):
                for j in range(j0, j0 + columns):
                    start = max(spans[i, j, 0], k0)
                    line = out[i, j, start : min(spans[i, j, 1], k0 + layers)]
                    found = voxels[i - i0, j - j0, start - k0 :]
                    for k in range(len(line)):
                        line[k] += found[k]
