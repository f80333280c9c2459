"""Between an image's spectrum on a grid, and its lines through the origin, one per view.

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

from numpy import uint64 as uint
from numpy.typing import NDArray

from .compiler import inline, kernel
from .lanes import Vector, alternate, complex_sum, evens
from .memory import item, load, prefetch, store
from .spec import Spec
from .tiles import Pair


class Tables(NamedTuple):
    """What all points share."""

    bell: NDArray  #: (powers, lanes): the polynomials of the taps, from the highest power down
    response: NDArray  #: float64: of the profile, at each point of a line
    origin: tuple[float, float]  #: the row and column at which the square of frequency 0 starts
    period: int  #: of the detector, in bins


@inline
def _square(
    spec: Spec, view: NDArray, m: float, tables: Tables, pitch: int, bells: NDArray
) -> tuple[int, Vector]:
    """Return where a point's square starts and its columns' weights, and store its rows'."""
    row, column = tables.origin[0] + m * view[0], tables.origin[1] + m * view[1]
    i, j = int(row), int(column)
    place = alternate(spec, column - j, row - i) - 0.5
    square, lanes = place * place, spec.lanes
    odd, even = load(spec, tables.bell, 0), load(spec, tables.bell, lanes)
    for power in range(2, lanes // 2, 2):  # two short chains are quicker than one long one
        odd = odd * square + load(spec, tables.bell, power * lanes)
        even = even * square + load(spec, tables.bell, (power + 1) * lanes)
    weights = odd * place + even
    store(bells, 0, weights)
    return i * pitch + 2 * j, evens(weights)


@inline
def _folded(k: int, period: int) -> tuple[int, float]:
    """Return where frequency ``k < period`` lies in a real spectrum, and -1 if it is conjugated."""
    return (2 * k, 1.0) if 2 * k <= period else (2 * (period - k), -1.0)


@kernel
def forward(
    spec: Spec, views: NDArray, grid: NDArray, tables: Tables, bells: NDArray, spectra: NDArray
) -> None:
    """Add each view's line to its row of `spectra`. Complex arrays come as pairs of reals."""
    pitch, period = grid.shape[1], tables.period
    for q in range(len(views)):
        view, spectrum, k = views[q], spectra[q], 0
        phase, turn = complex(1.0, 0.0), complex(math.cos(view[3]), math.sin(view[3]))
        for m in range(int(view[2])):
            at, across = _square(spec, view, float(m), tables, pitch, bells)
            upper = load(spec, grid, at) * item(bells, 1)
            lower = load(spec, grid, at + pitch) * item(bells, 3)
            for row in range(2, spec.lanes // 2, 2):
                upper += load(spec, grid, at + row * pitch) * item(bells, 2 * row + 1)
                lower += load(spec, grid, at + (row + 1) * pitch) * item(bells, 2 * row + 3)
            real, imaginary = complex_sum((upper + lower) * across)
            weight = item(tables.response, m)
            value = complex(real * weight, imaginary * weight * view[4]) * phase
            to, sign = _folded(k, period)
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
    bells: NDArray,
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
        prefetch(spectra, ahead, ahead + 2 * min(last - first, 64))
        phase = complex(math.cos(view[3] * first), -math.sin(view[3] * first))
        turn, k = complex(math.cos(view[3]), -math.sin(view[3])), first % period
        for m in range(first, last):
            at, across = _square(spec, view, float(m), tables, pitch, bells)
            (to, sign), weight = _folded(k, period), item(tables.response, m)
            value = (
                complex(item(spectrum, to) * weight, item(spectrum, to + 1) * weight * sign) * phase
            )
            across *= alternate(spec, value.real, value.imag * view[4])
            for row in range(spec.lanes // 2):
                there = at + row * pitch
                store(grid, there, load(spec, grid, there) + across * item(bells, 2 * row + 1))
            phase, k = phase * turn, k + 1 if k + 1 < period else 0
