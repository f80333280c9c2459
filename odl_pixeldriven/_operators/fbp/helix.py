"""Katsevich's exact inversion of a helical scan, on a flat detector through the axis.

The steps are those of F. Noo, J. Pack and D. Heuscher, Phys. Med. Biol. 48 (2003) 3787:
differentiate along the helix at a fixed direction, take the Hilbert transform along the
*κ-lines* of the detector, keep the Tam–Danielsson window between the turns above and below, and
backproject.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import cells_between, distinct
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import REMEDY, Orbit
from .redundancy import Fan
from .virtual_detector import VirtualDetector

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def helix_cells(angles: NDArray) -> NDArray:
    """Return each view's fraction of the angles."""
    views = distinct(angles)
    return views.shared(cells_between(np.pad(np.diff(views.angles), 1, mode="edge")))


def window_top(slopes: NDArray, feed: float) -> NDArray:
    """Return the top of the Tam–Danielsson window, for rays at `slopes` to the central one."""
    return feed * (1 + slopes**2) * (np.pi / 2 - np.arctan(slopes))


def _widest_ray(fan: Fan) -> float:
    return float(np.arcsin(min(fan.disc_radius, fan.sides[0]) / fan.source_radius))


def check_pitch(orbit: Orbit, detector: VirtualDetector, fan: Fan) -> None:
    """Refuse a pitch that is too large for the panel."""
    slopes = np.tan(np.linspace(-1, 1, 9) * _widest_ray(fan))
    heights = np.r_[window_top(slopes, orbit.feed), -window_top(-slopes, orbit.feed)]
    window_edges = np.column_stack([np.tile(slopes, 2) * fan.source_radius, heights])
    flat = detector.rays
    measured = detector.measured

    def fits(fraction: float) -> bool:
        hits = measured.hits(flat.origin[:, None] + (window_edges * [1, fraction]) @ flat.axes)[0]
        upward = int(np.abs(measured.axes[0] @ orbit.axis[0]).argmax())
        # Flying spots move the window a little from view to view, which the end rows make up for.
        off_middle = np.abs(np.median(hits, axis=0) - measured.bins.middle)[:, upward]
        return bool(off_middle.max() <= 0.505 * measured.bins.size[upward])

    if not fits(1.0):
        fraction = next((x for x in np.arange(0.99, 0, -0.01) if fits(x)), 0.0)
        pitch = 2 * np.pi * orbit.feed
        raise ValueError(
            f"`ray_trafo` is a helix whose pitch, {pitch:.3g}, is too large for its panel, "
            f"which allows {fraction * pitch:.3g} for this `vol_space`; {REMEDY}"
        )


def overscan_of(orbit: Orbit, fan: Fan) -> float:
    """Return how far above and below a slice the source must go to determine it."""
    radius = fan.source_radius * np.sin(_widest_ray(fan))
    around = np.linspace(0, 2 * np.pi, 181)
    depth = fan.source_radius - radius * np.cos(around)
    # A voxel needs the views from where it enters the window to where it leaves.
    return (
        window_top(radius * np.sin(around) / depth, orbit.feed) * depth / fan.source_radius
    ).max()


def neighbours_difference(angles: NDArray) -> "csr_array":
    """Return the matrix that differentiates views by their angle."""
    from scipy.sparse import csr_array  # not needed at start-up

    views = distinct(angles)
    index = np.arange(len(angles))
    count = len(views.angles)
    means = csr_array((1 / np.bincount(views.which)[views.which], (views.which, index)))
    before, after = np.maximum(views.which - 1, 0), np.minimum(views.which + 1, count - 1)
    slopes = 1 / np.maximum(views.angles[after] - views.angles[before], 1e-30)
    entries = np.r_[slopes, -slopes], (np.r_[index, index], np.r_[after, before])
    return csr_array(entries, shape=(len(angles), count)) @ means


