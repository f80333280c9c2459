"""The roll of a panel, from the centres of rotation of its bands.

The axis projects onto the line ``centre + slope * height``, with ``slope = tan(roll)``. The method
is our own. Each band gives one equation for that line, from its centre. With conjugate rays it
gives a second one for the slope alone, since the two sides of a band that is not perpendicular to
the axis see different heights of the object. The equations are solved by weighted least squares,
and the bands are then taken anew at the new roll, until it no longer changes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .bands import BandedScan
from .conjugate_rays import ConjugateRays, parabola_vertex
from .estimate import FEWEST_BINS_BESIDE_AXIS, LOCAL_RADIUS, Estimate

#: Above this mismatch, a band does not resemble its mirror image about any centre.
LARGEST_MISMATCH = 0.3
#: A roll with a larger standard error than this may visibly blur the image.
ROLL_TOLERANCE = np.deg2rad(0.2)
#: With more than this many times its tolerance as its error, an estimate is discarded.
DISCARD_FACTOR = 5
#: The fit usually converges in two or three iterations.
MOST_ITERATIONS = 6
#: The first search of a band reaches this many bins, plus its distance times the largest slope.
SEARCH_RADIUS = 3
LARGEST_SLOPE = 0.15
#: No band's centre is trusted to less than this many bins, since interpolation has its own bias.
SMALLEST_ERROR = 0.01


class AxisLine(NamedTuple):
    """The projection of the rotation axis on the panel, with standard errors."""

    centre: float  #: in the middle row
    centre_error: float
    roll: float = 0.0
    roll_error: float = np.inf


def fit_axis_line(
    scan: BandedScan, heights: NDArray, start: Estimate, start_height: float
) -> AxisLine:
    """Fit the axis to the bands at `heights`, starting from the centre of one band."""
    without_roll = AxisLine(start.centre, start.error)
    centre = start.centre
    slope = 0.0
    radii = SEARCH_RADIUS + LARGEST_SLOPE * np.abs(heights - start_height)
    for _ in range(MOST_ITERATIONS):
        equations = [
            equation
            for height, radius in zip(heights, radii, strict=True)
            for equation in _equations_of_band(scan, height, radius, centre, slope)
        ]
        system = np.reshape(equations, (-1, 3))
        matrix = system[:, :2]
        if np.count_nonzero(matrix[:, 0]) < 3:
            return without_roll
        previous_slope = slope
        (centre, slope), chi_squared = np.linalg.lstsq(matrix, system[:, 2])[:2]
        variances = np.diag(np.linalg.pinv(matrix.T @ matrix))
        reduced_chi_squared = chi_squared.sum() / (len(system) - 2)
        centre_error, slope_error = np.sqrt(variances * max(reduced_chi_squared, 1))
        radii = np.full_like(radii, LOCAL_RADIUS)
        change = abs(slope - previous_slope)
        if change < ROLL_TOLERANCE / 4:
            break
    if not slope_error < DISCARD_FACTOR * ROLL_TOLERANCE:
        return without_roll
    roll_error = float(np.hypot(slope_error, change))
    return AxisLine(centre, centre_error, float(np.arctan(slope)), roll_error)


def _equations_of_band(
    scan: BandedScan, height: float, radius: float, centre: float, slope: float
) -> Iterator[NDArray]:
    """Yield rows ``(a, b, c)`` for ``a * centre + b * slope = c``, each divided by its error."""
    count = scan.data.shape[1]
    guess = centre + slope * height
    if not FEWEST_BINS_BESIDE_AXIS <= guess <= count - 1 - FEWEST_BINS_BESIDE_AXIS:
        return
    to_panel_edge = (scan.height / 2 - abs(height)) / max(abs(slope), 1e-9)
    extent = max(to_panel_edge, 3 * FEWEST_BINS_BESIDE_AXIS)
    bins = np.flatnonzero(np.abs(np.arange(count) - guess) <= extent)
    estimator = scan.estimator(scan.band(height, bins, guess, np.arctan(slope)))
    estimate = estimator.refine(guess - bins[0], radius)
    if estimate.mismatch > LARGEST_MISMATCH or not np.isfinite(estimate.error):
        return
    error = np.hypot(estimate.error, SMALLEST_ERROR)
    yield np.array([1, height, estimate.centre + bins[0]]) / error

    half_width = min(estimate.centre, len(bins) - 1 - estimate.centre) - 1
    if not isinstance(estimator, ConjugateRays) or half_width < FEWEST_BINS_BESIDE_AXIS:
        return
    step = scan.band_width * scan.row_height / half_width  # moves the band's ends by its width
    below, above = (
        scan.estimator(scan.band(height, bins, guess, np.arctan(slope + change)))
        for change in (-step, step)
    )
    squares = [e.sector_squares(estimate.centre, half_width) for e in (below, estimator, above)]  # type: ignore[union-attr]
    shift, shift_error = parabola_vertex(squares)
    if abs(shift) < 3 and np.isfinite(shift_error):
        error = step * np.hypot(shift_error, 0.05 + shift / 4)
        yield np.array([0, 1, slope + shift * step]) / error
