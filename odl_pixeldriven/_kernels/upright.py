"""One line of voxels and an upright panel, on which the whole line feeds the same columns.

Along the rows, its shadows are evenly spaced. Both directions are then gathers: the lanes are
what is written, rows or voxels, and they pick what is read from a window, by permutes.
"""

from numpy.typing import NDArray

from .compiler import inline
from .fixed import locate
from .footprint import Shadow, own_tail, share
from .lanes import Vector, difference, splat, where_within
from .memory import item, load, load_window, pick, prefetch, store
from .spec import Spec
from .survey import LINES, Line, Scratch, Walk, with_taps


@inline
def held(spec: Spec, start: int, length: int, several: bool) -> int:
    """Hold a window to a line and the zeros around it, which does not change what it reads.

    The survey has made sure of that, unless the window is one of `several`.
    """
    return min(max(start, -spec.window), length) if several else start


@inline
def picked(spec: Spec, window: Vector, index: Vector, several: bool) -> Vector:
    """Pick from a window. If it is one of `several`, the lanes that lie in others get 0."""
    return where_within(index, spec.window, pick(window, index)) if several else pick(window, index)


@inline
def interpolate(
    spec: Spec, window: Vector, index: Vector, shadow: Shadow, taps: int, several: bool
) -> Vector:
    """Return the weighted sum of the rows from `index`, for a shadow as `own_tail` takes it."""
    rows = picked(spec, window, index, several)
    if taps == 2:
        rise = picked(spec, window, index + 1, several) - rows
        return rows + rise * own_tail(spec, shadow, 1.0, taps, 1)
    value, before = splat(spec, 0.0), splat(spec, 1.0)
    for n in range(1, taps):
        past = own_tail(spec, shadow, 1.0, taps, n)
        value += difference(before, past) * rows
        rows, before = picked(spec, window, index + n, several), past
    return value + before * rows


@inline
def voxel_weight(spec: Spec, line: Line, fraction: Vector, walk: Walk, tap: int) -> Vector:
    """Return what each row gets of the voxel that is its tap number `tap`."""
    spacing = line.spacing
    if spec.degree == 1 and not spec.area and walk.unrolled:
        # The outer taps stay on one side of the hat.
        if tap == 0 and walk.taps > 2:
            return (spacing + spacing) - fraction * spacing
        if tap == walk.taps - 1:
            return max(fraction * spacing + (2.0 - spacing * (tap + 2.0)), 0.0)
    offset = (spacing * (tap + 2.0) - line.reach) - fraction * spacing
    return share(spec, offset, spacing, line.density)


@inline
def _project(
    spec: Spec, line: Line, walk: Walk, count: int, several: bool, scratch: Scratch, panel: NDArray
) -> None:
    voxels, place, pitch, shares = scratch.voxels, walk.place, panel.shape[1], scratch.shares
    first, depth = line.number * voxels.shape[1] + spec.window, voxels.shape[1] - spec.window
    near, far = item(shares, line.number), item(shares, LINES + line.number)
    at, end = line.column * pitch + walk.first, line.column * pitch + walk.last
    while at < end:
        start, cell, fraction = locate(spec, place, walk.ramp, walk.grain)
        value, place = splat(spec, 0.0), place + walk.advance
        for part in range(0, walk.span if several else 1, spec.window):
            window = load_window(spec, voxels, first + held(spec, start + part, depth, several))
            for tap in range(walk.taps):
                weight = voxel_weight(spec, line, fraction, walk, tap)
                value += weight * picked(spec, window, cell + (tap - part), several)
        prefetch(panel, at + panel.size, 1)  # the next view most likely needs it
        store(panel, at, load(spec, panel, at) + value * near)
        store(panel, at + pitch, load(spec, panel, at + pitch) + value * far)
        for n in range(2, count):
            there, weight = at + n * pitch, item(shares, n * LINES + line.number)
            store(panel, there, load(spec, panel, there) + value * weight)
        at += spec.lanes


@inline
def project(spec: Spec, line: Line, walk: Walk, scratch: Scratch, panel: NDArray) -> None:
    """Add a line of the brick to a panel."""
    count = line.columns if spec.area else spec.degree + 1
    if walk.span > spec.window:
        _project(spec, line, walk, count, True, scratch, panel)
    elif walk.taps == 2:
        _project(spec, line, with_taps(walk, 2), count, False, scratch, panel)
    elif walk.taps == 3:
        _project(spec, line, with_taps(walk, 3), count, False, scratch, panel)
    else:
        _project(spec, line, walk, count, False, scratch, panel)


@inline
def _back(
    spec: Spec, line: Line, walk: Walk, count: int, several: bool, scratch: Scratch, panel: NDArray
) -> None:
    voxels, place, pitch, shares = scratch.voxels, walk.place, panel.shape[1], scratch.shares
    first, rows = line.number * voxels.shape[1] + spec.window, pitch - spec.window
    near, far = item(shares, line.number), item(shares, LINES + line.number)
    k = walk.first
    while k < walk.last:
        start, cell, fraction = locate(spec, place, walk.ramp, walk.grain)
        value, place = load(spec, voxels, first + k), place + walk.advance
        for part in range(0, walk.span if several else 1, spec.window):
            at = line.column * pitch + spec.window + held(spec, start + part, rows, several)
            prefetch(panel, at + panel.size, 1)
            window = (
                load_window(spec, panel, at) * near + load_window(spec, panel, at + pitch) * far
            )
            for n in range(2, count):
                window += load_window(spec, panel, at + n * pitch) * item(
                    shares, n * LINES + line.number
                )
            shadow = Shadow(fraction, line.spacing, line.density)
            value += interpolate(spec, window, cell - part, shadow, walk.taps, several)
        store(voxels, first + k, value)
        k += spec.lanes


@inline
def back(spec: Spec, line: Line, walk: Walk, scratch: Scratch, panel: NDArray) -> None:
    """Add a panel to a line of the brick."""
    count = line.columns if spec.area else spec.taps
    if walk.span > spec.window:
        _back(
            spec,
            line,
            walk if spec.area else with_taps(walk, spec.taps),
            count,
            True,
            scratch,
            panel,
        )
    elif not spec.area or (walk.taps == spec.taps and count == spec.taps):
        _back(spec, line, with_taps(walk, spec.taps), spec.taps, False, scratch, panel)
    else:
        _back(spec, line, walk, count, False, scratch, panel)
