"""Cubic interpolation of panels at given places, and its transpose."""

from numpy import uint64 as uint
from numpy.typing import NDArray

from .compiling import inline, kernel


@inline
def _stencil(place: float, count: int) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of four bins around a place, and Lagrange's weights. NaN counts as 0."""
    place = min(place, count - 1.0) if place > 0.0 else 0.0
    x = place - int(place)
    outer, inner = x * (x - 1.0) * (1 / 6), (x + 1.0) * (x - 2.0) * 0.5
    return int(place) - 1, (outer * (2.0 - x), inner * (x - 1.0), -inner * x, outer * (x + 1.0))


@kernel
def resample(places: NDArray, panels: NDArray, values: NDArray, transposed: bool) -> None:
    """Add the `panels` at `places` to `values`, or if `transposed`, the other way.

    `places` are (one or all views, value, axis), in bins. Past its edges a panel continues level.
    """
    columns, rows = panels.shape[1:]
    for q in range(len(panels)):
        panel, spots = panels[q], places[q % len(places)]
        for n in range(values.shape[1]):
            (i, across), (j, up) = _stencil(spots[n, 0], columns), _stencil(spots[n, 1], rows)
            total = values[q, n] * 1.0
            for a in range(4):
                column = uint(min(max(i + a, 0), columns - 1))
                for b in range(4):
                    row = uint(min(max(j + b, 0), rows - 1))
                    if transposed:
                        panel[column, row] += values[q, n] * (across[a] * up[b])
                    else:
                        total += panel[column, row] * (across[a] * up[b])
            values[q, n] = total
