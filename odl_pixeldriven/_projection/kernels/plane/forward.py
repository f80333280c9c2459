"""Projection of a 2D image, in strips that follow the rays.

    out[q, p] = Σ_x gain_q(x) · share(t_q(x) - p) · image[x]

It takes any geometry of `beams.line_detector`, and equals this loop::

    for q in views:
        for x in pixels:
            shadow, gain = cast(view[q], x)
            for p in bins that the shadow feeds:
                out[q, p] += (tail(shadow, p) - tail(shadow, p + 1)) * gain * image[x]

That loop would scatter once per pixel. So the image is read as it is or transposed, so that the
rays cross its rows, and is cut into bands of rows. Rays cut a band into the strips that
`forward_strip` projects, with one scatter for all their rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..beams.footprint import PAD
from ..beams.line_detector import Frame, frame_at, transposed
from ..compiling import ZERO, inline, kernel
from ..simd.scatter import flush, fold
from ..spec import PARALLEL, Spec
from ..tiles import Pair
from .bands import Source, copy_band
from .forward_strip import Padded, Scratch, Strip, project_strip, tabulate_steepness

#: Columns of a band that several views pass over in turn, while they are in the cache.
SECTION = 512
#: Columns per row. Past this slope the strips run straight down, and most go row by row.
STEEPEST = 12.0
#: Borders lie on multiples of this, for which float32 is exact, so neighbours agree on them.
BORDER_STEP = 2.0**-12


class Bands(NamedTuple):
    """An image and its transpose, in bands of padded rows."""

    shape: tuple[int, ...]
    height: int
    copies: tuple[NDArray, NDArray]
    are_copied: bool  #: if not, the copies hold one band, which is taken from the source
    source: Source


@inline
def _on_border_step(x: float) -> float:
    return np.floor(x / BORDER_STEP + 0.5) * BORDER_STEP


@inline
def _frame(spec: Spec, view: NDArray, bins: int, image: Padded, row: int, column: float) -> Frame:
    i, j = (column, float(row)) if image.turned else (float(row), column)
    frame = frame_at(spec, view, bins, i, j)
    return transposed(frame) if image.turned else frame


@inline
def _project_band(
    spec: Spec,
    view: NDArray,
    bins: int,
    band: Padded,
    rows: Pair,
    left: int,
    slot: int,
    scratch: Scratch,
    turn: int,
) -> int:
    """Scatter the strips that start in the section from column `left`; return the next turn."""
    row, half = (rows[0] + rows[1]) // 2, 0.5 * (rows[1] - rows[0])
    source_row, source_column = (view[13], view[12]) if band.turned else (view[12], view[13])
    distance = view[14] * row - source_row
    # The ray through column j of the middle row has the slope `first_slope + j * bend`.
    first_slope, bend = -source_column / distance, view[14] / distance
    steepest = max(abs(first_slope), abs(first_slope + bend * band.columns))
    if not (steepest < STEEPEST and abs(bend) * half < 0.25):
        first_slope = bend = steepest = 0.0
    width = float(spec.lanes)
    if spec.beam != PARALLEL:
        width = _on_border_step((width - BORDER_STEP * (half + 1.0)) / (1.0 + abs(bend) * half))
    margin = np.ceil(half * (steepest + BORDER_STEP) / (1.0 - abs(bend) * half)) + 1.0
    border = (np.ceil((left + margin) / width) * width if left else 0.0) - margin
    end = left + SECTION if left + SECTION < band.columns else band.columns + margin
    before = _on_border_step(first_slope + bend * border)
    if spec.steepness_by_lines:
        columns = int(border - margin), int(end + margin) + spec.lanes
        tabulate_steepness(
            spec, _frame(spec, view, bins, band, rows[0], 0.0), band, columns, scratch
        )
    while border < end:
        border += width
        after = _on_border_step(first_slope + bend * border)
        column, slope = border - 0.5 * width, 0.5 * (before + after)
        seen = _rows_in_image(rows, row, column, slope, 0.5 * spec.lanes + 1.0, band.columns)
        if seen[0] < seen[1]:
            frame = _frame(spec, view, bins, band, row, column)
            strip = Strip(frame, row - rows[0], column, slope, width, after - before)
            seen = seen[0] - rows[0], seen[1] - rows[0]
            turn = project_strip(spec, strip, band, seen, slot + frame.origin, scratch, turn)
        before = after
    return turn


@inline
def _rows_in_image(
    rows: Pair, row: int, column: float, slope: float, margin: float, columns: int
) -> Pair:
    """Return those `rows` in which a line through ``(row, column)`` is within the margins."""
    left, right = -margin - column, columns + margin - column
    sway = abs(slope) * (rows[1] - row + 1)
    if left <= -sway and right >= sway:
        return rows
    if left > sway or right < -sway:
        return row, row
    first, last = min(left / slope, right / slope), max(left / slope, right / slope)
    return max(rows[0], row + int(first) - 1), min(rows[1], row + int(last) + 2)


@inline
def _is_turned(view: NDArray, shape: tuple[int, ...]) -> bool:
    """Tell whether a view's rays cross the rows of the transpose rather than of the image."""
    return abs(view[14] * 0.5 * shape[0] - view[12]) < abs(view[14] * 0.5 * shape[1] - view[13])


@kernel
def forward(
    spec: Spec, views: NDArray, image: Bands, part: Pair, scratch: Scratch, out: NDArray
) -> None:
    """Add to `out` the projections of part ``part[0]`` of ``part[1]`` of the bands.

    As many views as the slots hold share each band while it is in the cache.
    """
    bins, slots, shape = out.shape[1], scratch.scatter.slots, image.shape
    length = bins + 2 * PAD
    batch = len(slots) // (4 * length)
    for q0 in range(0, len(views), batch):
        count, turn = min(batch, len(views) - q0), ZERO
        for side in range(2):
            turned, columns = side == 1, shape[1 - side]
            for top in range(part[0] * image.height, shape[side], part[1] * image.height):
                rows = top, min(top + image.height, shape[side])
                first, is_copied = top if image.are_copied else 0, image.are_copied
                band = Padded(image.copies[side][first : first + rows[1] - top], columns, turned)
                for n in range(count * -(-columns // SECTION)):
                    view, slot = views[q0 + n % count], n % count * length
                    if _is_turned(view, shape) != turned:
                        continue
                    if not is_copied:
                        copy_band(image.source, turned, rows, image.copies[side])
                        is_copied = True
                    left = n // count * SECTION
                    turn = _project_band(spec, view, bins, band, rows, left, slot, scratch, turn)
        flush(spec, scratch.scatter, turn)
        for q in range(count):
            fold(slots, q * length + PAD, 2, out[q0 + q])
        slots[: 4 * length * count] = 0.0
