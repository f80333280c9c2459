"""Projection and backprojection of a volume whose lines along z stand on the panel.

    out[q, c, r] = Σ_x gain_q(x) · share(u_q(x) - c) · share(v_q(x) - r) · volume[x]

Each line along z must run along the panel's second axis, give or take a small drift across the
columns. Forward it equals this loop, and back its transpose::

    for q in views:
        for line in lines along z:
            for k in voxels of the line:
                for c, r in columns and rows that its shadow feeds:
                    out[q, c, r] += gain * share(u - c) * share(v - r) * line[k]

A brick of lines is copied out, or summed up, in the cache while views pass. On an upright
panel, `line_table` finds where the lines land, and `upright_forward_back` takes them one by one. On
any other, `tilted_forward_back` takes them layer by layer.
"""

from numpy.typing import NDArray

from ..beams.footprint import PAD
from ..beams.panel import Frame, moved, read_view, sees
from ..compiling import inline, kernel
from ..spec import Spec
from ..tiles import Brick, Pair, brick_at, put_brick, take_brick
from . import layers
from . import tilted_forward_back as tilted
from . import upright_forward_back as upright
from .line_table import COLUMNS, LINES, ROWS, SIDE, Scratch, gather_at, line_at, tabulate_lines


@inline
def _look(
    spec: Spec, view: NDArray, bins: Pair, brick: Brick, project: bool, scratch: Scratch
) -> tuple[Frame, bool]:
    """Tabulate a brick. Return the frame of its corner, and whether the view sees it."""
    (i, j, k), size, frame = brick[0], brick[1], read_view(spec, view)
    radii = 0.5 * size[0] + 1.0, 0.5 * size[1] + 1.0, 0.5 * size[2] + 1.0
    centre = i + radii[0] - 1.5, j + radii[1] - 1.5, k + radii[2] - 1.5
    seen = sees(spec, moved(spec, frame, centre, frame.origin), bins, radii)
    frame = moved(spec, frame, (float(i), float(j), float(k)), (PAD - SIDE, PAD))
    if spec.upright:
        seen = seen and tabulate_lines(
            spec.precise, frame, size, bins, spec.lanes, project, scratch
        )
    return frame, seen


@kernel
def forward(
    spec: Spec,
    views: NDArray,
    bins: Pair,
    volume: NDArray,
    spans: NDArray,
    bricks: NDArray,
    scratch: Scratch,
    panels: NDArray,
) -> None:
    """Add the projections of some `bricks` to `panels`.

    A panel has `SIDE` more columns at either side, and rows up to a whole number of vectors.
    Unless it is upright, it has one more vector of them.
    """
    voxels = scratch.voxels
    shape = ROWS if spec.upright else layers.ROWS, COLUMNS, voxels.shape[1] - spec.window
    for number in bricks:
        brick, packed = brick_at(number, shape, volume.shape), False
        for q in range(len(views)):
            frame, seen = _look(spec, views[q], bins, brick, True, scratch)
            if not seen:
                continue
            if not packed:
                take_brick(volume, spans, brick, (COLUMNS, spec.window), voxels)
                packed = True
            if not spec.upright:
                tilted.project(spec, frame, brick[1], bins, scratch.table, voxels, panels[q])
                continue
            for n in range(LINES):
                line, gather = line_at(spec, scratch.table, n), gather_at(spec, scratch.table, n)
                if gather.first < gather.last:
                    upright.project(spec, line, gather, scratch, panels[q])


@kernel
def back(
    spec: Spec,
    views: NDArray,
    bins: Pair,
    data: NDArray,
    spans: NDArray,
    bricks: Pair,
    fresh: bool,
    scratch: Scratch,
    out: NDArray,
) -> None:
    """Add the backprojection of `data` to some `bricks` of `out`, or write it there if `fresh`.

    A view of `data` has `SIDE` columns of zeros before its own and one more after them. Each
    column starts with a window of zeros, and unless it is upright, with `GROUP_BACK` more.
    """
    voxels = scratch.voxels
    shape = ROWS if spec.upright else layers.ROWS, COLUMNS, voxels.shape[1] - spec.window
    for number in range(bricks[0], bricks[1]):
        brick, cleared = brick_at(number, shape, out.shape), fresh
        if fresh:
            voxels[:] = 0.0
        for q in range(len(views)):
            frame, seen = _look(spec, views[q], bins, brick, False, scratch)
            if not seen:
                continue
            if not cleared:
                voxels[:] = 0.0
                cleared = True
            if not spec.upright:
                tilted.back(spec, frame, brick[1], bins, scratch.table, voxels, data[q])
                continue
            for n in range(LINES):
                line, gather = line_at(spec, scratch.table, n), gather_at(spec, scratch.table, n)
                if gather.first < gather.last:
                    upright.back(spec, line, gather, scratch, data[q])
        if cleared:
            put_brick(voxels, (COLUMNS, spec.window), brick, spans, fresh, out)
