"""Where the pieces of a layer land, for `tilted_forward_back`. The lanes that fill it are lines."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..beams.footprint import Shadow, clamp, lead_for, taps_for
from ..beams.line_detector import NEAREST
from ..beams.panel import Form, Frame
from ..compiling import ZERO, inline
from ..simd.memory import item, store
from ..simd.records import Record, field
from ..simd.vector import Vector, floor, positive_bits, splat, whole
from ..spec import Spec
from ..tiles import Pair
from .layers import (
    GROUP_BACK,
    LINES,
    Layer,
    LayerTrack,
    Walk,
    depth_at,
    ends_on,
    line_from,
    lines_from,
    piece_of,
    step_at,
)
from .line_table import EARLY, SIDE

#: The numbers that `_keep` keeps of a piece on each axis.
PER_AXIS = 5


class PieceTable(Record):
    """Each line's piece of one layer."""

    depth: NDArray = field(LINES)  #: of its voxel 0
    top: NDArray = field(LINES)  #: that voxel's position along the rows, times the depth
    level: NDArray = field(4 * LINES)  #: a `Level`
    u: NDArray = field(PER_AXIS * LINES)
    v: NDArray = field(PER_AXIS * LINES)
    column: NDArray = field(LINES, np.int32)  #: where its first column starts
    window: NDArray = field(LINES, np.int32)  #: where its window starts in a line or a column


class Level(NamedTuple):
    """What all voxels of a level line have in common."""

    gain: Vector
    square: Vector  #: of the depth, as `_square` gives it
    spacing: Vector  #: rows per voxel
    density: Vector  #: voxels per row


class Needs(NamedTuple):
    """What each piece of a layer takes."""

    taps: int  #: numbers that each lane reads
    columns: int
    lead: float  #: from a lane's first cell to its position


@inline
def needs_of(spec: Spec, walk: Walk, layer: Layer, bins: Pair, project: bool) -> Needs:
    """Return what serves all pieces of a layer."""
    bounds, voxels = layer.bounds, walk.stride - 1.0
    if project:
        taps = max(int(np.ceil(2.0 * bounds.reach - spec.slack)), 2)
        lead, voxels = 0.5 * taps - 1.0, voxels * bounds.voxels + 2.0 * bounds.reach
    else:
        taps = max(int(taps_for(spec, bounds.height - spec.slack)), 2)
        lead = lead_for(spec, taps)
    swept = bounds.width + bounds.drift * min(voxels, walk.size[2] - 1.0) + 2.0 * EARLY
    return Needs(taps, min(max(int(swept) + spec.degree + 2, SIDE), bins[0] + 2 * SIDE), lead)


@inline
def _keep(
    spec: Spec,
    out: NDArray,
    at: int,
    track: LayerTrack,
    slope: float,
    frame: Frame,
    depth: Vector,
    origin: Vector,
) -> None:
    """Keep a track, with its positions counted from `origin`. Those of level lines are linear."""
    top, slopes = track.top - origin * depth, slope - origin * frame.depth[2]
    scale = 1.0 / depth if spec.level else splat(spec, 1.0)
    store(out, at, top * scale)
    store(out, at + LINES, slopes * scale)
    store(out, at + 2 * LINES, track.di)
    store(out, at + 3 * LINES, track.dj)
    store(out, at + 4 * LINES, track.dk)


