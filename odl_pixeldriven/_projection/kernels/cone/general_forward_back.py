"""Projection and backprojection of a volume in any direction, brick by brick.

    out[q, c, r] = Σ_x gain_q(x) · share(u_q(x) - c) · share(v_q(x) - r) · volume[x]

It takes any geometry of `beams.panel`. Forward it equals this loop, and back its transpose::

    for q in views:
        for x in voxels:
            u, v, gain = cast(view[q], x)
            for c, r in columns and rows that these shadows feed:
                out[q, c, r] += gain * share(u, c) * share(v, r) * volume[x]

The lanes are voxels along the last axis, and each goes to the panel by itself, in squares of
2 x 2 bins. A view skips the bricks that it cannot see.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from ..beams.footprint import PAD, Shadow, counted_from, first_cell, low_end, tail
from ..beams.panel import Frame, cast, frame_at, limits, sees
from ..compiling import ZERO, inline, kernel
from ..simd.memory import gather_quads, load, store
from ..simd.scatter import Scatter, flush, fold, push
from ..simd.vector import Vector, any_above, difference, iota, splat, whole
from ..spec import Spec
from ..tiles import Pair, brick_at, put_brick, take_brick

#: A brick has `EDGE` x `EDGE` lines, as long as those of the scratch array ``voxels``.
EDGE = 8
CENTRE = 0.5 * (EDGE - 1)


class Step(NamedTuple):
    """Two neighbouring bins on the way through a shadow."""

    cell: Vector
    first: Vector  #: their shares
    second: Vector
    left: Vector  #: the tail after them
    more: bool  #: whether any lane has such a tail on the panel


@inline
def _step(spec: Spec, shadow: Shadow, cell: Vector, left: Vector, most: float) -> Step:
    near = counted_from(shadow, cell)
    if spec.degree == 1 and not spec.area:  # one step is enough
        one = tail(spec, near, 1.0)
        return Step(cell, 1.0 - one, one, splat(spec, 0.0), False)
    one, two = tail(spec, near, 1.0), tail(spec, near, 2.0)
    more = any_above(min(two, most - cell - 2.0), 0.0)
    return Step(cell, difference(left, one), difference(one, two), two, more)


@inline
def _first_step(spec: Spec, shadow: Shadow, ends: tuple[float, float]) -> Step:
    return _step(
        spec, shadow, first_cell(low_end(spec, shadow), ends[0], ends[1]), splat(spec, 1.0), ends[1]
    )


@inline
def _next_step(spec: Spec, shadow: Shadow, step: Step, ends: tuple[float, float]) -> Step:
    return _step(spec, shadow, min(step.cell + 2.0, ends[1]), step.left, ends[1])


class Panel(NamedTuple):
    """One view's slots, or its padded bins, as seen from one brick."""

    frame: Frame
    bins: Pair
    first: int  #: where the frame's origin lies in the flat array
    strides: Pair


@inline
def _exchange(
    spec: Spec,
    panel: Panel,
    u: Shadow,
    v: Shadow,
    mass: Vector,
    data: NDArray,
    scatter: Scatter | None,
    turn: int,
) -> tuple[Vector, int]:
    """Scatter `mass`, or without a `scatter`, gather from `data`. Return that and the next turn."""
    u_ends, v_ends = limits(panel.frame, panel.bins, 0), limits(panel.frame, panel.bins, 1)
    total, across, start = (
        splat(spec, 0.0),
        _first_step(spec, u, u_ends),
        _first_step(spec, v, v_ends),
    )
    while True:
        up, a, b = start, across.first * mass, across.second * mass
        while True:
            index = whole(across.cell) * panel.strides[0] + whole(up.cell) * panel.strides[1]
            if scatter is None:
                bins = gather_quads(data, panel.first, index)
                total += up.first * (a * bins[0] + b * bins[1])
                total += up.second * (a * bins[2] + b * bins[3])
            else:
                quad = a * up.first, a * up.second, b * up.first, b * up.second
                turn = push(spec, scatter, turn, index + panel.first, quad)
            if not up.more:
                break
            up = _next_step(spec, v, up, v_ends)
        if not across.more:
            return total, turn
        across = _next_step(spec, u, across, u_ends)


