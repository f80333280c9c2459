"""Cutting a brick into layers, and bounding their shadows, for `tilted_forward_back`.

A *piece* is what one vector writes for one line: some rows of the panel forward, and some of its
voxels back. All lines of a brick take their pieces together, as a *layer*. The lanes are lines.

A line lands on ``U / B`` for ``U`` and a depth ``B`` that are linear along it. So is each of its
steps to a neighbour, times ``B²``, and the step along the line itself is even constant.
"""

from typing import NamedTuple

from ..beams.footprint import clamp
from ..beams.line_detector import origin_near
from ..beams.panel import Form, Frame, moved
from ..compiling import ZERO, inline
from ..simd.shortcuts import larger_size
from ..simd.vector import Vector, largest, splat
from ..spec import PARALLEL, Spec
from ..tiles import Pair, Triple, lane_grid
from .line_table import COLUMNS, EARLY, LONGEST

#: Rows of lines in a brick. A layer reads little of each, so there can be many to share its costs.
ROWS = 8
LINES = ROWS * COLUMNS
#: Frames count lines from here.
MIDDLE = 0.5 * (ROWS - 1), 0.5 * (COLUMNS - 1)
#: The most taps that a piece takes from one window, forward and back. More take further turns.
GROUP, GROUP_BACK = 3, 4
#: The share by which the depth may change along a line, for one set of bounds to serve it well.
NEARLY_LEVEL = 0.02


class LayerTrack(NamedTuple):
    """Where a line's voxel 0 lands on one axis of the panel."""

    top: Vector  #: its position, times the depth
    di: Vector  #: its steps along the volume's axes, times the depth squared
    dj: Vector
    dk: Vector  #: without its sign


class LayerLine(NamedTuple):
    """A line's voxel 0."""

    depth: Vector
    u: LayerTrack
    v: LayerTrack


class Bounds(NamedTuple):
    """The most that some voxels of a brick have."""

    width: float  #: of a shadow, in columns; 0 for points
    height: float  #: the same in rows
    drift: float  #: columns per voxel
    rise: float  #: rows per voxel
    voxels: float  #: per row
    reach: float  #: voxels from a row to one that feeds it
    sideways: float  #: positive if a step across a line covers more rows than one along it


class Walk(NamedTuple):
    """One brick in one view."""

    frame: Frame  #: from the middle of its first slice, and the panel's first bin
    size: Triple
    first: int  #: the range of rows or voxels that is written
    last: int
    stride: int  #: from one layer to the next: as many lanes as one window serves
    bounds: Bounds


class Layer(NamedTuple):
    """One layer. Its `frame` counts from its middle, so that float32 holds small numbers only."""

    frame: Frame
    middle: int  #: the voxel that it counts from
    first: int  #: of the rows or voxels that it writes
    bounds: Bounds


@inline
def _track(form: Form, depth: Form, i: Vector, j: Vector, b: Vector) -> LayerTrack:
    top = j * form[1] + (i * form[0] + form[3])
    di, dj = b * form[0] - top * depth[0], b * form[1] - top * depth[1]
    return LayerTrack(top, di, dj, abs(b * form[2] - top * depth[2]))


@inline
def lines_from(spec: Spec, frame: Frame, at: int, size: Triple) -> tuple[LayerLine, Vector]:
    """Return the lines from number `at`, and something positive for those in the volume.

    The others repeat one that is.
    """
    i, j = lane_grid(spec, at, COLUMNS)
    inside, depth = min(size[0] - i, size[1] - j), frame.depth
    i, j = min(i, size[0] - 1.0) - MIDDLE[0], min(j, size[1] - 1.0) - MIDDLE[1]
    b = j * depth[1] + (i * depth[0] + depth[3])
    return LayerLine(b, _track(frame.u, depth, i, j, b), _track(frame.v, depth, i, j, b)), inside


@inline
def depth_at(spec: Spec, frame: Frame, depth: Vector, k: Vector) -> Vector:
    """Return the depth of the voxels `k` of a line."""
    return depth if spec.level else k * frame.depth[2] + depth


@inline
def _track_from(track: LayerTrack, form: Form, depth: Form, k: Vector) -> LayerTrack:
    di = k * (form[0] * depth[2] - form[2] * depth[0]) + track.di
    dj = k * (form[1] * depth[2] - form[2] * depth[1]) + track.dj
    return LayerTrack(k * form[2] + track.top, di, dj, track.dk)


