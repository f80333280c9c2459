"""Between an image's spectrum on a grid, and its lines through the origin, one per view.

    spectrum[q, k] = response(k) · phase_q(k) · Σ_ξ bell(ξ - k θ_q) · grid[ξ]

It takes parallel beams in 2D. Forward it equals this loop, and back it is its transpose::

    for q in views:
        for k in points of the line:
            for ξ in the square of the grid around k θ_q:
                spectrum[q, k mod period] += response[k] * phase(q, k) * bell(ξ - k θ_q) * grid[ξ]

A point of a line is a weighted sum over a square of the grid. The weights are a product of two
bells, which are polynomials in the point's place within its cell. A vector holds one row of the
square, as complex numbers. The bells of both axes are worked out at once, in alternate lanes.

The grid holds half of the spectrum, with margins on all sides. A line whose points would lie in
the other half is mirrored. Lines are folded into the spectrum of a periodic detector.

A view is five numbers: the grid's rows and columns per point, the number of points, the turn of
the phase per point, and 1, or -1 for a mirrored line.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64 as uint
from numpy.typing import NDArray

from ..compiling import inline, kernel
from ..simd.memory import item, load, prefetch, store
from ..simd.vector import alternate, complex_sum, evens
from ..spec import Spec
from ..tiles import Pair


class Tables(NamedTuple):
    """What all points share."""

    bell: NDArray  #: (powers, lanes): the polynomials of the taps, from the highest power down
    response: NDArray  #: float64: of the profile, at each point of a line
    origin: tuple[float, float]  #: the row and column at which the square of frequency 0 starts
    period: int  #: of the detector, in bins


#: Points that go through each stage together. Short loops overlap better than one long one.
RUN = 64


class Scratch(NamedTuple):
    """One thread's table of a run of points."""

    starts: NDArray  #: int64: of their squares, in the flat grid
    bells: NDArray  #: one vector each: the weights of its columns and rows, in turns
    values: NDArray  #: two numbers each


