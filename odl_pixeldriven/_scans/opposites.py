"""The centre of a scan that sees lines twice, from the two rays of each."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import TURN, usual_step
from .estimate import NARROWEST, Estimate, best_two, least_near, sampled

#: Bins and views that the search over all centres works with, and views that refine it, at most.
COARSE = 128
FINE = 360
#: Sectors of the turn, each of which tells the centre by itself.
SECTORS = 12


class Opposites:
    """A 2D sinogram with sorted, distinct `angles` within a turn.

    `distance` is from the source to the detector in bins: infinite for parallel rays, and
    negative for a fan that turns the other way.
    """

    def __init__(self, data: NDArray, angles: NDArray, distance: float, most: int = FINE) -> None:
        from scipy.ndimage import gaussian_filter1d  # not needed at start-up

        self._data = data
        self._angles = angles
        self._distance = distance
        self._series = gaussian_filter1d(
            data, 0.8, axis=1, mode="nearest"
        )  # its spline smooths too
        self._around = np.r_[angles, angles[0] + TURN]
        self._floor = 1e-3 * self._series.var()
        self._covered = np.diff(self._around) <= 3 * usual_step(np.diff(angles))
        self._compared = angles[:: -(-len(angles) // most), None]

    def _pairs(self, centre: float, reach: float) -> tuple[NDArray, NDArray]:
        """Return both rays of the lines that have two, in the order of their views."""
        offsets = np.arange(0.5, reach)
        count = len(self._angles)
        tilt = np.arctan(offsets / self._distance)
        sides = []
        usable = np.True_
        # Both rays are interpolated, by the same amount, so that no centre has less noise.
        for side, turn in (1, tilt), (-1, np.pi - tilt):
            wanted = (self._compared + turn - self._angles[0]) % TURN + self._angles[0]
            place = np.minimum(np.interp(wanted, self._around, np.arange(count + 1)), count - 1e-9)
            view = place.astype(int)
            columns = sampled(self._series, centre + side * offsets)
            before, after = (np.take_along_axis(columns, n % count, 0) for n in (view, view + 1))
            sides.append(before + (place - view) * (after - before))
            usable = usable & self._covered[view]
        usable &= usable.mean() > 0.02
        return sides[0][usable], sides[1][usable]

    def _reach(self, centre: float) -> float:
        return min(centre, self._data.shape[1] - 1 - centre)

    def mismatch(self, centre: float, reach: float | None = None) -> float:
        """Return about 0 for the right centre, 1 for unrelated rays, and 2 if there are none."""
        one, other = self._pairs(centre, self._reach(centre) if reach is None else reach)
        if not (one.size and self._floor):
            return 2.0
        floor = self._floor
        return float((np.mean((one - other) ** 2) + floor) / (one.var() + other.var() + floor))

    def search(self) -> tuple[float, float, float]:
        """Try all centres. Return the best, how far off it may be, and how near a rival comes."""
        count = self._data.shape[1]
        group = -(-count // COARSE)
        data = self._data[:, : count // group * group].reshape(len(self._data), -1, group)
        coarse = Opposites(data.mean(axis=2), self._angles, self._distance / group, COARSE)
        centres = np.arange(NARROWEST, count // group - NARROWEST, 0.5)
        scores = np.log([coarse.mismatch(centre) for centre in centres])
        best, rival = best_two(scores)
        return (centres[best] + 0.5) * group - 0.5, 2.0 * group, rival / min(scores[best], -1e-9)

    def refine(self, guess: float, reach: float) -> Estimate:
        """Return the best centre within `reach` of a guess."""
        if reach > 2:  # the next time with all the bins that have an opposite
            guess = least_near(partial(self.mismatch, reach=self._reach(guess)), guess, reach)
        width = max(self._reach(guess) - 1, NARROWEST)
        centre = least_near(partial(self.mismatch, reach=width), guess, 2)
        error = vertex([self.squares(centre + x, width) for x in (-0.5, 0, 0.5)])[1] / 2
        return Estimate(centre, error, self.mismatch(centre, width))

    def squares(self, centre: float, reach: float) -> NDArray:
        """Return the squared differences between opposite rays, sector by sector."""
        squares = np.subtract(*self._pairs(centre, reach)) ** 2
        return np.array([part.sum() for part in np.array_split(squares, SECTORS)])


def vertex(squares: list[NDArray]) -> tuple[float, float]:
    """Return where the sectors' squares at -1, 0 and 1 are least, and the standard error of that.

    Each sector pulls toward its own answer, as hard as its data are sharp.
    """
    before, here, after = squares
    if not (stiffness := 2 * (before + after - 2 * here).sum()) > 0:
        return 0.0, np.inf
    pulls = (before - after) / stiffness
    return float(pulls.sum()), float(pulls.std(ddof=1) * np.sqrt(SECTORS))
