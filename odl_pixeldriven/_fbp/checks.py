"""Whether a scan can be inverted, which slices of it, and what to tell the user if not.

A scan for which there is no formula is refused, and one that lacks data gets a warning. Whether the
formula suits the rest is for `probes` to find out; `_departures` only explain a failure.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays, dot
from .._geometry.table import is_stack
from .._messages import is_quiet, warn
from .._operators.models import in_plane, pixel_ratios
from . import helix
from .orbit import REMEDY, fit_orbit
from .probes import probe_error
from .redundancy import BRIDGED
from .scan import Scan, scan_of
from .upright import shadow_of, upright_for

#: The error of the probes that deserves a warning.
TOLERANCE = 0.02
#: So does the cone of frequencies that rays at this tilt miss.
TILT = np.deg2rad(3)
#: Bins on the shorter side that a smooth hand-over to the longer one needs.
NARROWEST_OVERLAP = 8
#: Bins per pixel from which sampling at the pixels' centres adds much noise by aliasing.
COARSE_PIXEL = 1.5


def checked_scan(image: Grid, rays: Rays, padding: Any, area: bool) -> tuple[Scan, slice]:
    """Return a scan and the slices that it determines, and warn of what will be wrong."""
    orbit = fit_orbit(rays)
    scan = scan_of(image, orbit, upright_for(image, rays, orbit), padding)
    _refuse_without_formula(scan)
    scan = replace(
        scan, area=area and bool(pixel_ratios(*in_plane(image, rays)).max() > COARSE_PIXEL)
    )
    slices = slice(None)
    heights = (0.0, 0.0)
    if orbit.axis.size:
        slices, heights = _determined(image, scan)
        if not (orbit.climb or is_stack(image, scan.upright.rays)):
            scan = replace(scan, rim=_rim(scan, heights) if slices == slice(None) else (1, 1))
    if slices != slice(0, 0) and not is_quiet() and (fault := _fault(image, scan, heights)):
        warn(f"`ray_trafo`{fault}; {REMEDY}")
    return scan, slices


def _refuse_without_formula(scan: Scan) -> None:
    fan = scan.fan
    if fan.sides[0] < 0:
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")
    if scan.orbit.climb:
        helix.check_helix(scan.orbit, scan.upright, fan)
    elif len(scan.passes) == 1:
        wedge = scan.passes[0].coverage.missing(fan)
        if wedge and np.isinf(fan.radius):
            raise ValueError(
                f"`ray_trafo`'s angles leave a wedge of {np.rad2deg(wedge):.3g}° of the half turn "
                f"unseen; {REMEDY}"
            )
        if wedge > BRIDGED:
            raise ValueError(f"`ray_trafo`'s {_too_short(scan)}; {REMEDY}")


def _too_short(scan: Scan) -> str:
    fan = scan.fan
    needed = 180 + 2 * np.rad2deg(np.arcsin(min(fan.sides[0], fan.corners) / fan.radius))
    return f"angles do not cover half a turn plus the fan, {needed:.4g}°, without a gap"


def _fault(image: Grid, scan: Scan, heights: tuple[float, float]) -> str | None:
    """Say what will be wrong with the image, if anything."""
    faults = list(_missing_data(scan, sum(heights) / 2))
    if not (error := probe_error(image, scan, heights)) <= TOLERANCE:
        faults = [*faults, *_departures(scan)] or ["rays are too far from an even circular scan"]
        faults[-1] += f". Smooth test objects come out about {error:.0%} off"
    return "'s " + "; and its ".join(faults) if faults else None


def _missing_data(scan: Scan, height: float) -> Iterator[str]:
    """Yield the lacks that spoil an object's edges, though smooth probes do not feel them."""
    orbit = scan.orbit
    fan = scan.fan
    passes = scan.passes
    if (tilt := orbit.tilt(scan.upright.rays, height)) > TILT:
        yield (
            f"rays are tilted by {np.rad2deg(tilt):.3g}° from the plane of rotation, as in "
            "laminography, and leave a missing cone of frequencies: the image is smeared along the "
            f"axis, and the centre of a ball keeps about {np.cos(tilt):.1%} of its value"
        )
    steps = [own.coverage.steps for own in passes] or [np.diff(np.sort(orbit.angles))]
    if (gap := max(own.max() for own in steps)) > BRIDGED:
        yield f"views are up to {np.rad2deg(gap):.3g}° apart, so the image will have streaks"
    if len(passes) == 1 and passes[0].coverage.missing(fan):
        yield f"{_too_short(scan)}, so the outer parts of the image will be off"
    overlap = np.sum(np.abs(fan.offsets) <= fan.sides[0]) / 2
    if fan.lopsided and overlap < NARROWEST_OVERLAP:
        yield (
            f"detector reaches only {overlap:.0f} bins past the axis, too small an overlap to join "
            "its two sides, so the image's middle will be off"
        )