class Steps(NamedTuple):
    """Matrices on a flattened panel. The first two give values half a column further on."""

    within: Any  #: from a view to its derivative along the κ-lines, as far as the view itself tells
    between: Any  #: the rest, from the difference of its neighbours
    back: Any  #: from the κ-lines of the widened panel to its rows, within the window
    lines: int


def steps_for(bins: Grid, padded: Grid, radius: float, feed: float, angle_step: float) -> Steps:
    """Return the steps from `bins` to the `padded` detector, for views about `angle_step` apart."""
    from scipy import sparse  # not needed at start-up

    columns, rows = bins.shape
    du, dw = bins.step
    u = bins.centres(0)[:-1, None] + du / 2
    w = bins.centres(1)

    def diagonal(values: NDArray) -> Any:
        return sparse.diags_array(np.broadcast_to(values, (columns - 1, rows)).ravel())

    # The derivative at a fixed ray direction is ∂/∂θ + (R + u² / R) ∂/∂u + (u w / R) ∂/∂w.
    shape = columns - 1, columns
    mean_u = sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=shape)
    derivative_u = sparse.diags_array([-1 / du, 1 / du], offsets=[0, 1], shape=shape)
    derivative_w = sparse.csr_array(np.gradient(np.eye(rows), dw, axis=0))
    identity_w = sparse.eye_array(rows)
    within = diagonal(radius + u**2 / radius) @ sparse.kron(derivative_u, identity_w)
    within = within + diagonal(u * w / radius) @ sparse.kron(mean_u, derivative_w)
    between = sparse.kron(mean_u, identity_w)

    # The κ-line of the angle ψ is w = feed · (ψ + ψ / tan ψ · u / R).
    half_fan = np.arctan(np.abs(bins.centres(0)).max() / radius)
    largest_psi = min(np.pi / 2 + half_fan + 0.25, 0.95 * np.pi)
    psi = np.linspace(-largest_psi, largest_psi, 2 * int(largest_psi * feed / dw) + 3)

    def kappa_lines(u: NDArray) -> NDArray:
        return feed * (psi + np.cos(psi) / np.sinc(psi / np.pi) * u / radius)

    cosines = diagonal(radius / np.sqrt(radius**2 + u**2 + w**2))
    to_lines = _interpolation((kappa_lines(u) - w[0]) / dw, rows) @ cosines

    # Each row takes the κ-line with the smallest |ψ|; further out, the lines turn back.
    u = padded.centres(0)[:, None]
    middle = len(psi) // 2
    heights = kappa_lines(u)
    heights[:, middle:] = np.maximum.accumulate(heights[:, middle:], axis=1)
    heights[:, middle::-1] = np.minimum.accumulate(heights[:, middle::-1], axis=1)
    heights += 1e-9 * dw * (np.arange(len(psi)) - middle)
    positions = np.array([np.interp(w, column, np.arange(len(psi))) for column in heights])

    # The window's edges are soft, so that a voxel crosses them over a few views and rows.
    softness = 2 * max(dw, feed * angle_step)
    below_top = np.clip((window_top(u / radius, feed) - w) / softness + 0.5, 0, 1)
    above_bottom = np.clip((window_top(-u / radius, feed) + w) / softness + 0.5, 0, 1)
    window = sparse.diags_array((below_top + above_bottom - 1).ravel())
    back = window @ _interpolation(positions, len(psi))
    return Steps(to_lines @ within, to_lines @ between, back, len(psi))


def _interpolation(positions: NDArray, count: int) -> Any:
    """Return the matrix that reads columns of `count` numbers, each at its row of `positions`."""
    from scipy.sparse import csr_array

    positions = np.clip(positions, 0, count - 1 - 1e-9)
    below = (positions.astype(int) + count * np.arange(len(positions))[:, None]).ravel()
    fractions = (positions % 1).ravel()
    index = np.arange(positions.size)
    entries = np.r_[1 - fractions, fractions], (np.r_[index, index], np.r_[below, below + 1])
    return csr_array(entries, shape=(positions.size, count * len(positions)))
