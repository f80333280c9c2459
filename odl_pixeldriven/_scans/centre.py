"""The centre of rotation, the roll and the direction of a scan, with any doubts about them.

The band of rows with the most contrast gives the centre, by `conjugate_rays` or by `seam`. For a
fan or a cone, both directions of rotation are tried. The other bands then give the `roll`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import TURN, distinct, unroll
from .bands import HALF_TURN_LIMIT, BandedScan
from .conjugate_rays import ConjugateRays
from .estimate import Candidate, Estimate, without_outliers_and_stripes
from .roll import DISCARD_FACTOR, LARGEST_MISMATCH, ROLL_TOLERANCE, AxisLine, fit_axis_line
from .seam import WIDEST_GAP

#: With fewer distinct views, nothing can be interpolated between them.
FEWEST_VIEWS = 8
#: A band with less than this fraction of the best one's contrast sees little but air.
FAINT_BAND = 0.1
#: If a second centre scores more than this fraction of the best one, neither can be trusted.
LARGEST_AMBIGUITY = 0.7
#: An interval of this many standard errors to either side holds the truth in 99% of all scans.
CONFIDENCE = 2.5
#: The standard error, in bins, at which that interval exceeds half a bin and the image may blur.
CENTRE_TOLERANCE = 0.22
#: A direction is certain only if the other one has this many times its mismatch.
DIRECTION_CONTRAST = 1.15
#: A centre that the user gives is refined within this many bins, plus this slope times the height.
GIVEN_CENTRE_RADIUS = 3
GIVEN_CENTRE_SLOPE = 0.1


class Axis(NamedTuple):
    """What `find_axis` returns."""

    centre_bin: float
    roll: float
    reversed: bool


class AxisSearch(NamedTuple):
    """An axis, and how far to trust it."""

    axis: Axis
    doubts: dict[str, str]  #: the reason not to trust its "centre", "roll" or "direction"
    has_centre: bool = False  #: whether the data say anything about the centre
    roll_error: float = np.inf


class _Trial(NamedTuple):
    """The best centre for one direction of rotation."""

    scan: BandedScan
    estimate: Estimate
    ambiguity: float


def locate_axis(scan: BandedScan, given_centre: float | None) -> AxisSearch:
    """Find the axis. A `given_centre` replaces the search over all centres."""
    bins = np.arange(scan.data.shape[1])

    def failure(reason: str) -> AxisSearch:
        return AxisSearch(Axis(float(bins[-1] / 2), 0.0, False), {"centre": reason})

    distinct_views = len(distinct(unroll(scan.angles, TURN)).angles)
    if scan.angular_range < np.pi - WIDEST_GAP or distinct_views < FEWEST_VIEWS:
        return failure("the angles cover much less than half a turn")

    heights = scan.band_heights
    contrasts = np.array([scan.band(height, bins, 0.0, 0.0).std() for height in heights])
    preference_for_middle = 1 - np.abs(heights) / scan.height / 2
    height = heights[np.argmax(contrasts * preference_for_middle)]
    band = scan.band(height, bins, 0.0, 0.0)

    doubts = {}
    best = _try_direction(scan, band, height, given_centre)
    if np.isfinite(scan.distance):
        other = _try_direction(replace(scan, distance=-scan.distance), band, height, given_centre)
        lower, higher = sorted([best.estimate.mismatch, other.estimate.mismatch])
        if higher < DIRECTION_CONTRAST * lower:
            doubts["direction"] = "the projections match about equally well either way"
        elif other.estimate.mismatch == lower:
            best = other
    scan, estimate, ambiguity = best
    if scan.angular_range < HALF_TURN_LIMIT and _is_a_full_turn(scan, band, estimate.centre):
        return failure("the projections look like a full turn, although `angles` span half of one")
    if estimate.mismatch > LARGEST_MISMATCH or ambiguity > LARGEST_AMBIGUITY:
        return failure("the projections do not match their mirror images about any one centre")

    line = AxisLine(estimate.centre, estimate.error)
    if scan.has_bands:
        clear_heights = heights[contrasts >= FAINT_BAND * contrasts.max()]
        line = fit_axis_line(scan, clear_heights, estimate, height)
        if not line.roll_error < ROLL_TOLERANCE:
            doubts["roll"] = "too few rows show enough of the object's detail"
    if not line.centre_error < CENTRE_TOLERANCE:
        spread = CONFIDENCE * line.centre_error
        doubts["centre"] = f"parts of the data disagree on it by {spread:.2g} bins or more"
    if not line.centre_error < DISCARD_FACTOR * CENTRE_TOLERANCE:
        return failure(doubts["centre"])
    axis = Axis(float(line.centre), float(line.roll), bool(scan.distance < 0))
    return AxisSearch(axis, doubts, True, line.roll_error)


def _try_direction(
    scan: BandedScan, band: NDArray, height: float, given_centre: float | None
) -> _Trial:
    estimator = scan.estimator(band)
    if given_centre is None:
        candidate = estimator.search()
    else:
        radius = GIVEN_CENTRE_RADIUS + GIVEN_CENTRE_SLOPE * abs(height)
        candidate = Candidate(given_centre, radius, ambiguity=0.0)
    return _Trial(scan, estimator.refine(candidate.centre, candidate.radius), candidate.ambiguity)


def _is_a_full_turn(scan: BandedScan, band: NDArray, centre: float) -> bool:
    """Tell whether a supposed half turn is a full one, which gives a plausible wrong centre.

    Then its last view leads on to the first, and its conjugate rays match for twice the angles,
    clearly better than for a fifth more or less, and about a noticeably different centre.
    """
    angles = unroll(scan.angles, TURN)
    ordered = without_outliers_and_stripes(band[np.argsort(angles)])
    usual_change = np.quantile(np.var(np.diff(ordered, axis=0), axis=1), 0.9)
    if np.var(ordered[0] - ordered[-1]) > 4 * usual_change:
        return False
    for distance in {scan.distance, -scan.distance if np.isfinite(scan.distance) else np.inf}:
        doubled, *controls = (
            BandedScan(scan.data, factor * angles, distance).estimator(band)
            for factor in (2, 1.6, 2.4)
        )
        if not isinstance(doubled, ConjugateRays):
            continue
        candidate = doubled.search()
        estimate = doubled.refine(candidate.centre, candidate.radius)
        control = min(c.mismatch(estimate.centre) for c in controls if isinstance(c, ConjugateRays))
        matches = estimate.mismatch < min(LARGEST_MISMATCH, control / 2)
        if matches and abs(estimate.centre - centre) > 0.3:
            return True
    return False
