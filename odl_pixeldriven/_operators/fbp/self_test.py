"""A test of filtered backprojection along a scan's own rays, on exact data. It is our own.

The `phantom` is a ring of smooth balls that fills the field of view. It needs few bins and views,
so the test runs on a coarse copy of the scan, with the same orbit and the same rules for its
weights. It backprojects in NumPy, to a sample of points, and so compiles nothing.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import TURN
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import NEAREST_TO_SOURCE
from ..._projection.geometry.rays import dot
from .filtering import Filter, filtering_for
from .helix import overscan_of, window_top
from .phantom import VALUES, Phantom
from .scan import Scan, scan_of
from .virtual_detector import FEWEST_HELIX_ROWS, VirtualDetector, shadow_of, spanning

#: The radius of the ring of balls, and their own, in radii of the field of view. Together they
#: reach to just inside its edge.
RING_RADIUS = 0.52
BALL_RADIUS = 0.45
#: A coarse copy with this sampling reconstructs the phantom to well under 1%: the bins across the
#: field of view and across the shorter side of an offset detector, and the angle between views.
COARSE_BINS = 96
COARSE_OVERLAP = 8
COARSE_STEP = np.deg2rad(1.5)
#: The points at which the result is compared.
SAMPLE_POINTS = 700
#: In 3D they lie in a slab of this many radii, which is sampled by this many rows.
SLAB_THICKNESS = 0.2
SLAB_ROWS = 12
#: A helix needs far more rows, and makes up for their cost with coarser bins and views.
HELIX_COARSENING = 1.8
#: The missing cone has a warning of its own. So the balls are stretched along the axis until its
#: slope, relative to them, is at most this, where it no longer shows.
MISSING_CONE = 0.012


def self_test_error(image: Grid, scan: Scan, heights: tuple[float, float]) -> float:
    """Estimate the relative error of the worst ball, between two heights along the axis."""
    orbit, fan = scan.orbit, scan.fan
    measured_radius = max(fan.sides[1], scan.detector.reach)
    radius = min(fan.disc_radius, measured_radius, NEAREST_TO_SOURCE * fan.source_radius)
    half_slab = min(
        (heights[1] - heights[0]) / 2, SLAB_THICKNESS * radius / 2, orbit.feed or np.inf
    )
    views, height = _worst_views(scan, heights[0] + half_slab, heights[1] - half_slab, half_slab)
    coarse = _coarse_scan(image, scan, views, radius, (height - half_slab, height + half_slab))

    basis = np.vstack([orbit.inward[0], orbit.tangents[0], orbit.axis]) * radius
    ndim = len(basis)
    middle = orbit.centre + height * orbit.axis.sum(axis=0)
    balls = Phantom(middle + _ring()[:, :ndim] @ basis, basis.T / BALL_RADIUS / radius**2)
    points = middle + (_sample_points() * [1, 1, half_slab / radius])[:, :ndim] @ basis

    slope = np.tan(orbit.tilt(scan.detector.rays, abs(height) + BALL_RADIUS * radius))
    stretch = np.array([1, 1, max(1, slope / MISSING_CONE)])[:ndim]
    phantom = balls._replace(to_ball=balls.to_ball / stretch)
    truth = phantom.values(points)
    errors = _reconstruct(coarse, phantom, points) - truth
    planar = _with_planar_orbit(coarse)
    if planar is not None:  # stretched balls do not feel a source that moves along the axis
        errors += _reconstruct(coarse, balls, points) - _reconstruct(planar, balls, points)
    # With this factor, an error that only one ball has counts nearly in full.
    return float(np.linalg.norm(errors) / np.linalg.norm(truth) * np.sqrt(len(VALUES) / 2))


def _ring() -> NDArray:
    """Return the balls' centres, at slightly different heights."""
    angles = TURN * np.arange(len(VALUES)) / len(VALUES)
    heights = np.cos(2 * angles) / 7
    return np.column_stack([RING_RADIUS * np.cos(angles), RING_RADIUS * np.sin(angles), heights])


def _sample_points() -> NDArray:
    """Return points that a golden-angle spiral spreads evenly over the unit cylinder."""
    n = np.arange(SAMPLE_POINTS) + 0.5
    radii = (RING_RADIUS + BALL_RADIUS) * np.sqrt(n / SAMPLE_POINTS)
    angles = n * np.pi * (3 - 5**0.5)
    heights = n * 2**0.5 % 1 * 2 - 1
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _worst_views(scan: Scan, low: float, high: float, half_slab: float) -> tuple[NDArray, float]:
    """Return the views to test, and the slab's height: on a helix, where it deviates most."""
    orbit = scan.orbit
    source = scan.detector.rays.source
    if not orbit.feed or source is None:
        return np.arange(len(orbit.angles)), (low + high) / 2
    deviations = np.abs(orbit.height_of(source) - orbit.heights)
    allowed = np.clip(orbit.heights, low, high)
    height = allowed[np.argmax(deviations - np.abs(allowed - orbit.heights))]
    few_views = 4 * orbit.feed * max(orbit.step, HELIX_COARSENING * COARSE_STEP)
    extent = half_slab + overscan_of(orbit, scan.fan) + few_views
    return np.flatnonzero(np.abs(orbit.heights - height) <= extent), height