def _departures(scan: Scan) -> Iterator[str]:
    """Yield each way in which a scan departs from the formula's."""
    orbit = scan.orbit
    passes = scan.passes
    short, long = scan.fan.sides
    if (stray := orbit.stray(scan.upright.measured)) > 1e-3:
        path = "helix of constant pitch" if orbit.climb else "circle"
        moving = "rays" if orbit.radii is None else "sources"
        yield f"{moving} stray by {stray:.1%} of the radius from the nearest {path}"
    if np.ptp(scan.upright.ends[:, 0], axis=0).any():
        yield "detector moves, and does not see all lines between its places"
    elif short < 0.97 * min(long, scan.fan.disc) and not (passes and passes[0].coverage.circle):
        yield (
            f"detector is off centre, and only a full circle sees all lines from {short:.3g} to "
            f"{long:.3g} off the axis, so the image is right only for an object within "
            f"{short:.3g} of it, to which you may crop `vol_space`"
        )


def _determined(image: Grid, scan: Scan) -> tuple[slice, tuple[float, float]]:
    """Return the slices that a scan determines, with a warning if not all, and their heights.

    Slices lie across the image axis that is nearest to the rotation axis.
    """
    orbit = scan.orbit
    axis = int(np.abs(scan.orbit.axis).argmax())
    centres = image.middle + np.outer(image.centres(axis) - image.middle[axis], np.eye(3)[axis])
    heights = orbit.height_of(centres)
    slices = slice(None)
    if orbit.climb:
        slant = np.delete(np.abs(orbit.axis[0]) * image.size / 2, axis).sum()
        margin = helix.margin_of(orbit, scan.fan) + slant
        slices = _between(heights, orbit.heights.min() + margin, orbit.heights.max() - margin)
    elif _between(heights, *np.median(_seen(scan, 0.0), axis=0)) != slice(0, len(heights)):
        radius = min(scan.fan.disc, scan.fan.sides[1])
        seen = np.concatenate([_seen(scan, -radius), _seen(scan, radius)])
        slices = _between(heights, seen[:, 0].max(), seen[:, 1].min())
    if len(inside := heights[slices]) < len(heights):
        some = f"only slices {slices.start} to {slices.stop - 1}" if slices.stop else "none"
        kind, more = ("helix", "half a turn further") if orbit.climb else ("panel", "more rows")
        warn(
            f"`ray_trafo`'s {kind} determines {some} of the {len(heights)} slices, and the others "
            f"will be wrong; crop the volume to the result's `slices`, or scan {more}"
        )
    return slices, (inside.min(initial=np.inf), inside.max(initial=-np.inf))


def _between(heights: NDArray, low: float, high: float) -> slice:
    inside = np.flatnonzero((low <= heights) & (heights <= high))
    return slice(int(inside[0]), int(inside[-1]) + 1) if inside.size else slice(0, 0)


def _seen(scan: Scan, beyond: float) -> NDArray:
    """Return for each view the lowest and highest height that it sees, so far beyond the axis."""
    orbit = scan.orbit
    flat = scan.upright.rays
    rows = scan.upright.ends[:, 1] + np.array([-0.5, 0.5]) * flat.bins.step[1]
    edges = flat.origin[:, None] + rows[..., None] * flat.axes[:, 1:]
    inward = orbit.inward[:, None]
    along = flat.heading[:, None] if flat.source is None else edges - flat.source[:, None]
    further = (beyond - dot(edges - orbit.centre, inward)) / dot(along, inward)
    return np.sort(orbit.height_of(edges + further[..., None] * along), axis=1)


def _rim(scan: Scan, heights: tuple[float, float]) -> tuple[int, int]:
    """Return the rows to add for the rim of the end slices, which some views miss."""
    flat = scan.upright.rays
    radius = scan.fan.corners
    low, high = (
        shadow_of(heights, radius, flat, scan.orbit) - flat.bins.first[1]
    ) / flat.bins.step[1]
    count = flat.bins.shape[1]
    below, above = np.clip(np.ceil([-low, high + 1 - count]), 1, max(count // 2, 1)).astype(int)
    return int(below), int(above)
