"""What to tell the user about a scan that filtered backprojection inverts badly, or not at all.

A scan without an inversion formula is refused, and one with missing data gets a warning. Whether
the formula is accurate for the others is measured by `self_test`. The ways in which a scan departs
from the ideal one only serve to explain a failure of that test.
"""

from collections.abc import Iterator

import numpy as np

from ..._messages import ScanWarning, warn
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import REMEDY
from . import helix
from .redundancy import WIDEST_BRIDGED_GAP
from .scan import Scan
from .self_test import self_test_error

#: Sound scans pass the self-test with under 1%, so twice that gets a warning.
TOLERANCE = 0.02
#: Rays that are tilted further than this miss a cone of frequencies that visibly smears edges.
LARGEST_TILT = np.deg2rad(3)
#: The bins on the shorter side of an offset detector that a smooth weighting needs.
NARROWEST_OVERLAP = 8
#: An orbit that deviates by less than this fraction of its radius explains no failure.
NEGLIGIBLE_DEVIATION = 1e-3
#: A detector counts as centred while its shorter side reaches this fraction of what is needed.
CENTRED = 0.97


def refuse_without_formula(scan: Scan) -> None:
    """Raise an error for a scan that no formula inverts."""
    fan = scan.fan
    if fan.sides[0] < 0:
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")
    if scan.orbit.feed:
        helix.check_pitch(scan.orbit, scan.detector, fan)
    elif len(scan.passes) == 1:
        wedge = scan.passes[0].coverage.missing_wedge(fan)
        if wedge and np.isinf(fan.source_radius):
            raise ValueError(
                f"`ray_trafo`'s angles leave a missing wedge of {np.rad2deg(wedge):.3g}° in the "
                f"half turn; {REMEDY}"
            )
        if wedge > WIDEST_BRIDGED_GAP:
            raise ValueError(f"`ray_trafo`'s {_short_scan_is_incomplete(scan)}; {REMEDY}")


def warn_if_inaccurate(image: Grid, scan: Scan, heights: tuple[float, float]) -> None:
    """Warn of whatever will be wrong with the image between two heights."""
    faults = list(_missing_data(scan, sum(heights) / 2))
    error = self_test_error(image, scan, heights)
    if not error <= TOLERANCE:
        faults += _departures_from_ideal(scan)
        faults = faults or ["rays are too far from those of an evenly sampled circular scan"]
        faults[-1] += f". Smooth test objects come out about {error:.0%} off"
    if faults:
        warn(f"`ray_trafo`'s {'; and its '.join(faults)}; {REMEDY}", ScanWarning)


def _short_scan_is_incomplete(scan: Scan) -> str:
    fan = scan.fan
    half_fan = np.arcsin(min(fan.sides[0], fan.corner_radius) / fan.source_radius)
    needed = 180 + 2 * np.rad2deg(half_fan)
    return f"angles do not cover half a turn plus the fan angle, {needed:.4g}°, without a gap"


def _missing_data(scan: Scan, height: float) -> Iterator[str]:
    """Yield the kinds of undersampling, which spoil edges but escape the smooth self-test."""
    orbit, fan, passes = scan.orbit, scan.fan, scan.passes
    tilt = orbit.tilt(scan.detector.rays, height)
    if tilt > LARGEST_TILT:
        yield (
            f"rays are tilted by {np.rad2deg(tilt):.3g}° from the plane of rotation, as in "
            "laminography, and leave a missing cone of frequencies: the image is smeared along the "
            f"axis, and the centre of a ball keeps about {np.cos(tilt):.1%} of its value"
        )
    steps = [each.coverage.steps for each in passes] or [np.diff(np.sort(orbit.angles))]
    widest_step = max(each.max() for each in steps)
    if widest_step > WIDEST_BRIDGED_GAP:
        yield f"views are up to {np.rad2deg(widest_step):.3g}° apart, which causes streaks"
    if len(passes) == 1 and passes[0].coverage.missing_wedge(fan):
        yield f"{_short_scan_is_incomplete(scan)}, so the outer parts of the image will be wrong"
    overlap = np.sum(np.abs(fan.offsets) <= fan.sides[0]) / 2
    if fan.is_offset and overlap < NARROWEST_OVERLAP:
        yield (
            f"detector reaches only {overlap:.0f} bins past the axis, too small an overlap to join "
            "its two sides, so the centre of the image will be wrong"
        )


def _departures_from_ideal(scan: Scan) -> Iterator[str]:
    """Yield each way in which a scan differs from the one that the formula assumes."""
    orbit = scan.orbit
    deviation = orbit.deviation(scan.detector.measured)
    if deviation > NEGLIGIBLE_DEVIATION:
        path = "helix of constant pitch" if orbit.feed else "circle"
        moving = "rays" if orbit.radii is None else "sources"
        yield f"{moving} deviate by {deviation:.1%} of the radius from the nearest {path}"
    short, long = scan.fan.sides
    is_full_circle = bool(scan.passes) and scan.passes[0].coverage.is_full_circle
    if np.ptp(scan.detector.ends[:, 0], axis=0).any():
        yield "detector moves, and does not measure all lines between its positions"
    elif short < CENTRED * min(long, scan.fan.disc_radius) and not is_full_circle:
        yield (
            f"detector is off centre, and only a full circle measures all lines from {short:.3g} "
            f"to {long:.3g} off the axis, so the image is right only for an object within "
            f"{short:.3g} of it, to which you may crop `vol_space`"
        )
