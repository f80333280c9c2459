"""The centre of rotation, the roll and the direction of a scan, with any doubts about them.

The band of rows with the most contrast gives the centre, by `conjugate_rays` or by `seam`. For a
fan or a cone, both directions of rotation are tried. On a panel, whole projections then
give the `roll`, and the centre is the weighted mean over all bands at that roll.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import TURN, distinct, unroll
from .bands import HALF_TURN_LIMIT, BandedScan
from .conjugate_rays import ConjugateRays
from .estimate import FEWEST_BINS_BESIDE_AXIS, Candidate, Estimate, without_outliers_and_stripes
from .roll import fit_roll
from .seam import WIDEST_GAP

#: With fewer distinct views, nothing can be interpolated between them.
FEWEST_VIEWS = 8
#: A band with less than this fraction of the best one's contrast sees little but air.
FAINT_BAND = 0.1
#: Above this mismatch, a band does not resemble its mirror image.
LARGEST_MISMATCH = 0.3
#: If a second centre scores more than this fraction of the best one, neither can be trusted.
LARGEST_AMBIGUITY = 0.7
#: An interval of this many standard errors to either side holds the truth in 99% of all scans.
CONFIDENCE = 2.5
#: The standard error, in bins, at which that interval exceeds half a bin and the image may blur.
CENTRE_TOLERANCE = 0.22
#: The standard error of the roll from which it is often more than 0.2° off.
ROLL_TOLERANCE = np.deg2rad(0.16)
#: A centre says nothing if its standard error exceeds this fraction of the detector.
USELESS_CENTRE = 0.03
#: No band's centre is trusted to less than this many bins, since interpolation has its own bias.
SMALLEST_ERROR = 0.01
#: A direction is certain only if the other one has this many times its mismatch.
DIRECTION_CONTRAST = 1.15
#: A roughly known centre is refined within this many bins, plus this slope times the height.
KNOWN_CENTRE_RADIUS = 3
KNOWN_CENTRE_SLOPE = 0.1


class _AxisFields(NamedTuple):
    centre_bin: float
    roll: float
    reversed: bool


class Axis(_AxisFields):
    """What `find_axis` returns: three values, with standard errors as further attributes."""

    centre_error: float = np.inf  #: in bins
    roll_error: float = np.inf  #: in radians


class AxisSearch(NamedTuple):
    """An axis, and any reasons not to trust its "centre", "roll" or "direction"."""

    axis: Axis
    doubts: dict[str, str]

    @property
    def has_centre(self) -> bool:
        """Whether the data say anything about the centre."""
        return bool(np.isfinite(self.axis.centre_error))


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

    centre, centre_error = estimate.centre, estimate.error
    roll, roll_error = 0.0, np.inf
    if scan.has_bands:
        roll, roll_error = fit_roll(scan, centre, height)
        if not roll_error < ROLL_TOLERANCE:
            doubts["roll"] = _roll_doubt(roll, roll_error)
            if not abs(roll) > CONFIDENCE * roll_error:
                roll = 0.0
        clear_heights = heights[contrasts >= FAINT_BAND * contrasts.max()]
        guess = estimate._replace(centre=centre - np.tan(roll) * height)
        centre, centre_error = _mean_centre(scan, clear_heights, guess, roll)
    if not centre_error < USELESS_CENTRE * len(bins):
        return failure("different parts of the data give quite different centres")
    if not centre_error < CENTRE_TOLERANCE:
        doubts["centre"] = (
            f"the data give it only as bin {centre:.1f} ± {CONFIDENCE * centre_error:.2g}"
        )
    axis = Axis(float(centre), float(roll), bool(scan.distance < 0))
    axis.centre_error = float(centre_error)
    axis.roll_error = float(roll_error)
    return AxisSearch(axis, doubts)


def _roll_doubt(roll: float, error: float) -> str:
    degrees, spread = np.rad2deg([roll, CONFIDENCE * error])
    if abs(degrees) > spread:
        return f"the data give it only as {degrees:.2f}° ± {spread:.2g}°"
    return "the projections show too little detail, so it is taken to be 0"


def _mean_centre(
    scan: BandedScan, heights: NDArray, guess: Estimate, roll: float
) -> tuple[float, float]:
    """Return the weighted mean of the bands' centres, moved to the middle row, and its error."""
    count = scan.data.shape[1]
    slope = np.tan(roll)
    centres = []
    errors = []
    for height in heights:
        expected = guess.centre + slope * height
        if not FEWEST_BINS_BESIDE_AXIS <= expected <= count - 1 - FEWEST_BINS_BESIDE_AXIS:
            continue
        to_panel_edge = (scan.height / 2 - abs(height)) / max(abs(slope), 1e-9)
        extent = max(to_panel_edge, 3 * FEWEST_BINS_BESIDE_AXIS)
        bins = np.flatnonzero(np.abs(np.arange(count) - expected) <= extent)
        estimator = scan.estimator(scan.band(height, bins, expected, roll))
        estimate = estimator.refine(expected - bins[0], _search_radius(height))
        if estimate.mismatch <= LARGEST_MISMATCH and np.isfinite(estimate.error):
            centres.append(estimate.centre + bins[0] - slope * height)
            errors.append(np.hypot(estimate.error, SMALLEST_ERROR))
    if not centres:
        return guess.centre, guess.error
    weights = np.array(errors) ** -2
    mean = np.average(centres, weights=weights)
    reduced_chi_squared = weights @ (centres - mean) ** 2 / max(len(centres) - 1, 1)
    return mean, np.sqrt(max(reduced_chi_squared, 1) / weights.sum())


def _search_radius(height: float) -> float:
    return KNOWN_CENTRE_RADIUS + KNOWN_CENTRE_SLOPE * abs(height)


def _try_direction(
    scan: BandedScan, band: NDArray, height: float, given_centre: float | None
) -> _Trial:
    estimator = scan.estimator(band)
    if given_centre is None:
        candidate = estimator.search()
    else:
        candidate = Candidate(given_centre, _search_radius(height), ambiguity=0.0)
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
