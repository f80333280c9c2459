"""One line of voxels and an upright panel, on which the whole line feeds the same columns.

Along the rows, its shadows are evenly spaced. Both directions are then gathers: the lanes are
what is written, rows or voxels, and they pick what is read from a window, by permutes.
"""

from numpy.typing import NDArray

from ..beams.footprint import Shadow, own_tail, share
from ..compiling import inline
from ..simd.fixed_point import locate
from ..simd.memory import item, load, load_window, pick, prefetch, store
from ..simd.vector import Vector, difference, splat, where_within
from ..spec import Spec
from .line_table import LINES, Gather, Line, Scratch, with_taps


@inline
def held(spec: Spec, start: int, length: int, guarded: bool) -> int:
    """Hold a window to a line and the zeros around it, which does not change what it reads.

    Only a `guarded` gather needs that: one that is not safe, and takes windows one after the other.
    """
    return min(max(start, -spec.window), length) if guarded else start


@inline
def picked(spec: Spec, window: Vector, index: Vector, guarded: bool) -> Vector:
    """Pick from a window. If it is `guarded`, the lanes that lie in other windows get 0."""
    return where_within(index, spec.window, pick(window, index)) if guarded else pick(window, index)


@inline
def interpolate(
    spec: Spec, window: Vector, index: Vector, shadow: Shadow, taps: int, guarded: bool
) -> Vector:
    """Return the weighted sum of the rows from `index`, for a shadow as `own_tail` takes it."""
    rows = picked(spec, window, index, guarded)
    if taps == 2:
        rise = picked(spec, window, index + 1, guarded) - rows
        return rows + rise * own_tail(spec, shadow, 1.0, taps, 1)
    value, before = splat(spec, 0.0), splat(spec, 1.0)
    for n in range(1, taps):
        past = own_tail(spec, shadow, 1.0, taps, n)
        value += difference(before, past) * rows
        rows, before = picked(spec, window, index + n, guarded), past
    return value + before * rows


@inline
def voxel_weight(spec: Spec, line: Line, fraction: Vector, tap: int) -> Vector:
    """Return what each row gets of the voxel that is its tap number `tap`."""
    spacing = line.spacing
    offset = (spacing * (tap + 2.0) - line.reach) - fraction * spacing
    return share(spec, offset, spacing, line.density)


@inline
def _project(
    spec: Spec,
    line: Line,
    gather: Gather,
    count: int,
    guarded: bool,
    scratch: Scratch,
    panel: NDArray,
) -> None:
    voxels, place, pitch, shares = scratch.voxels, gather.place, panel.shape[1], scratch.shares
    first, depth = line.number * voxels.shape[1] + spec.window, voxels.shape[1] - spec.window
    near, far = item(shares, line.number), item(shares, LINES + line.number)
    at, end = line.column * pitch + gather.first, line.column * pitch + gather.last
    while at < end:
        start, cell, fraction = locate(spec, place, gather.ramp)
        value, place = splat(spec, 0.0), place + gather.advance
        for part in range(0, gather.span if guarded else 1, spec.window):
            window = load_window(spec, voxels, first + held(spec, start + part, depth, guarded))
            for tap in range(gather.taps):
                weight = voxel_weight(spec, line, fraction, tap)
                value += weight * picked(spec, window, cell + (tap - part), guarded)
        prefetch(panel, at + panel.size, 1)  # the next view most likely needs it
        store(panel, at, load(spec, panel, at) + value * near)
        store(panel, at + pitch, load(spec, panel, at + pitch) + value * far)
        for n in range(2, count):
            there, weight = at + n * pitch, item(shares, n * LINES + line.number)
            store(panel, there, load(spec, panel, there) + value * weight)
        at += spec.lanes


@inline
def project(spec: Spec, line: Line, gather: Gather, scratch: Scratch, panel: NDArray) -> None:
    """Add a line of the brick to a panel."""
    count = line.columns if spec.area else spec.degree + 1
    if not gather.safe:
        _project(spec, line, gather, count, True, scratch, panel)
    elif gather.taps == 2:
        _project(spec, line, with_taps(gather, 2), count, False, scratch, panel)
    elif gather.taps == 3:
        _project(spec, line, with_taps(gather, 3), count, False, scratch, panel)
    else:
        _project(spec, line, gather, count, False, scratch, panel)


@inline
def _back(
    spec: Spec,
    line: Line,
    gather: Gather,
    count: int,
    guarded: bool,
    scratch: Scratch,
    panel: NDArray,
) -> None:
    voxels, place, pitch, shares = scratch.voxels, gather.place, panel.shape[1], scratch.shares
    first, rows = line.number * voxels.shape[1] + spec.window, pitch - spec.window
    near, far = item(shares, line.number), item(shares, LINES + line.number)
    k = gather.first
    while k < gather.last:
        start, cell, fraction = locate(spec, place, gather.ramp)
        value, place = load(spec, voxels, first + k), place + gather.advance
        for part in range(0, gather.span if guarded else 1, spec.window):
            at = line.column * pitch + spec.window + held(spec, start + part, rows, guarded)
            prefetch(panel, at + panel.size, 1)
            window = (
                load_window(spec, panel, at) * near + load_window(spec, panel, at + pitch) * far
            )
            for n in range(2, count):
                window += load_window(spec, panel, at + n * pitch) * item(
                    shares, n * LINES + line.number
                )
            shadow = Shadow(fraction, line.spacing, line.density)
            value += interpolate(spec, window, cell - part, shadow, gather.taps, guarded)
        store(voxels, first + k, value)
        k += spec.lanes


@inline
def back(spec: Spec, line: Line, gather: Gather, scratch: Scratch, panel: NDArray) -> None:
    """Add a panel to a line of the brick."""
    count = line.columns if spec.area else spec.taps
    if not gather.safe:
        _back(
            spec,
            line,
            gather if spec.area else with_taps(gather, spec.taps),
            count,
            True,
            scratch,
            panel,
        )
    elif not spec.area or (gather.taps == spec.taps and count == spec.taps):
        _back(spec, line, with_taps(gather, spec.taps), spec.taps, False, scratch, panel)
    else:
        _back(spec, line, gather, count, False, scratch, panel)
