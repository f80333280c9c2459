"""One brick and a flat panel that is rolled or tipped, so that lines drift across its columns.

The lanes and windows are those of the upright panel, but each voxel has its own shadow on both
axes. Forward, the lanes are rows, and each casts the few voxels that feed it. Back, they are
voxels. Either way a piece works out its shares of the rows once, and then goes through its columns.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from ..beams.footprint import Quad, Shadow, counted_from, own_tail, share, tail
from ..beams.panel import Frame
from ..compiling import inline
from ..simd.memory import item, load, load_window, pick, prefetch, store
from ..simd.shortcuts import at_most, pinned, signed_unit
from ..simd.vector import Vector, difference, floor, iota, lowest_bit, splat, where_above, whole
from ..spec import Spec
from ..tiles import Pair, Triple
from .layers import GROUP, GROUP_BACK, Layer, Walk, layer_of, voxel_at, walk_of, written
from .piece_table import Needs, PieceTable, cast, level_at, needs_of, tabulate_pieces


class Turn(NamedTuple):
    """One pass over some pieces of a layer."""

    needs: Needs
    tap: int  #: the first that it takes
    columns: int
    pieces: int  #: a bit for each


class Code(NamedTuple):
    """What a turn is compiled for. Callers give constants, so that its loop has no branches."""

    group: int  #: taps that it takes
    usual: bool  #: whether they are all taps, in two columns
    tiling: bool  #: as `cast` takes it


@inline
def _tiling(spec: Spec, layer: Layer) -> bool:
    """Tell whether each shadow is as high as the step along its line, so that they tile."""
    return spec.level or not spec.area or layer.bounds.sideways <= 0.0


@inline
def _entering(spec: Spec, u: Shadow) -> Shadow:
    """Get a shadow ready for `_passing`. The box's centre is then a signed tail."""
    return Shadow(u.centre * u.density, u.width, u.density) if spec.box else u


@inline
def _passing(spec: Spec, u: Shadow) -> tuple[Vector, Shadow]:
    """Return the tail after a shadow's first column, and the shadow as seen from the next."""
    if spec.box:
        x = u.centre - u.density
        return signed_unit(x), Shadow(x, u.width, u.density)
    if spec.degree == 1 and not spec.area:
        past = at_most(u.centre, pinned(spec, 1.0))
        return past, counted_from(u, past)
    return tail(spec, u, 1.0), counted_from(u, pinned(spec, 1.0))


@inline
def _shares(spec: Spec, shadow: Shadow, taps: int) -> Quad:
    """Return the shares of two or three taps, for a shadow as `own_tail` takes it."""
    p, q = own_tail(spec, shadow, 0.0, taps, 1), own_tail(spec, shadow, 0.0, taps, 2)
    return difference(pinned(spec, 1.0), p), difference(p, q) if taps == 3 else p, q, q


@inline
def _four_shares(spec: Spec, shadow: Shadow) -> Quad:
    """Return the shares of the first four bins."""
    p, q, r = tail(spec, shadow, 1.0), tail(spec, shadow, 2.0), tail(spec, shadow, 3.0)
    first, last = difference(tail(spec, shadow, 0.0), p), difference(r, tail(spec, shadow, 4.0))
    return first, difference(p, q), difference(q, r), last


@inline
def _add(spec: Spec, array: NDArray, at: int, used: Vector, value: Vector, gain: Vector) -> None:
    store(array, at, load(spec, array, at) + where_above(used, 0.0, value) * gain)


@inline
def _tap(
    spec: Spec, frame: Frame, code: Code, table: PieceTable, n: int, k: Vector, rows: Vector
) -> tuple[Vector, Shadow]:
    """Return what `rows` get of the voxels `k`, and their shadows across the columns."""
    u, v, gain = cast(spec, frame, table, n, k, code.tiling)
    weight = share(spec, v.centre - rows, v.width, v.density)
    return weight if spec.level else weight * gain, _entering(spec, u)


