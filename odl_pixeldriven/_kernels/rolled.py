"""One line of voxels and a flat panel that is slightly rolled.

The lanes and windows are those of `upright`. But a line now drifts across the columns, so each
vector finds its own, and each voxel has its own shares of them.
"""

from numpy.typing import NDArray

from .compiler import inline
from .fixed import locate
from .footprint import Shadow, tail
from .lanes import Vector, as_real, difference, iota, splat
from .memory import item, load, load_window, store
from .panel import Frame, step_at
from .shortcuts import reciprocal
from .spec import Spec
from .survey import LONGEST, Line, Scratch, Walk, with_taps
from .upright import from_voxel, held, interpolate


@inline
def _columns(line: Line, voxels: int) -> tuple[float, int]:
    """Return where so many voxels from number 0 start to feed columns, and the most they feed."""
    run = line.u.step * (voxels - 1)
    count = int(min(2.0 * line.u.reach + abs(run), LONGEST)) + 1
    return line.u.start + min(run, 0.0) - line.u.reach + 1.0, count


@inline
def _shadows(spec: Spec, line: Line, frame: Frame, column: int, start: int, k: Vector) -> Shadow:
    """Return the shadows of the voxels ``start + k``, counted from `column`."""
    first = line.u.start + 0.5 * (1 - spec.degree) + line.u.step * start
    step = step_at(spec, frame.u, frame.depth, k * line.u.step + first)
    return Shadow(
        k * line.u.step + (first - column), step * (1.0 / line.depth), reciprocal(step) * line.depth
    )


@inline
def _add(spec: Spec, panel: NDArray, column: int, row: int, value: Vector, gain: float) -> None:
    at = min(column, len(panel) - 1) * panel.shape[1] + row
    store(panel, at, load(spec, panel, at) + value * gain)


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
    at, depth = line.number * voxels.shape[1] + spec.window, voxels.shape[1] - spec.window
    edge, count = _columns(line, walk.span)
    for row in range(walk.first, walk.last, spec.lanes):
        start, cell, fraction = locate(spec, place, walk.ramp)
        first, left = int(max(edge + line.u.step * start, 0.0)), splat(spec, 0.0)
        for column in range(first, first + count - 1 if several else first + 1, 2):
            total = one = two = splat(spec, 0.0)
            for part in range(0, walk.span if several else 1, spec.window):
                window = load_window(spec, voxels, at + held(spec, start + part, depth))
                k = as_real(spec, cell)
                for tap in range(walk.taps):
                    mass = from_voxel(spec, line, window, cell - part, fraction, tap, several)
                    u = _shadows(spec, line, frame, column, start, k)
                    one, two = one + tail(spec, u, 1.0) * mass, two + tail(spec, u, 2.0) * mass
                    total, k = total + mass, k + 1.0
            _add(
                spec, panel, column, row, difference(total if column == first else left, one), gain
            )
            _add(spec, panel, column + 1, row, difference(one, two), gain)
            left = two
        _add(spec, panel, first + (count // 2 * 2 if several else 2), row, left, gain)
        place += walk.advance


@inline
def project(
    spec: Spec, line: Line, walk: Walk, frame: Frame, scratch: Scratch, panel: NDArray
) -> None:
    """Add a line of the brick to a panel."""
    if walk.span > spec.window or walk.taps > 3 or _columns(line, walk.span)[1] > 3:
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
    width, density = splat(spec, line.spacing), splat(spec, line.density)
    edge, count = _columns(line, spec.lanes)
    columns = len(panel) - 1  # the last row of the array is only there for its zeros
    count = min(count, columns) if several else 3
    for k in range(walk.first, walk.last, spec.lanes):
        start, cell, fraction = locate(spec, place, walk.ramp)
        first = min(int(max(edge + line.u.step * k, 0.0)), columns - count)
        u, v = _shadows(spec, line, frame, first, k, iota(spec)), Shadow(fraction, width, density)
        value, place = splat(spec, 0.0), place + walk.advance
        for part in range(0, walk.span if several else 1, spec.window):
            at, before = (
                first * pitch + spec.window + held(spec, start + part, pitch - spec.window),
                splat(spec, 1.0),
            )
            found = interpolate(
                spec, load_window(spec, panel, at), cell - part, v, walk.taps, several
            )
            for n in range(1, count):
                past, window = tail(spec, u, float(n)), load_window(spec, panel, at + n * pitch)
                value, before = value + difference(before, past) * found, past
                found = interpolate(spec, window, cell - part, v, walk.taps, several)
            value += before * found
        at = line.number * voxels.shape[1] + spec.window + k
        store(voxels, at, load(spec, voxels, at) + value * item(scratch.shares, line.number))


@inline
def back(
    spec: Spec, line: Line, walk: Walk, frame: Frame, scratch: Scratch, panel: NDArray
) -> None:
    """Add a panel to a line of the brick."""
    few = _columns(line, spec.lanes)[1] <= 3
    if walk.span > spec.window or walk.taps > spec.taps + 1 or not few:
        _back(spec, line, frame, walk, True, scratch, panel)
    elif spec.area and walk.taps > spec.taps:
        _back(spec, line, frame, with_taps(walk, spec.taps + 1), False, scratch, panel)
    else:
        _back(spec, line, frame, with_taps(walk, spec.taps), False, scratch, panel)