@inline
def _weigh(
    spec: Spec, view: NDArray, points: Pair, tables: Tables, pitch: int, out: Scratch
) -> None:
    """Tabulate the squares of a run of points, and their weights."""
    count, lanes, down, across = points[1] - points[0], spec.lanes, view[0], view[1]
    for n in range(count):
        row, column = (
            tables.origin[0] + (points[0] + n) * down,
            tables.origin[1] + (points[0] + n) * across,
        )
        out.starts[n] = int(row) * pitch + 2 * int(column)
        out.values[2 * n], out.values[2 * n + 1] = (
            column - np.floor(column) - 0.5,
            row - np.floor(row) - 0.5,
        )
    for n in range(count):
        place = alternate(spec, item(out.values, 2 * n), item(out.values, 2 * n + 1))
        odd, even, square = (
            load(spec, tables.bell, 0),
            load(spec, tables.bell, lanes),
            place * place,
        )
        for power in range(2, lanes // 2, 2):  # two short chains are quicker than one long one
            odd = odd * square + load(spec, tables.bell, power * lanes)
            even = even * square + load(spec, tables.bell, (power + 1) * lanes)
        store(out.bells, n * lanes, odd * place + even)


@inline
def _interpolate(spec: Spec, count: int, grid: NDArray, scratch: Scratch) -> None:
    """Sum the tabulated squares into the `values`."""
    (starts, bells, values), pitch = scratch, grid.shape[1]
    for n in range(count):
        at, first = item(starts, n), n * spec.lanes
        upper = load(spec, grid, at) * item(bells, first + 1)
        lower = load(spec, grid, at + pitch) * item(bells, first + 3)
        for row in range(2, spec.lanes // 2, 2):
            upper += load(spec, grid, at + row * pitch) * item(bells, first + 2 * row + 1)
            lower += load(spec, grid, at + (row + 1) * pitch) * item(bells, first + 2 * row + 3)
        values[2 * n], values[2 * n + 1] = complex_sum(
            (upper + lower) * evens(load(spec, bells, first))
        )


@inline
def _spread(spec: Spec, count: int, grid: NDArray, scratch: Scratch) -> None:
    """Add the `values` to the tabulated squares."""
    (starts, bells, values), pitch = scratch, grid.shape[1]
    for n in range(count):
        at, first = item(starts, n), n * spec.lanes
        across = evens(load(spec, bells, first)) * alternate(
            spec, item(values, 2 * n), item(values, 2 * n + 1)
        )
        for row in range(spec.lanes // 2):
            there = at + row * pitch
            store(grid, there, load(spec, grid, there) + across * item(bells, first + 2 * row + 1))


@inline
def _folded(k: int, period: int) -> tuple[int, float]:
    """Return where frequency ``k < period`` lies in a real spectrum, and -1 if it is conjugated."""
    return (2 * k, 1.0) if 2 * k <= period else (2 * (period - k), -1.0)


@kernel
def forward(
    spec: Spec, views: NDArray, grid: NDArray, tables: Tables, scratch: Scratch, spectra: NDArray
) -> None:
    """Add each view's line to its row of `spectra`. Complex arrays come as pairs of reals."""
    pitch, period = grid.shape[1], tables.period
    for q in range(len(views)):
        view, spectrum, k = views[q], spectra[q], 0
        phase, turn = complex(1.0, 0.0), complex(math.cos(view[3]), math.sin(view[3]))
        for first in range(0, int(view[2]), RUN):
            count, mirror = min(RUN, int(view[2]) - first), view[4]
            _weigh(spec, view, (first, first + count), tables, pitch, scratch)
            _interpolate(spec, count, grid, scratch)
            for n in range(count):
                (to, sign), weight = _folded(k, period), item(tables.response, first + n)
                real, imaginary = item(scratch.values, 2 * n), item(scratch.values, 2 * n + 1)
                value = complex(real * weight, imaginary * weight * mirror) * phase
                spectrum[uint(to)] += value.real
                spectrum[uint(to + 1)] += value.imag * sign
                phase, k = phase * turn, k + 1 if k + 1 < period else 0
        # An inverse real FFT counts these two once, and all others twice. The period is even.
        spectrum[0] *= 2.0
        spectrum[period] *= 2.0


@inline
def _points_in(view: NDArray, origin: float, rows: Pair) -> Pair:
    """Return the points of a line whose squares start in some `rows`, as the ends agree on."""
    count = view[2]
    if view[0] == 0.0:
        return 0, int(count) if rows[0] <= origin + 0.5 < rows[1] else 0
    one, other = (rows[0] - 0.5 - origin) / view[0], (rows[1] - 0.5 - origin) / view[0]
    first, last = min(max(min(one, other), 0.0), count), min(max(max(one, other), 0.0), count)
    return math.ceil(first), math.ceil(last)


@kernel
def back(
    spec: Spec,
    views: NDArray,
    spectra: NDArray,
    tables: Tables,
    rows: Pair,
    scratch: Scratch,
    grid: NDArray,
) -> None:
    """Add the points that start in some `rows`, give or take one, to the grid."""
    pitch, period = grid.shape[1], tables.period
    for q in range(len(views)):
        view, spectrum = views[q], spectra[q]
        first, last = _points_in(view, tables.origin[0], rows)
        if first >= last:
            continue
        ahead = (q + 2) * spectra.shape[1] + 2 * first
        prefetch(spectra, ahead, 2 * min(last - first, 64))
        phase = complex(math.cos(view[3] * first), -math.sin(view[3] * first))
        turn, k = complex(math.cos(view[3]), -math.sin(view[3])), first % period
        for start in range(first, last, RUN):
            count, mirror = min(RUN, last - start), view[4]
            _weigh(spec, view, (start, start + count), tables, pitch, scratch)
            for n in range(count):
                (to, sign), weight = _folded(k, period), item(tables.response, start + n)
                value = (
                    complex(item(spectrum, to) * weight, item(spectrum, to + 1) * weight * sign)
                    * phase
                )
                scratch.values[2 * n], scratch.values[2 * n + 1] = value.real, value.imag * mirror
                phase, k = phase * turn, k + 1 if k + 1 < period else 0
            _spread(spec, count, grid, scratch)