@inline
def _project(
    spec: Spec,
    walk: Walk,
    layer: Layer,
    turn: Turn,
    code: Code,
    table: PieceTable,
    voxels: NDArray,
    panel: NDArray,
) -> None:
    frame, pitch, pieces, three = layer.frame, panel.shape[1], turn.pieces, code.group == 3
    rows = written(spec, walk, layer, iota(spec), True)
    used = _in_use(spec, walk, layer)
    while pieces:
        n, pieces = lowest_bit(pieces), pieces & (pieces - 1)
        window = load_window(spec, voxels, n * voxels.shape[1] + item(table.window, n))
        depth, top = splat(spec, item(table.depth, n)), splat(spec, item(table.top, n))
        place = voxel_at(spec, frame, depth, top, rows) - turn.needs.lead
        index, k = whole(floor(place)), floor(place) if code.usual else floor(place) + turn.tap
        a, u_a = _tap(spec, frame, code, table, n, k, rows)
        b, u_b = _tap(spec, frame, code, table, n, k + 1.0, rows)
        c, u_c = _tap(spec, frame, code, table, n, k + 2.0, rows)
        level = level_at(spec, table, n)
        gain = level.gain if spec.level else splat(spec, 1.0)
        if spec.level and spec.box and (code.usual or turn.needs.taps == code.group):
            row = Shadow(place - floor(place), level.density, level.spacing)  # a box on the line
            a, b, c, _ = _shares(spec, row, code.group)
            gain *= level.density
        a, b, c = a * pick(window, index), b * pick(window, index + 1), c * pick(window, index + 2)
        total = before = a + b + c if three else a + b
        at = item(table.column, n) + layer.first
        prefetch(panel, at + pitch + panel.size, 1)  # the next view most likely needs it
        last, more = at + (turn.columns - 1) * pitch, True
        while more:
            (p, u_a), (q, u_b), (r, u_c) = (
                _passing(spec, u_a),
                _passing(spec, u_b),
                _passing(spec, u_c),
            )
            past = p * a + q * b + r * c if three else p * a + q * b
            _add(spec, panel, at, used, difference(before, past), gain)
            at, before, more = at + pitch, past, not code.usual and at + pitch < last
        _add(spec, panel, at, used, before + total if spec.box else before, gain)


@inline
def _in_use(spec: Spec, walk: Walk, layer: Layer) -> Vector:
    """Return something positive in the lanes that a layer writes, but not in the idle ones."""
    after = min(walk.stride, walk.last - layer.first) - iota(spec)
    return min(iota(spec) + (layer.first - walk.first + 1), after)