@inline
def tabulate_pieces(
    spec: Spec,
    walk: Walk,
    layer: Layer,
    needs: Needs,
    tap: int,
    bins: Pair,
    pitches: Pair,
    project: bool,
    out: PieceTable,
) -> Pair:
    """Tabulate a layer for its taps from number `tap`, and return a bit for each piece with work.

    The first number has those that need all columns, and the second those that can spare the last.
    `pitches` are those of the panel and of the array that is read. Positions across the columns
    count from a piece's first. Forward, its voxels count from its window for tap 0, so that all
    turns round alike. Back, its rows do, less the lead.
    """
    frame, width, busy, broad = layer.frame, bins[0] + 2 * SIDE, ZERO, ZERO
    (left, up), half = frame.origin, 0.5 * layer.bounds.width + EARLY
    margin = spec.window if project else spec.window + GROUP_BACK
    shift, length = (layer.middle, walk.size[2]) if project else (up, bins[1])
    for at in range(0, LINES, spec.lanes):
        line, live = lines_from(spec, frame, at, walk.size)
        least, most, low, high = piece_of(spec, walk, layer, line, project)
        origin = floor(clamp(least - (needs.lead + EARLY), -(2.0**22), 2.0**22))
        live = min(
            live,
            min(most + (shift + needs.taps - needs.lead - 1.0), (length - shift - tap) - origin),
        )
        column, end = ends_on(spec, frame, line, ZERO, low, high)
        column += left - half
        # A shadow may be wider than the panel, and so than `needs.columns`.
        last_column = end + (left + half + spec.degree)
        live = min(live, min(last_column - SIDE, (width - SIDE) - column))
        column = floor(clamp(column, 0.0, width - needs.columns))
        start = clamp(origin + (shift + tap + margin), 0.0, pitches[1])
        if project:
            line, origin = line_from(spec, frame, line, origin), splat(spec, 0.0)
            store(out.top, at, line.v.top)
        else:
            origin += needs.lead
        store(out.column, at, whole(column) * pitches[0])
        store(out.window, at, whole(start))
        store(out.depth, at, line.depth)
        if spec.level:
            inverse, square = 1.0 / line.depth, line.depth * line.depth
            store(out.level, at, _gain(spec, inverse))
            store(out.level, at + LINES, _square(spec, line.depth))
            store(out.level, at + 2 * LINES, line.v.dk * (inverse * inverse))
            store(out.level, at + 3 * LINES, square / line.v.dk)
        _keep(spec, out.u, at, line.u, frame.u[2], frame, line.depth, column - left)
        _keep(spec, out.v, at, line.v, frame.v[2], frame, line.depth, origin)
        busy |= positive_bits(live) << at
        broad |= positive_bits(last_column - column + (1 - needs.columns)) << at
    return busy & broad, busy & ~broad


@inline
def _square(spec: Spec, depth: Vector) -> Vector:
    """Return the density across the columns, times the step. The box takes the steepness for it."""
    return depth * depth * 2.0 if spec.box else depth * depth


@inline
def _gain(spec: Spec, inverse: Vector) -> Vector:
    """Return the gain. That of the box is halved, since its tails across the columns are signed."""
    gain = inverse if spec.inverting else inverse * inverse
    return gain * 0.5 if spec.box else gain


@inline
def _kept(spec: Spec, array: NDArray, n: int, number: int) -> Vector:
    return splat(spec, item(array, number * LINES + n))


@inline
def level_at(spec: Spec, table: PieceTable, n: int) -> Level:
    """Return what piece `n` has if its line is level."""
    kept = table.level
    return Level(
        _kept(spec, kept, n, 0),
        _kept(spec, kept, n, 1),
        _kept(spec, kept, n, 2),
        _kept(spec, kept, n, 3),
    )


@inline
def _along(
    spec: Spec, kept: NDArray, n: int, form: Form, frame: Frame, k: Vector
) -> tuple[Vector, Vector]:
    """Return the positions and the steps of the voxels `k`, in the units that `_keep` gave them."""
    top, slope = _kept(spec, kept, n, 0), _kept(spec, kept, n, 1)
    track = LayerTrack(
        top, _kept(spec, kept, n, 2), _kept(spec, kept, n, 3), _kept(spec, kept, n, 4)
    )
    return k * slope + top, step_at(spec, track, form, frame.depth, k)


@inline
def cast(
    spec: Spec, frame: Frame, table: PieceTable, n: int, k: Vector, tiling: bool
) -> tuple[Shadow, Shadow, Vector]:
    """Return the shadows of the voxels `k` of piece `n` on both axes, and their gains.

    With `tiling`, a shadow's height is the step along its line.
    """
    u, u_step = _along(spec, table.u, n, frame.u, frame, k)
    v, v_step = _along(spec, table.v, n, frame.v, frame, k)
    if spec.level:
        gain, square, spacing, density = level_at(spec, table, n)
        return (
            Shadow(u, u_step * (1.0 / square), square / u_step),
            Shadow(v, spacing, density),
            gain,
        )
    # Only the zeros beyond a line's ends can be behind the source.
    b = max(depth_at(spec, frame, _kept(spec, table.depth, n, 0), k), NEAREST)
    inverse, v_step = 1.0 / b, _kept(spec, table.v, n, 4) if tiling else v_step
    return (
        Shadow(u * inverse, u_step * (inverse * inverse), _square(spec, b) / u_step),
        Shadow(v * inverse, v_step * (inverse * inverse), b * b / v_step),
        _gain(spec, inverse),
    )