@inline
def line_from(spec: Spec, frame: Frame, line: LayerLine, k: Vector) -> LayerLine:
    """Return a line whose voxels count from number `k`."""
    u = _track_from(line.u, frame.u, frame.depth, k)
    v = _track_from(line.v, frame.v, frame.depth, k)
    return LayerLine(depth_at(spec, frame, line.depth, k), u, v)


@inline
def step_at(spec: Spec, track: LayerTrack, form: Form, depth: Form, k: Vector) -> Vector:
    """Return the widths of the shadows of the voxels `k`, times the depth squared."""
    if spec.beam == PARALLEL:
        return splat(spec, max(abs(form[0]), abs(form[1]), abs(form[2])))
    _, di, dj, dk = _track_from(track, form, depth, k)
    return max(larger_size(di, dj), dk)


@inline
def ends_on(
    spec: Spec, frame: Frame, line: LayerLine, axis: int, low: Vector, high: Vector
) -> tuple[Vector, Vector]:
    """Return the range in which the voxels from `low` to `high` land, on an axis of the panel."""
    top, slope = (line.v.top, frame.v[2]) if axis else (line.u.top, frame.u[2])
    p = (low * slope + top) * (1.0 / depth_at(spec, frame, line.depth, low))
    q = (high * slope + top) * (1.0 / depth_at(spec, frame, line.depth, high))
    return min(p, q), max(p, q)


@inline
def voxel_at(spec: Spec, frame: Frame, depth: Vector, top: Vector, v: Vector) -> Vector:
    """Return where along a line the point lies that lands on `v`."""
    inverse = 1.0 / (splat(spec, frame.v[2]) if spec.level else frame.v[2] - v * frame.depth[2])
    return (v * inverse) * depth - inverse * top


@inline
def written(spec: Spec, walk: Walk, layer: Layer, lane: Vector, project: bool) -> Vector:
    """Return the rows or voxels of some lanes, in a layer's frame. Idle lanes repeat a busy one."""
    found = clamp(lane + layer.first, walk.first, min(layer.first + walk.stride, walk.last) - 1)
    if project:
        return (found - layer.frame.origin[1]) + 0.5 * (1 - spec.degree)
    return found - layer.middle


