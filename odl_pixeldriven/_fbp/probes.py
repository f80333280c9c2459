"""Testing the inversion of a scan on objects whose line integrals are known exactly.

The probes are five smooth balls, ``(1 - r²)³``, in a ring that fills the field of view. They need
few bins and views, so the test runs on a coarse copy of the scan, with the same orbit and the same
rules for its weights. It backprojects in NumPy, to a sample of points, and so compiles nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import TURN
from .._geometry.grid import Grid
from .._geometry.rays import Rays, dot
from .._parallel.threads import CHUNK
from .._projectors.base import batches
from .filtering import Filter, filtering_for
from .helix import band_top, margin_of
from .scan import Scan, scan_of
from .upright import FEWEST_HELIX_ROWS, Upright, shadow_of, spanning

#: The probes' values, the radius of their ring and their own, in radii of the field of view.
VALUES = np.array([1, -1, 1, -1, 1], "float32")
RING = 0.52
SIZE = 0.45
#: Coarse bins across the field of view, and across the shorter side of an off-centre detector.
BINS = 96
OVERLAP = 8
#: The angle between coarse views, and the points at which the result is compared.
STEP = np.deg2rad(1.5)
POINTS = 700
#: The points' slab is so many radii thick, and so many rows. A helix needs far more rows, and
#: makes up for that with bins and views that are so many times as coarse.
SLAB = 0.2
ROWS = 12
COARSER = 1.8
#: Probes are stretched along the axis until the missing cone is at most this wide for them.
MISSING_CONE = 0.012


class Probes(NamedTuple):
    """Equal ellipsoids, each the set where ``(x - centre) @ squeeze`` lies in the unit ball."""

    centres: NDArray
    squeeze: NDArray

    def values(self, points: NDArray) -> NDArray:
        """Return their sum at some points."""
        offsets = (points[:, None] - self.centres) @ self.squeeze
        return np.maximum(1 - dot(offsets, offsets), 0) ** 3 @ VALUES

    def integrals(self, rays: Rays) -> NDArray:
        """Return their line integrals to the centres of a flat detector's bins."""
        bins = rays.bins
        squeeze = self.squeeze.T
        spots = np.reshape(np.broadcast_arrays(*bins.mesh()), (len(bins.shape), -1))
        spots = (spots - bins.middle[:, None]).astype("float32")
        # From here on the probes are unit balls, and vectors are (view, coordinate, bin or probe).
        middle = rays.heading if rays.source is None else rays.middle - rays.source
        given = rays.axes.mT, middle[..., None], (self.centres - rays.middle[:, None]).mT
        axes, middle, centres = ((squeeze @ x).astype("float32") for x in given)
        unsqueeze = np.linalg.inv(squeeze).astype("float32")

        def squared(x: NDArray) -> NDArray:
            return np.einsum("qcn,qcn->qn", x, x)

        def of_views(some: slice) -> NDArray:
            ends = axes[some] @ spots
            own = centres[some]
            along = middle[some] + ends * (rays.source is not None)
            along /= np.abs(middle).max()
            length = np.sqrt(squared(along))
            inside = (own.mT @ along - (along * ends).sum(axis=1)[:, None]) / length[:, None]
            inside *= inside
            inside += (1 - squared(own))[..., None] + 2 * own.mT @ ends - squared(ends)[:, None]
            np.maximum(inside, 0, out=inside)
            chords = VALUES @ (inside * inside * inside * np.sqrt(inside))
            return chords * (32 / 35 / length * np.sqrt(squared(unsqueeze @ along)))

        parts = batches(slice(0, len(axes)), max(CHUNK // 4 // spots.shape[1], 1))
        return np.concatenate(list(map(of_views, parts))).reshape(-1, *bins.shape)


def probe_error(image: Grid, scan: Scan, heights: tuple[float, float]) -> float:
    """Return about the relative error of the worst probe, between two heights along the axis."""
    orbit = scan.orbit
    fan = scan.fan
    radius = min(fan.disc, max(fan.sides[1], scan.upright.reach), 0.9 * fan.radius)
    half = min((heights[1] - heights[0]) / 2, SLAB * radius / 2, orbit.climb or np.inf)
    views, height = _worst_turn(scan, heights[0] + half, heights[1] - half, half)
    coarse = _coarse(image, scan, views, radius, (height - half, height + half))

    basis = np.vstack([orbit.inward[0], orbit.tangents[0], orbit.axis]) * radius
    middle = orbit.centre + height * orbit.axis.sum(axis=0)
    ndim = len(basis)
    turns = TURN * np.arange(len(VALUES)) / len(VALUES)
    ring = np.column_stack([RING * np.cos(turns), RING * np.sin(turns), np.cos(2 * turns) / 7])
    balls = Probes(middle + ring[:, :ndim] @ basis, basis.T / SIZE / radius**2)
    points = middle + (_sample() * [1, 1, half / radius])[:, :ndim] @ basis

    slope = np.tan(orbit.tilt(scan.upright.rays, abs(height) + SIZE * radius))
    stretch = np.array([1, 1, max(1, slope / MISSING_CONE)])[:ndim]
    probes = balls._replace(squeeze=balls.squeeze / stretch)
    errors = _inverted(coarse, probes, points) - probes.values(points)
    if (level := _levelled(coarse)) is not None:  # stretched probes do not feel such straying
        errors += _inverted(coarse, balls, points) - _inverted(level, balls, points)
    # An error that only one probe has counts nearly in full.
    error = np.linalg.norm(errors) / np.linalg.norm(probes.values(points))
    return float(error * np.sqrt(len(VALUES) / 2))


def _worst_turn(scan: Scan, low: float, high: float, half: float) -> tuple[NDArray, float]:
    """Return the views to test, and the height of a slab: on a helix, where it strays most."""
    orbit = scan.orbit
    source = scan.upright.rays.source
    if not orbit.climb or source is None:
        return np.arange(len(orbit.angles)), (low + high) / 2
    strays = np.abs(orbit.height_of(source) - orbit.heights)
    within = np.clip(orbit.heights, low, high)
    height = within[np.argmax(strays - np.abs(within - orbit.heights))]
    reach = half + margin_of(orbit, scan.fan) + 4 * orbit.climb * max(orbit.step, COARSER * STEP)
    return np.flatnonzero(np.abs(orbit.heights - height) <= reach), height


def _levelled(scan: Scan) -> Scan | None:
    """Return a circular scan with its sources moved into one plane, if they are not in it."""
    orbit = scan.orbit
    flat = scan.upright.rays
    if flat.source is None or orbit.climb:
        return None
    heights = orbit.height_of(flat.source)
    if np.ptp(heights) <= 1e-3 * scan.fan.radius:
        return None
    flat = replace(flat, source=flat.source - np.outer(heights, orbit.axis))
    return replace(scan, upright=replace(scan.upright, measured=flat, rays=flat))


def _sample() -> NDArray:
    """Return points spread evenly over the unit cylinder."""
    n = np.arange(POINTS) + 0.5
    radii = 0.97 * np.sqrt(n / POINTS)
    turns = n * np.pi * (3 - 5**0.5)
    return np.column_stack([radii * np.cos(turns), radii * np.sin(turns), n * 2**0.5 % 1 * 2 - 1])


def _coarse(image: Grid, scan: Scan, views: NDArray, radius: float, heights: tuple) -> Scan:
    """Return the scan of fewer views, on a coarse flat detector."""
    coarser = COARSER if scan.orbit.climb else 1
    # A narrow overlap has sharp weights, which need finer views and bins.
    apart = np.clip(0.5 * scan.fan.sides[0] / radius, 1e-4, coarser * STEP)
    passes = [views[own] for own in scan.upright.take(views).passes()]
    kept = [own[_thinned(scan.orbit.angles[own], apart)] for own in passes]
    views = np.sort(np.concatenate(kept))
    orbit = scan.orbit.take(views)
    upright = scan.upright.take(views)
    fan = scan.fan
    flat = upright.rays
    order = np.argsort(fan.offsets)
    columns = np.sort(
        np.interp([-1.1 * radius, 1.1 * radius], fan.offsets[order], flat.bins.centres(0)[order])
    )
    zoom = np.ptp(flat.bins.centres(0)) / np.ptp(fan.offsets)
    step = min(
        max(zoom * fan.sides[0] / OVERLAP, flat.bins.step[0]), 2 * coarser * zoom * radius / BINS
    )
    ends = [columns]
    steps = [step]
    if orbit.climb:
        top = 1.4 * band_top(-np.abs(columns).max() / fan.radius, orbit.climb)
        ends.append(flat.bins.centres(1)[[0, -1]].clip(-top, top))
        steps.append(np.pi * orbit.climb / FEWEST_HELIX_ROWS)
    elif orbit.axis.size:
        shadow = shadow_of(heights, radius, flat, orbit)
        steps.append(max(2 * zoom * radius / BINS, np.ptp(shadow) / ROWS))
        ends.append(shadow + np.array([-1, 1]) * steps[1])
    low, high = np.transpose(ends)
    flat = replace(flat, bins=spanning(low, high, np.array(steps)))
    orbit = replace(orbit, step=max(orbit.step, apart))
    return scan_of(image, orbit, Upright(flat, flat, True, upright.ends), True, scan)


def _thinned(angles: NDArray, step: float) -> NDArray:
    """Return views about a `step` apart, with those on both sides of each wider gap."""
    order = np.argsort(angles)
    ordered = angles[order]
    wide = np.diff(ordered, prepend=-np.inf, append=np.inf) > step
    return order[wide[:-1] | wide[1:] | (np.diff(ordered // step, prepend=np.nan) != 0)]


def _inverted(scan: Scan, probes: Probes, points: NDArray) -> NDArray:
    """Return the filtered backprojection of the probes' line integrals, at some points."""
    from scipy.ndimage import convolve1d, map_coordinates  # not needed at start-up

    filtering = filtering_for(scan, Filter(padding=True, kind="Ram-Lak", cutoff=1.0), "float32", 1)
    data = probes.integrals(scan.upright.rays)
    for axis in range(1, data.ndim):  # undo the blur of interpolating between coarse bins
        data = convolve1d(data, np.array([-1, 14, -1]) / 12, axis, mode="nearest")
    filtered = np.empty(filtering.shape, data.dtype)
    filtering.apply(data, filtered)
    rays, views, gains = scan.backprojected()
    found, zoom = rays.hits(points[None])
    places = np.moveaxis((found - rays.bins.first) / rays.bins.step, -1, 0)
    values = map_coordinates(filtered, [0 * zoom + views[:, None], *places], order=1)
    if rays.source is not None:
        depths = dot(rays.origin - rays.source, rays.heading)[:, None] / zoom
        values = values / depths**scan.depth_power
    return gains @ values