def _with_planar_orbit(scan: Scan) -> Scan | None:
    """Return a circular scan with its sources moved into one plane, unless they lie in one."""
    orbit = scan.orbit
    rays = scan.detector.rays
    if rays.source is None or orbit.feed:
        return None
    heights = orbit.height_of(rays.source)
    if np.ptp(heights) <= 1e-3 * scan.fan.source_radius:
        return None
    rays = replace(rays, source=rays.source - np.outer(heights, orbit.axis))
    return replace(scan, detector=replace(scan.detector, measured=rays, rays=rays))


def _coarse_scan(image: Grid, scan: Scan, views: NDArray, radius: float, heights: tuple) -> Scan:
    """Return the scan with fewer views, on a coarse flat detector."""
    fan = scan.fan
    coarsening = HELIX_COARSENING if scan.orbit.feed else 1
    # A narrow overlap has steep weights, which need finer views and bins.
    angle_step = np.clip(0.5 * fan.sides[0] / radius, 1e-4, coarsening * COARSE_STEP)
    passes = [views[each] for each in scan.detector.take(views).passes()]
    kept = [each[_thinned(scan.orbit.angles[each], angle_step)] for each in passes]
    views = np.sort(np.concatenate(kept))
    orbit = scan.orbit.take(views)
    detector = scan.detector.take(views)
    rays = detector.rays

    columns = rays.bins.centres(0)
    order = np.argsort(fan.offsets)
    column_range = np.sort(
        np.interp([-1.1 * radius, 1.1 * radius], fan.offsets[order], columns[order])
    )
    magnification = np.ptp(columns) / np.ptp(fan.offsets)
    coarse_bin = 2 * magnification * radius / COARSE_BINS
    overlap_bin = max(magnification * fan.sides[0] / COARSE_OVERLAP, rays.bins.step[0])
    ranges = [column_range]
    steps = [min(overlap_bin, coarsening * coarse_bin)]
    if orbit.feed:
        top = 1.4 * window_top(-np.abs(column_range).max() / fan.source_radius, orbit.feed)
        ranges.append(rays.bins.centres(1)[[0, -1]].clip(-top, top))
        steps.append(np.pi * orbit.feed / FEWEST_HELIX_ROWS)
    elif orbit.axis.size:
        shadow = shadow_of(heights, radius, rays, orbit)
        steps.append(max(coarse_bin, np.ptp(shadow) / SLAB_ROWS))
        ranges.append(shadow + np.array([-1, 1]) * steps[1])
    low, high = np.transpose(ranges)
    rays = replace(rays, bins=spanning(low, high, np.array(steps)))
    orbit = replace(orbit, step=max(orbit.step, angle_step))
    detector = VirtualDetector(rays, rays, rigid=True, ends=detector.ends)
    return scan_of(image, orbit, detector, padding=True, whole=scan)


def _thinned(angles: NDArray, step: float) -> NDArray:
    """Return views about a `step` apart, including those on both sides of each wider gap."""
    order = np.argsort(angles)
    ordered = angles[order]
    is_wide = np.diff(ordered, prepend=-np.inf, append=np.inf) > step
    starts_a_step = np.diff(ordered // step, prepend=np.nan) != 0
    return order[is_wide[:-1] | is_wide[1:] | starts_a_step]


def _reconstruct(scan: Scan, phantom: Phantom, points: NDArray) -> NDArray:
    """Return the filtered backprojection of the phantom's line integrals, at some points."""
    from scipy.ndimage import convolve1d, map_coordinates  # not needed at start-up

    filtering = filtering_for(scan, Filter(padding=True, kind="Ram-Lak", cutoff=1.0), "float32", 1)
    data = phantom.line_integrals(scan.detector.rays)
    for axis in range(1, data.ndim):  # undo the blur of interpolating between coarse bins
        data = convolve1d(data, np.array([-1, 14, -1]) / 12, axis, mode="nearest")
    filtered = np.empty(filtering.shape, data.dtype)
    filtering.apply(data, filtered)
    rays, views, gains = scan.backprojected()
    positions, magnification = rays.hits(points[None])
    bins = np.moveaxis((positions - rays.bins.first) / rays.bins.step, -1, 0)
    view_index = np.broadcast_to(views[:, None], magnification.shape)
    values = map_coordinates(filtered, [view_index, *bins], order=1)
    if rays.source is not None:
        depths = dot(rays.origin - rays.source, rays.heading)[:, None] / magnification
        values = values / depths**scan.depth_power
    return gains @ values
