"""One line of voxels and a flat panel that is slightly rolled.

The lanes and windows are those of the upright panel. But a line now drifts across the columns, so
each vector finds its own, and each voxel has its own shares of them.
"""

from numpy.typing import NDArray

from ..beams.footprint import Shadow, tail
from ..beams.panel import Frame, step_at
from ..compiling import inline
from ..simd.fixed_point import locate
from ..simd.memory import item, load, load_window, prefetch, store
from ..simd.shortcuts import at_most, pinned
from ..simd.vector import Vector, as_real, difference, iota, splat, where_above
from ..spec import Spec
from .line_table import EARLY, LONGEST, SIDE, Gather, Line, Scratch, with_taps
from .upright_forward_back import held, interpolate, picked, voxel_weight


@inline
def _columns(line: Line, voxels: int) -> tuple[float, int]:
    """Return where so many voxels from number 0 start to feed columns, and the most they feed."""
    run = line.u.step * (voxels - 1)
    count = int(min(2.0 * (line.u.reach + EARLY) + abs(run), LONGEST)) + 1
    return line.u.start + min(run, 0.0) - line.u.reach + (1.0 - EARLY), count


@inline
def _shadows(spec: Spec, line: Line, frame: Frame, column: int, start: int, k: Vector) -> Shadow:
    """Return the shadows of the voxels ``start + k``, counted from `column`."""
    first = line.u.start + 0.5 * (1 - spec.degree) + line.u.step * start
    step = step_at(spec, frame.u, frame.depth, k * line.u.step + first)
    return Shadow(k * line.u.step + (first - column), step * (1.0 / line.depth), line.depth / step)


@inline
def _two_tails(spec: Spec, u: Shadow, guarded: bool) -> tuple[Vector, Vector]:
    """Return the tails of columns 1 and 2. Unless `guarded`, no others are fed."""
    if spec.degree == 1 and not (spec.area or guarded):
        one = at_most(u.centre, pinned(spec, 1.0))
        return one, u.centre - one
    return tail(spec, u, 1.0), tail(spec, u, 2.0)


@inline
def _add(spec: Spec, array: NDArray, at: int, value: Vector, gain: float) -> None:
    store(array, at, load(spec, array, at) + value * gain)


@inline
def _project(
    spec: Spec,
    line: Line,
    frame: Frame,
    gather: Gather,
    guarded: bool,
    scratch: Scratch,
    panel: NDArray,
) -> None:
    voxels, place, gain = scratch.voxels, gather.place, item(scratch.shares, line.number)
    own, depth = line.number * voxels.shape[1] + spec.window, voxels.shape[1] - spec.window
    edge, count = _columns(line, gather.span)
    row, pitch = gather.first, panel.shape[1]
    while row < gather.last:
        start, cell, fraction = locate(spec, place, gather.ramp)
        first, left, at = int(max(edge + line.u.step * start, 0.0)), splat(spec, 0.0), row
        for pair in range(count // 2 if guarded else 1):
            total = one = two = splat(spec, 0.0)
            column = first + 2 * pair
            for part in range(0, gather.span if guarded else 1, spec.window):
                window = load_window(spec, voxels, own + held(spec, start + part, depth, guarded))
                u = _shadows(spec, line, frame, column, start, as_real(spec, cell))
                for tap in range(gather.taps):
                    mass = voxel_weight(spec, line, fraction, tap)
                    mass *= picked(spec, window, cell + (tap - part), guarded)
                    tails = _two_tails(spec, u, guarded)
                    total, one, two = total + mass, one + tails[0] * mass, two + tails[1] * mass
                    if spec.area:
                        u = _shadows(
                            spec, line, frame, column, start, as_real(spec, cell) + (tap + 1)
                        )
                    else:
                        u = Shadow(u.centre + line.u.step, u.width, u.density)
            at = min(max(column, 0), len(panel) - SIDE) * pitch + row
            prefetch(panel, at + pitch + panel.size, 1)
            _add(spec, panel, at, difference(left if pair else total, one), gain)
            _add(spec, panel, at + pitch, difference(one, two), gain)
            left = two
        _add(spec, panel, at + 2 * pitch, left, gain)
        row, place = row + spec.lanes, place + gather.advance


@inline
def project(
    spec: Spec, line: Line, gather: Gather, frame: Frame, scratch: Scratch, panel: NDArray
) -> None:
    """Add a line of the brick to a panel."""
    few = _columns(line, gather.span)[1] <= SIDE
    if not gather.safe or gather.taps > 3 or not few:
        _project(spec, line, frame, gather, True, scratch, panel)
    elif gather.taps == 2:
        _project(spec, line, frame, with_taps(gather, 2), False, scratch, panel)
    else:
        _project(spec, line, frame, with_taps(gather, 3), False, scratch, panel)


@inline
def _weighed(share: Vector, found: Vector, guarded: bool) -> Vector:
    """Multiply. A `guarded` vector reads columns far from some lanes, whose NaN must stay out."""
    return where_above(share, 0.0, share * found) if guarded else share * found


@inline
def _back(
    spec: Spec,
    line: Line,
    frame: Frame,
    gather: Gather,
    guarded: bool,
    scratch: Scratch,
    panel: NDArray,
) -> None:
    voxels, place, pitch = scratch.voxels, gather.place, panel.shape[1]
    own, gain = line.number * voxels.shape[1] + spec.window, item(scratch.shares, line.number)
    edge, count = _columns(line, spec.lanes)
    columns = len(panel) - 1  # the last row of the array is only there for its zeros
    count, k = min(count, columns) if guarded else SIDE, gather.first
    while k < gather.last:
        start, cell, fraction = locate(spec, place, gather.ramp)
        first = max(min(int(edge + line.u.step * k), columns - count), 0)
        u = _shadows(spec, line, frame, first, k, iota(spec))
        v, tails = Shadow(fraction, line.spacing, line.density), _two_tails(spec, u, guarded)
        value = splat(spec, 0.0)
        for part in range(0, gather.span if guarded else 1, spec.window):
            row = held(spec, start + part, pitch - spec.window, guarded)
            at = first * pitch + spec.window + row
            prefetch(panel, at + pitch + panel.size, 1)
            before, window = pinned(spec, 1.0), load_window(spec, panel, at)
            found = interpolate(spec, window, cell - part, v, gather.taps, guarded)
            for n in range(1, count):
                past = tails[0] if n == 1 else tails[1] if n == 2 else tail(spec, u, float(n))
                value, before = value + _weighed(difference(before, past), found, guarded), past
                window = load_window(spec, panel, at + n * pitch)
                found = interpolate(spec, window, cell - part, v, gather.taps, guarded)
            value += _weighed(before, found, guarded)
        _add(spec, voxels, own + k, value, gain)
        k, place = k + spec.lanes, place + gather.advance


@inline
def back(
    spec: Spec, line: Line, gather: Gather, frame: Frame, scratch: Scratch, panel: NDArray
) -> None:
    """Add a panel to a line of the brick."""
    few = _columns(line, spec.lanes)[1] <= SIDE
    if not gather.safe or gather.taps > spec.taps + 1 or not few:
        _back(spec, line, frame, gather, True, scratch, panel)
    elif spec.area and gather.taps > spec.taps:
        _back(spec, line, frame, with_taps(gather, spec.taps + 1), False, scratch, panel)
    else:
        _back(spec, line, frame, with_taps(gather, spec.taps), False, scratch, panel)
