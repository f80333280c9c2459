"""Katsevich's exact inversion of a helical scan, on a flat detector through the axis.

The steps are those of F. Noo, J. Pack and D. Heuscher, Phys. Med. Biol. 48 (2003) 3787:
differentiate along the helix at a fixed direction, take the Hilbert transform along the
*κ-lines* of the detector, keep the band between the turns above and below, and backproject.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import cells_between, distinct
from .._geometry.grid import Grid
from .orbit import REMEDY, Orbit
from .redundancy import Fan
from .upright import Upright

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def helix_cells(angles: NDArray) -> NDArray:
    """Return each view's share of the angles."""
    views = distinct(angles)
    return views.shared(cells_between(np.pad(np.diff(views.angles), 1, mode="edge")))


def band_top(slopes: NDArray, climb: float) -> NDArray:
    """Return the height at which the next turn appears, for rays at `slopes` to the middle one."""
    return climb * (1 + slopes**2) * (np.pi / 2 - np.arctan(slopes))


def _widest_ray(fan: Fan) -> float:
    return float(np.arcsin(min(fan.disc, fan.sides[0]) / fan.radius))


def check_helix(orbit: Orbit, upright: Upright, fan: Fan) -> None:
    """Refuse a pitch that is too large for the panel."""
    slopes = np.tan(np.linspace(-1, 1, 9) * _widest_ray(fan))
    heights = np.r_[band_top(slopes, orbit.climb), -band_top(-slopes, orbit.climb)]
    spots = np.column_stack([np.tile(slopes, 2) * fan.radius, heights])
    flat = upright.rays
    measured = upright.measured

    def fits(share: float) -> bool:
        found = measured.hits(flat.origin[:, None] + (spots * [1, share]) @ flat.axes)[0]
        upward = int(np.abs(measured.axes[0] @ orbit.axis[0]).argmax())
        # Flying spots move the band a little from view to view, which the end rows make up for.
        off_middle = np.abs(np.median(found, axis=0) - measured.bins.middle)[:, upward]
        return bool(off_middle.max() <= 0.505 * measured.bins.size[upward])

    if not fits(1.0):
        share = next((x for x in np.arange(0.99, 0, -0.01) if fits(x)), 0.0)
        pitch = 2 * np.pi * orbit.climb
        raise ValueError(
            f"`ray_trafo` is a helical scan whose pitch, {pitch:.3g}, is too large for its panel, "
            f"which allows {share * pitch:.3g} for this `vol_space`; {REMEDY}"
        )


def margin_of(orbit: Orbit, fan: Fan) -> float:
    """Return how far above and below a slice the source must go to determine it."""
    radius = fan.radius * np.sin(_widest_ray(fan))
    around = np.linspace(0, 2 * np.pi, 181)
    depth = fan.radius - radius * np.cos(around)
    # A voxel needs the views from where it enters the band to where it leaves.
    return (band_top(radius * np.sin(around) / depth, orbit.climb) * depth / fan.radius).max()


def neighbours_difference(angles: NDArray) -> "csr_array":
    """Return the matrix that differentiates views by their angle."""
    from scipy.sparse import csr_array  # not needed at start-up

    views = distinct(angles)
    every = np.arange(len(angles))
    count = len(views.angles)
    means = csr_array((1 / np.bincount(views.which)[views.which], (views.which, every)))
    before, after = np.maximum(views.which - 1, 0), np.minimum(views.which + 1, count - 1)
    slopes = 1 / np.maximum(views.angles[after] - views.angles[before], 1e-30)
    entries = np.r_[slopes, -slopes], (np.r_[every, every], np.r_[after, before])
    return csr_array(entries, shape=(len(angles), count)) @ means


class Steps(NamedTuple):
    """Matrices on a flattened panel. The first two give values half a column further on."""

    within: Any  #: from a view to its derivative along the κ-lines, as far as the view itself tells
    between: Any  #: the rest, from the difference of its neighbours
    back: Any  #: from the κ-lines of the widened panel to its rows, within the band
    lines: int


def steps_for(bins: Grid, wide: Grid, radius: float, climb: float, step: float) -> Steps:
    """Return the steps from `bins` to the `wide` detector, for views a typical `step` apart."""
    from scipy import sparse  # not needed at start-up

    columns, rows = bins.shape
    du, dw = bins.step
    w = bins.centres(1)
    u = bins.centres(0)[:-1, None] + du / 2
    mean, slope = (
        sparse.diags_array(x, offsets=[0, 1], shape=(columns - 1, columns))
        for x in ([0.5, 0.5], [-1 / du, 1 / du])
    )
    upward = sparse.csr_array(np.gradient(np.eye(rows), dw, axis=0))
    same = sparse.eye_array(rows)

    def times(values: NDArray) -> Any:
        return sparse.diags_array(np.broadcast_to(values, (columns - 1, rows)).ravel())

    widest = np.arctan(np.abs(bins.centres(0)).max() / radius)
    last = min(np.pi / 2 + widest + 0.25, 0.95 * np.pi)
    turns = np.linspace(-last, last, 2 * int(last * climb / dw) + 3)

    def heights(u: NDArray) -> NDArray:
        return climb * (turns + np.cos(turns) / np.sinc(turns / np.pi) * u / radius)

    to_lines = _interpolation((heights(u) - w[0]) / dw, rows) @ times(
        radius / np.sqrt(radius**2 + u**2 + w**2)
    )
    within = times(radius + u**2 / radius) @ sparse.kron(slope, same) + times(
        u * w / radius
    ) @ sparse.kron(mean, upward)
    # Each row takes the κ-line nearest to the middle one; further out they turn back.
    u = wide.centres(0)[:, None]
    middle = len(turns) // 2
    lines = heights(u)
    lines[:, middle:] = np.maximum.accumulate(lines[:, middle:], axis=1)
    lines[:, middle::-1] = np.minimum.accumulate(lines[:, middle::-1], axis=1)
    lines += 1e-9 * dw * (np.arange(len(turns)) - middle)
    places = np.array([np.interp(w, column, np.arange(len(turns))) for column in lines])
    # The band's edges are soft, so that a voxel crosses them over a few views and rows.
    soft = 2 * max(dw, climb * step)
    slopes = u / radius
    band = (
        np.clip((band_top(slopes, climb) - w) / soft + 0.5, 0, 1)
        + np.clip((band_top(-slopes, climb) + w) / soft + 0.5, 0, 1)
        - 1
    )
    back = sparse.diags_array(band.ravel()) @ _interpolation(places, len(turns))
    return Steps(to_lines @ within, to_lines @ sparse.kron(mean, same), back, len(turns))


def _interpolation(places: NDArray, count: int) -> Any:
    """Return the matrix that reads columns of `count` numbers, each at its row of `places`."""
    from scipy.sparse import csr_array

    places = np.clip(places, 0, count - 1 - 1e-9)
    below = (places.astype(int) + count * np.arange(len(places))[:, None]).ravel()
    fractions = (places % 1).ravel()
    every = np.arange(places.size)
    entries = np.r_[1 - fractions, fractions], (np.r_[every, every], np.r_[below, below + 1])
    return csr_array(entries, shape=(places.size, count * len(places)))