@inline
def _sweep(
    spec: Spec,
    panel: Panel,
    size: tuple,
    voxels: NDArray,
    data: NDArray,
    scatter: Scatter | None,
    turn: int,
) -> int:
    """Exchange all vectors of a brick with one view, and return the next turn."""
    depth = voxels.shape[1]
    for i in range(size[0]):
        x, y = splat(spec, i - CENTRE), splat(spec, -CENTRE)
        for j in range(size[1]):
            z = iota(spec) - 0.5 * (depth - 1)
            for at in range((i * EDGE + j) * depth, (i * EDGE + j) * depth + size[2], spec.lanes):
                u, v, gain = cast(spec, panel.frame, x, y, z)
                mass = gain if scatter is None else gain * load(spec, voxels, at)
                value, turn = _exchange(spec, panel, u, v, mass, data, scatter, turn)
                if scatter is None:
                    store(voxels, at, load(spec, voxels, at) + value)
                z += spec.lanes
            y += 1.0
    return turn


@inline
def _look(
    spec: Spec, views: NDArray, q: int, bins: Pair, corner: tuple, depth: int, size: int
) -> tuple[Panel, bool]:
    """Return view `q` of arrays with `size` numbers per bin, and whether it sees a brick."""
    middle = 0.5 * (depth - 1)
    frame = frame_at(
        spec, views[q], bins, (corner[0] + CENTRE, corner[1] + CENTRE, corner[2] + middle)
    )
    strides = (bins[1] + 2 * PAD) * size, size
    first = (q * (bins[0] + 2 * PAD) + frame.origin[0]) * strides[0] + frame.origin[1] * size
    seen = sees(spec, frame, bins, (CENTRE + 2.0, CENTRE + 2.0, middle + 2.0))
    return Panel(frame, bins, first, strides), seen


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    volume: NDArray,
    spans: NDArray,
    bricks: NDArray,
    voxels: NDArray,
    scatter: Scatter,
    out: NDArray,
) -> None:
    """Add the projections of some `bricks` to `out`. The slots hold all of `views`."""
    bins, depth, turn = (out.shape[1], out.shape[2]), voxels.shape[1], ZERO
    for number in bricks:
        brick, packed = brick_at(number, (EDGE, EDGE, depth), volume.shape), False
        for q in range(len(views)):
            panel, seen = _look(spec, views, q, bins, brick[0], depth, 4)
            if not seen:
                continue
            if not packed:
                take_brick(volume, spans, brick, (EDGE, ZERO), voxels)
                packed = True
            turn = _sweep(spec, panel, brick[1], voxels, voxels, scatter, turn)
    flush(spec, scatter, turn)
    height, width = bins[0] + 2 * PAD, bins[1] + 2 * PAD
    for q in range(len(views)):
        for p in range(bins[0]):
            fold(scatter.slots, (q * height + PAD + p) * width + PAD, width, out[q, p])
    scatter.slots[:] = 0.0


@kernel
def back(
    spec: Spec,
    views: NDArray,
    bins: Pair,
    data: NDArray,
    spans: NDArray,
    bricks: Pair,
    fresh: bool,
    voxels: NDArray,
    out: NDArray,
) -> None:
    """Add the backprojection of padded `data` to some `bricks` of `out`, or write it if `fresh`.

    Beside each bin, `data` has that of the next column, so that a square is one short load.
    """
    depth = voxels.shape[1]
    for number in range(bricks[0], bricks[1]):
        brick, cleared = brick_at(number, (EDGE, EDGE, depth), out.shape), fresh
        if fresh:
            voxels[:] = 0.0
        for q in range(len(views)):
            panel, seen = _look(spec, views, q, bins, brick[0], depth, 2)
            if not seen:
                continue
            if not cleared:
                voxels[:] = 0.0
                cleared = True
            _sweep(spec, panel, brick[1], voxels, data, None, 0)
        if cleared:
            put_brick(voxels, (EDGE, ZERO), brick, spans, fresh, out)
