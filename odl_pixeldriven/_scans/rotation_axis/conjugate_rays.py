"""The centre of rotation from conjugate rays, for scans that measure lines twice.

A ray at the angle ``β`` and the fan angle ``γ`` runs along the same line as the ray at
``β + π - 2γ`` and ``-γ``. With ``γ = arctan((s - c) / D)`` for the bin ``s``, the centre ``c`` and
the distance ``D`` from the source to the detector, the right centre minimises

    mismatch(c) = mean (g - g')² / (var g + var g')

over all such pairs ``g, g'``. The standard error is our own: each sector of the turn gives its own
estimate, and their scatter gives the error of the whole.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import TURN, usual_step
from .estimate import (
    FEWEST_BINS_BESIDE_AXIS,
    LOCAL_RADIUS,
    Candidate,
    Estimate,
    best_and_ambiguity,
    minimise_near,
    spline_values,
)

#: The most bins and views in the search over all centres, and the most views in its refinement.
COARSE_SIZE = 128
FINE_VIEWS = 360
#: Sectors of the turn: enough for a standard deviation, and each wide enough for its own estimate.
SECTORS = 12
#: The blur, in bins, that keeps the interpolated noise the same between bins as on them.
SMOOTHING = 0.8
#: Views are not interpolated across a gap of more than this many usual steps.
WIDEST_INTERPOLATION = 3
#: A mismatch from a smaller fraction of the rays than this could be low by chance.
FEWEST_PAIRS = 0.02
#: This fraction of the data's variance is added to both terms, so that air does not match air.
VARIANCE_FLOOR = 1e-3
#: The mismatch of a centre without any pairs: as bad as that of rays of opposite sign.
NO_MATCH = 2.0


class ConjugateRays:
    """The estimator for a 2D sinogram with sorted, distinct `angles` within one turn.

    `distance` is from the source to the detector, in bins. It is infinite for parallel rays, and
    negative for a fan that rotates in the opposite direction.
    """

    def __init__(
        self, data: NDArray, angles: NDArray, distance: float, most_views: int = FINE_VIEWS
    ) -> None:
        from scipy.ndimage import gaussian_filter1d  # not needed at start-up

        self._data = data
        self._angles = angles
        self._distance = distance
        self._coefficients = gaussian_filter1d(data, SMOOTHING, axis=1, mode="nearest")
        self._floor = VARIANCE_FLOOR * self._coefficients.var()
        self._closed_angles = np.r_[angles, angles[0] + TURN]
        widest_gap = WIDEST_INTERPOLATION * usual_step(np.diff(angles))
        self._can_interpolate = np.diff(self._closed_angles) <= widest_gap
        self._compared_angles = angles[:: -(-len(angles) // most_views), None]

    def search(self) -> Candidate:
        """Try all centres, on a binned copy of the sinogram."""
        views, bins = self._data.shape
        factor = -(-bins // COARSE_SIZE)
        binned = self._data[:, : bins // factor * factor].reshape(views, -1, factor).mean(axis=2)
        coarse = ConjugateRays(binned, self._angles, self._distance / factor, COARSE_SIZE)
        centres = np.arange(FEWEST_BINS_BESIDE_AXIS, bins // factor - FEWEST_BINS_BESIDE_AXIS, 0.5)
        best, ambiguity = best_and_ambiguity(np.log([coarse.mismatch(c) for c in centres]))
        return Candidate((centres[best] + 0.5) * factor - 0.5, 2.0 * factor, ambiguity)

    def refine(self, guess: float, radius: float) -> Estimate:
        """Return the best centre within `radius` bins of a guess."""
        if radius > LOCAL_RADIUS:  # first find out how many bins have a conjugate
            mismatch = partial(self.mismatch, half_width=self._overlap(guess))
            guess = minimise_near(mismatch, guess, radius)
        half_width = max(self._overlap(guess) - 1, FEWEST_BINS_BESIDE_AXIS)
        centre = minimise_near(partial(self.mismatch, half_width=half_width), guess, LOCAL_RADIUS)
        squares = [self.sector_squares(centre + shift, half_width) for shift in (-0.5, 0, 0.5)]
        error = parabola_vertex(squares)[1] / 2
        return Estimate(centre, error, self.mismatch(centre, half_width))

    def mismatch(self, centre: float, half_width: float | None = None) -> float:
        """Return the mismatch of the bins within `half_width` of a centre; by default of all."""
        if half_width is None:
            half_width = self._overlap(centre)
        rays, conjugates = self._pairs(centre, half_width)
        if not (rays.size and self._floor):
            return NO_MATCH
        misfit = np.mean((rays - conjugates) ** 2)
        return float((misfit + self._floor) / (rays.var() + conjugates.var() + self._floor))

    def sector_squares(self, centre: float, half_width: float) -> NDArray:
        """Return the sum of the squared differences between conjugate rays, for each sector."""
        rays, conjugates = self._pairs(centre, half_width)
        sectors = np.array_split((rays - conjugates) ** 2, SECTORS)
        return np.array([sector.sum() for sector in sectors])

    def _overlap(self, centre: float) -> float:
        """Return the distance from a centre to the nearer end of the detector."""
        return min(centre, self._data.shape[1] - 1 - centre)

    def _pairs(self, centre: float, half_width: float) -> tuple[NDArray, NDArray]:
        """Return both rays of the lines that have two, in the order of their views.

        Both are interpolated, and by the same amount, so that no centre is favoured by less noise.
        """
        offsets = np.arange(0.5, half_width)
        fan_angles = np.arctan(offsets / self._distance)
        rays, ray_is_measured = self._interpolate(centre + offsets, fan_angles)
        conjugates, conjugate_is_measured = self._interpolate(centre - offsets, np.pi - fan_angles)
        usable = ray_is_measured & conjugate_is_measured
        usable &= usable.mean() > FEWEST_PAIRS
        return rays[usable], conjugates[usable]

    def _interpolate(self, bins: NDArray, rotations: NDArray) -> tuple[NDArray, NDArray]:
        """Return some bins, each rotated from the compared angles, and where that is measured."""
        count = len(self._angles)
        angles = (self._compared_angles + rotations - self._angles[0]) % TURN + self._angles[0]
        positions = np.interp(angles, self._closed_angles, np.arange(count + 1))
        positions = np.minimum(positions, count - 1e-9)
        views = positions.astype(int)
        columns = spline_values(self._coefficients, bins)
        before = np.take_along_axis(columns, views, 0)
        after = np.take_along_axis(columns, (views + 1) % count, 0)
        return before + (positions - views) * (after - before), self._can_interpolate[views]


def parabola_vertex(squares: list[NDArray]) -> tuple[float, float]:
    """Return the minimiser of the sectors' squares at -1, 0 and 1, and its standard error.

    The minimiser is the sum of one Newton step per sector, and their scatter gives its error.
    """
    before, here, after = squares
    curvature = 2 * (before + after - 2 * here).sum()
    if not curvature > 0:
        return 0.0, np.inf
    contributions = (before - after) / curvature
    return float(contributions.sum()), float(contributions.std(ddof=1) * np.sqrt(SECTORS))
