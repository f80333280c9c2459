"""One line of voxels and a flat panel that is slightly rolled.

The lanes and windows are those of `upright`. But a line now drifts across the columns, so each
vector finds its own, and each voxel has its own shares of them.
"""

from numpy.typing import NDArray

from .compiler import inline
from .fixed import locate
from .footprint import Shadow, tail
from .lanes import Vector, as_real, difference, iota, splat
from .memory import item, load, load_window, prefetch, store
from .panel import Frame, step_at
from .shortcuts import at_most, pinned, reciprocal
from .spec import Spec
from .survey import EARLY, LONGEST, SIDE, Line, Scratch, Walk, with_taps
from .upright import held, interpolate, picked, voxel_weight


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
    return Shadow(
        k * line.u.step + (first - column), step * (1.0 / line.depth), reciprocal(step) * line.depth
    )


@inline
def _two_tails(spec: Spec, u: Shadow, several: bool) -> tuple[Vector, Vector]:
    """Return the tails of columns 1 and 2. Unless there are `several`, no others are fed."""
    if spec.degree == 1 and not (spec.area or several):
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
    walk: Walk,
    several: bool,
    scratch: Scratch,
    panel: NDArray,
) -> None:
    voxels, place, gain = scratch.voxels, walk.place, item(scratch.shares, line.number)
    own, depth = line.number * voxels.shape[1] + spec.window, voxels.shape[1] - spec.window
    edge, count = _columns(line, walk.span + walk.grain - 1)
    row, pitch = walk.first, panel.shape[1]
    while row < walk.last:
        start, cell, fraction = locate(spec, place, walk.ramp, walk.grain)
        first, left, at = int(max(edge + line.u.step * start, 0.0)), splat(spec, 0.0), row
        for pair in range(count // 2 if several else 1):
            total = one = two = splat(spec, 0.0)
            column = first + 2 * pair
            for part in range(0, walk.span if several else 1, spec.window):
                window = load_window(spec, voxels, own + held(spec, start + part, depth, several))
                u = _shadows(spec, line, frame, column, start, as_real(spec, cell))
                for tap in range(walk.taps):
                    mass = voxel_weight(spec, line, fraction, walk, tap)
                    mass *= picked(spec, window, cell + (tap - part), several)
                    tails = _two_tails(spec, u, several)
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
        row, place = row + spec.lanes, place + walk.advance


@inline
def project(
    spec: Spec, line: Line, walk: Walk, frame: Frame, scratch: Scratch, panel: NDArray
) -> None:
    """Add a line of the brick to a panel."""
    few = _columns(line, walk.span + walk.grain - 1)[1] <= SIDE
    if walk.span > spec.window or walk.taps > 3 or not few:
        _project(spec, line, frame, walk, True, scratch, panel)
    elif walk.taps == 2:
        _project(spec, line, frame, with_taps(walk, 2), False, scratch, panel)
    else:
        _project(spec, line, frame, with_taps(walk, 3), False, scratch, panel)


@inline
def _back(
    spec: Spec,
    line: Line,
    frame: Frame,
    walk: Walk,
    several: bool,
    scratch: Scratch,
    panel: NDArray,
) -> None:
    voxels, place, pitch = scratch.voxels, walk.place, panel.shape[1]
    own, gain = line.number * voxels.shape[1] + spec.window, item(scratch.shares, line.number)
    edge, count = _columns(line, spec.lanes)
    columns = len(panel) - 1  # the last row of the array is only there for its zeros
    count, k = min(count, columns) if several else SIDE, walk.first
    while k < walk.last:
        start, cell, fraction = locate(spec, place, walk.ramp, walk.grain)
        first = max(min(int(edge + line.u.step * k), columns - count), 0)
        u = _shadows(spec, line, frame, first, k, iota(spec))
        v, tails = Shadow(fraction, line.spacing, line.density), _two_tails(spec, u, several)
        value = splat(spec, 0.0)
        for part in range(0, walk.span if several else 1, spec.window):
            row = held(spec, start + part, pitch - spec.window, several)
            at = first * pitch + spec.window + row
            prefetch(panel, at + pitch + panel.size, 1)
            before, window = pinned(spec, 1.0), load_window(spec, panel, at)
            found = interpolate(spec, window, cell - part, v, walk.taps, several)
            for n in range(1, count):
                past = tails[0] if n == 1 else tails[1] if n == 2 else tail(spec, u, float(n))
                value, before = value + difference(before, past) * found, past
                window = load_window(spec, panel, at + n * pitch)
                found = interpolate(spec, window, cell - part, v, walk.taps, several)
            value += before * found
        _add(spec, voxels, own + k, value, gain)
        k, place = k + spec.lanes, place + walk.advance


@inline
def back(
    spec: Spec, line: Line, walk: Walk, frame: Frame, scratch: Scratch, panel: NDArray
) -> None:
    """Add a panel to a line of the brick."""
    few = _columns(line, spec.lanes)[1] <= SIDE
    if walk.span > spec.window or walk.taps > spec.taps + 1 or not few:
        _back(spec, line, frame, walk, True, scratch, panel)
    elif spec.area and walk.taps > spec.taps:
        _back(spec, line, frame, with_taps(walk, spec.taps + 1), False, scratch, panel)
    else:
        _back(spec, line, frame, with_taps(walk, spec.taps), False, scratch, panel)