@inline
def project(
    spec: Spec,
    corner: Frame,
    size: Triple,
    bins: Pair,
    table: PieceTable,
    voxels: NDArray,
    panel: NDArray,
) -> None:
    """Add a brick to a panel."""
    walk, pitches = walk_of(spec, corner, size, bins[1], True), (panel.shape[1], voxels.shape[1])
    if walk.first >= walk.last:
        return
    for first in range(walk.first // walk.stride * walk.stride, walk.last, walk.stride):
        layer = layer_of(spec, walk, bins, first, True)
        needs = taps, columns, _ = needs_of(spec, walk, layer, bins, True)
        tiling = _tiling(spec, layer)
        group = 2 if tiling and (taps == 2 or taps == 4) else GROUP
        for tap in range(0, taps, group):
            kinds = tabulate_pieces(spec, walk, layer, needs, tap, bins, pitches, True, table)
            for spare in range(2):
                turn = Turn(needs, tap, columns - spare, kinds[spare])
                usual = turn.columns == 2 and taps == group
                if not tiling:
                    _project(spec, walk, layer, turn, Code(3, False, False), table, voxels, panel)
                elif usual and group == 2:
                    _project(spec, walk, layer, turn, Code(2, True, True), table, voxels, panel)
                elif usual:
                    _project(spec, walk, layer, turn, Code(3, True, True), table, voxels, panel)
                elif group == 2:
                    _project(spec, walk, layer, turn, Code(2, False, True), table, voxels, panel)
                else:
                    _project(spec, walk, layer, turn, Code(3, False, True), table, voxels, panel)


@inline
def _row(spec: Spec, panel: NDArray, at: int, index: Vector, tap: int) -> Vector:
    """Return the rows `tap` after those that the lanes `index` in the window from `at`."""
    if spec.reloads:
        return pick(load_window(spec, panel, at + tap), index)
    return pick(load_window(spec, panel, at), index + tap)


@inline
def _gathered(
    spec: Spec, panel: NDArray, at: int, index: Vector, shares: Quad, group: int
) -> Vector:
    found = shares[0] * _row(spec, panel, at, index, 0)
    found += shares[1] * _row(spec, panel, at, index, 1)
    if group > 2:
        found += shares[2] * _row(spec, panel, at, index, 2)
    return found + shares[3] * _row(spec, panel, at, index, 3) if group > 3 else found


@inline
def _weighed(share: Vector, found: Vector, few: bool) -> Vector:
    """Multiply. Unless the columns are `few`, some are far from a lane, and their NaN stay out."""
    return share * found if few else where_above(share, 0.0, share * found)


@inline
def _back(
    spec: Spec,
    walk: Walk,
    layer: Layer,
    turn: Turn,
    code: Code,
    table: PieceTable,
    voxels: NDArray,
    panel: NDArray,
) -> None:
    frame, pitch, pieces, group = layer.frame, panel.shape[1], turn.pieces, code.group
    k = written(spec, walk, layer, iota(spec), False)
    used = _in_use(spec, walk, layer)
    while pieces:
        n, pieces = lowest_bit(pieces), pieces & (pieces - 1)
        u, v, gain = cast(spec, frame, table, n, k, code.tiling)
        index, u, v = whole(floor(v.centre)), _entering(spec, u), counted_from(v, floor(v.centre))
        if group == GROUP_BACK:
            shares = _four_shares(spec, counted_from(v, turn.tap - turn.needs.lead))
        else:
            shares = _shares(spec, v, group)
        at = item(table.column, n) + item(table.window, n)
        prefetch(panel, at + pitch + panel.size, 1)
        value, before = splat(spec, 0.0), pinned(spec, 1.0)
        last, more = at + (turn.columns - 1) * pitch, True
        while more:
            past, u = _passing(spec, u)
            found = _gathered(spec, panel, at, index, shares, group)
            value += _weighed(difference(before, past), found, code.usual)
            at, before, more = at + pitch, past, not code.usual and at + pitch < last
        found = _gathered(spec, panel, at, index, shares, group)
        value += _weighed(before + 1.0 if spec.box else before, found, code.usual)
        _add(spec, voxels, n * voxels.shape[1] + spec.window + layer.first, used, value, gain)


@inline
def back(
    spec: Spec,
    corner: Frame,
    size: Triple,
    bins: Pair,
    table: PieceTable,
    voxels: NDArray,
    panel: NDArray,
) -> None:
    """Add a panel to a brick."""
    walk, pitches = walk_of(spec, corner, size, bins[1], False), (panel.shape[1], panel.shape[1])
    for first in range(0, walk.last, walk.stride):
        layer = layer_of(spec, walk, bins, first, False)
        needs = needs_of(spec, walk, layer, bins, False)
        taps = needs.taps if spec.area else spec.taps
        for tap in range(0, taps, GROUP_BACK):
            kinds = tabulate_pieces(spec, walk, layer, needs, tap, bins, pitches, False, table)
            for spare in range(2):
                turn = Turn(needs, tap, needs.columns - spare, kinds[spare])
                if taps > 3 or not _tiling(spec, layer):
                    _back(spec, walk, layer, turn, Code(4, False, False), table, voxels, panel)
                elif turn.columns == 2 and taps == 2:
                    _back(spec, walk, layer, turn, Code(2, True, True), table, voxels, panel)
                elif turn.columns == 2:
                    _back(spec, walk, layer, turn, Code(3, True, True), table, voxels, panel)
                elif taps == 2:
                    _back(spec, walk, layer, turn, Code(2, False, True), table, voxels, panel)
                else:
                    _back(spec, walk, layer, turn, Code(3, False, True), table, voxels, panel)