@inline
def piece_of(
    spec: Spec, walk: Walk, layer: Layer, line: LayerLine, project: bool
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the range of positions that the pieces' lanes read, and that of their voxels."""
    frame = layer.frame
    a = written(spec, walk, layer, splat(spec, 0.0), project)
    b = written(spec, walk, layer, splat(spec, spec.lanes), project)
    if not project:
        least, most = ends_on(spec, frame, line, ZERO + 1, a, b)
        return least, most, a, b
    p = voxel_at(spec, frame, line.depth, line.v.top, a)
    q = voxel_at(spec, frame, line.depth, line.v.top, b)
    least, most, reach = min(p, q), max(p, q), layer.bounds.reach
    top, bottom = float(-layer.middle), walk.size[2] - 1.0 - layer.middle
    return least, most, clamp(least - reach, top, bottom), clamp(most + reach, top, bottom)


@inline
def _widest(
    spec: Spec, frame: Frame, track: LayerTrack, form: Form, ends: tuple, near: Vector, far: Vector
) -> Vector:
    """Bound the widths between two `ends`, which exceed theirs by less than the depths differ."""
    if not spec.area:
        return splat(spec, 0.0)
    (low, a), (high, b) = ends
    first, last = (
        step_at(spec, track, form, frame.depth, low),
        step_at(spec, track, form, frame.depth, high),
    )
    return max(first * (a * a), last * (b * b)) * (near * far)


@inline
def _widened(
    spec: Spec, bounds: Bounds, frame: Frame, line: LayerLine, low: Vector, high: Vector
) -> Bounds:
    """Return `bounds`, lane by lane, that also hold for the voxels from `low` to `high`."""
    a, b = depth_at(spec, frame, line.depth, low), depth_at(spec, frame, line.depth, high)
    ends = (low, 1.0 / a), (high, 1.0 / b)
    near, far = max(1.0 / a, 1.0 / b), max(a, b)
    height, voxels = _widest(spec, frame, line.v, frame.v, ends, near, far), far * far / line.v.dk
    # A row's place can lie deeper than any voxel, but no row is near the lines' vanishing point.
    rows = (height + (1.0 + spec.degree)) * 0.5
    deeper = 1.0 / max(1.0 - rows * far * abs(frame.depth[2]) / line.v.dk, 1.0 / (rows + 1.0))
    steps = max(
        step_at(spec, line.v, frame.v, frame.depth, low),
        step_at(spec, line.v, frame.v, frame.depth, high),
    )
    return Bounds(
        max(_widest(spec, frame, line.u, frame.u, ends, near, far), bounds.width),
        max(height, bounds.height),
        max(line.u.dk * (near * near), bounds.drift),
        max(line.v.dk * (near * near), bounds.rise),
        max(voxels, bounds.voxels),
        max(rows * voxels * deeper, bounds.reach),
        max(steps - line.v.dk, bounds.sideways),
    )


@inline
def _no_bounds(spec: Spec) -> Bounds:
    zero = splat(spec, 0.0)
    return Bounds(zero, zero, zero, zero, zero, zero, zero)


@inline
def _most(x: Vector) -> float:
    return float(min(largest(x), LONGEST))


@inline
def _over_lanes(b: Bounds) -> Bounds:
    width, height, drift, rise = _most(b.width), _most(b.height), _most(b.drift), _most(b.rise)
    return Bounds(width, height, drift, rise, _most(b.voxels), _most(b.reach), _most(b.sideways))


@inline
def walk_of(spec: Spec, corner: Frame, size: Triple, rows: int, project: bool) -> Walk:
    """Plan the layers of a brick, from the frame of its `corner`."""
    frame = moved(spec, corner, (MIDDLE[0], MIDDLE[1], 0.0), (ZERO, ZERO))
    frame = Frame(frame.depth, frame.u, frame.v, frame.arc, (ZERO, ZERO))
    top, bottom, lanes = splat(spec, 0.0), splat(spec, size[2] - 1.0), _no_bounds(spec)
    lowest, highest, steepest = splat(spec, rows + LONGEST), splat(spec, -LONGEST), top
    for at in range(0, LINES, spec.lanes):
        line, _ = lines_from(spec, frame, at, size)
        low, high = ends_on(spec, frame, line, ZERO + 1, top, bottom)
        lowest, highest, steepest = min(low, lowest), max(high, highest), max(line.v.dk, steepest)
        lanes = _widened(spec, lanes, frame, line, top, bottom)
    bounds = _over_lanes(lanes)
    first, last, step, group = ZERO, size[2], bounds.rise, 1 if spec.reloads else GROUP_BACK
    if project:
        margin = 0.5 * bounds.height + 0.1
        first = origin_near(-largest(-lowest) - margin, rows)
        last = min(origin_near(largest(highest) + margin + (spec.degree + 1), rows), rows)
        # Of these rows, that nearest to the lines' vanishing point has the most voxels.
        v, depth = frame.v[2], frame.depth[2]
        slope = min(abs(v - (first - 1) * depth), abs(v - last * depth))
        step, group = largest(steepest) / (slope * slope), GROUP
    room = (spec.window - group - 4 * EARLY) / step
    return Walk(
        frame, size, first, last, int(min(room + 1.0, spec.lanes)) if room > 0.0 else 1, bounds
    )


@inline
def layer_of(spec: Spec, walk: Walk, bins: Pair, first: int, project: bool) -> Layer:
    """Return the layer that starts at row or voxel `first`."""
    frame, centre = walk.frame, first + 0.5 * walk.stride
    if project:
        centre = (centre * frame.depth[3] - frame.v[3]) / (frame.v[2] - centre * frame.depth[2])
    middle = min(origin_near(centre, walk.size[2]), walk.size[2] - 1)
    frame = moved(spec, frame, (0.0, 0.0, float(middle)), (ZERO, ZERO))
    u, v = frame.u[3] / frame.depth[3], frame.v[3] / frame.depth[3]
    frame = moved(spec, frame, (0.0, 0.0, 0.0), (origin_near(u, bins[0]), origin_near(v, bins[1])))
    layer, lanes = Layer(frame, middle, first, walk.bounds), _no_bounds(spec)
    if spec.level or abs(frame.depth[2]) * walk.size[2] < NEARLY_LEVEL * frame.depth[3]:
        return layer
    for at in range(0, LINES, spec.lanes):
        line, _ = lines_from(spec, frame, at, walk.size)
        _, _, low, high = piece_of(spec, walk, layer, line, project)
        lanes = _widened(spec, lanes, frame, line, low, high)
    return Layer(frame, middle, first, _over_lanes(lanes))
