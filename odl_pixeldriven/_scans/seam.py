"""The centre of half a turn of parallel rays, from the seam with its mirror image.

The last views, carried on to the seam, must be the mirror image of the first ones, carried back.
Their slopes are compared, at several scales, and only where both were measured, so neither a
constant nor an object that is wider than the detector does harm.

The same is rehearsed at angles within the scan, where the two sides are known to agree without any
shift. That tells how many views to carry on, and how far off the result may be.
"""

import math

import numpy as np
from numpy.typing import NDArray

from .._geometry.rays import dot
from .estimate import NARROWEST, Estimate, best_two, least_near, sampled

#: Rehearsals, and the numbers of views to which a straight line may be fitted.
REHEARSALS = 16
COUNTS = (2, 3, 4, 6, 9, 14, 22, 35)
#: The widest scale is this share of the detector.
WIDEST = 1 / 32
#: The widest gap between the two sides of a seam.
WIDEST_GAP = np.pi / 6


class Seam:
    """A 2D sinogram with sorted, distinct `angles`."""

    def __init__(self, data: NDArray, angles: NDArray) -> None:
        from scipy import fft, ndimage  # not needed at start-up

        self._count = count = data.shape[1]
        self._scales = 2.0 ** np.arange(max(np.log2(count * WIDEST), 1) // 1 + 1)
        step = np.median(np.diff(angles))
        gap = np.pi - np.ptp(angles)
        self._bridges = gap > step / 4
        counts = [n for n in COUNTS if n <= max(len(angles) / 8, 2)]
        sides = np.array([_sides(angles, max(gap, step), n) for n in counts]) @ data
        # Each scale takes the number of views that did best in the rehearsals.
        jumps = (fft.dct(sides[:, 1:, 0] - sides[:, 1:, 1]) ** 2).sum(axis=1)
        omega = np.pi * np.arange(count) / count
        best = (jumps @ (omega**2 * np.exp(-(np.outer(self._scales, omega) ** 2))).T).argmin(axis=0)
        #: (scale, the seam and then the rehearsals, side, bin)
        self._slopes = np.array(
            [
                ndimage.gaussian_filter1d(sides[n], scale, order=1, mode="nearest")
                for n, scale in zip(best, self._scales, strict=True)
            ]
        )
        self._floors = 1e-3 * (self._slopes**2).mean(axis=(1, 2, 3)) + 1e-300

    def search(self) -> tuple[float, float, float]:
        """Try all centres. Return the best, how far off it may be, and how near a rival comes."""
        scores = np.zeros(2 * self._count - 1)
        for scale, (one, other), floor in zip(
            self._scales, self._slopes[:, 0], self._floors, strict=True
        ):
            inside = np.minimum(np.arange(self._count), np.arange(self._count)[::-1]) >= 1.5 * scale
            one = one * inside
            other = other * inside
            inside = inside * 1.0
            bins = np.convolve(inside, inside)
            both = np.convolve(one**2 + other**2, inside) + 2 * floor * np.maximum(bins, 1)
            # The likelihood of the two being alike, from as many samples as are independent.
            correlation = np.maximum(-2 * np.convolve(one, other) / both, 0)
            scores += bins / scale * np.log(1 - correlation**2)
        best, rival = best_two(scores[2 * NARROWEST : -2 * NARROWEST])
        return best / 2 + NARROWEST, 2.0, rival / min(scores[best + 2 * NARROWEST], -1e-9)

    def refine(self, guess: float, reach: float) -> Estimate:
        """Return the best centre within `reach` of a guess."""
        widths = np.floor(min(guess, self._count - 1 - guess) - 1.5 * self._scales)
        widths[0] = max(widths[0], NARROWEST)
        used = np.flatnonzero(widths >= 2 * self._scales).tolist()
        offsets = [np.arange(0.5 - widths[n], widths[n]) for n in used]

        def mirrored(n: int, centre: float) -> tuple[NDArray, NDArray]:
            one, other = self._slopes[n, 0]
            return sampled(one, centre + offsets[n]), -sampled(other, centre - offsets[n])

        def score(centre: float) -> float:
            return sum(
                -np.log(self._weight(n, *mirrored(n, centre))) * widths[n] / self._scales[n]
                for n in used
            )

        centre = least_near(score, guess, reach)
        # The seam's own parts must agree on that centre, and the rehearsals on no shift at all.
        pulls = np.zeros((1 + REHEARSALS, len(offsets[0])))
        stiffness = 1e-300
        mismatches = []
        for n in used:
            rehearsed = sampled(self._slopes[n, 1:], centre + offsets[n])
            one, other = np.moveaxis(np.concatenate([[mirrored(n, centre)], rehearsed]), 1, 0)
            weights = self._weight(n, one, other) / self._scales[n]
            rises = np.gradient(one, axis=1), np.gradient(other, axis=1)
            first = int(widths[0] - widths[n])
            pulls[:, first : first + one.shape[1]] += weights[:, None] * (one - other) * sum(rises)
            stiffness = stiffness + 4 * weights * np.maximum(dot(*rises), 0)
            sizes = np.mean(one[0] ** 2 + other[0] ** 2) + 2 * self._floors[n]
            mismatches.append(1 / (weights[0] * self._scales[n] * sizes))
        shifts = pulls / np.reshape(stiffness, (-1, 1))
        part = np.ones(max(len(offsets[0]) // 12, 1))
        error = np.linalg.norm(np.convolve(shifts[0], part)) / np.sqrt(len(part))
        if self._bridges:
            error = max(error, math.hypot(*shifts[1:].sum(axis=1)) / math.sqrt(len(shifts) - 1))
        return Estimate(centre, float(error), float(min(mismatches)))

    def _weight(self, n: int, one: NDArray, other: NDArray) -> NDArray:
        """Return how much scale `n` counts: one over the mean square of its misfit."""
        return 1 / (np.mean((one - other) ** 2, axis=-1) + 2 * self._floors[n])


def _sides(angles: NDArray, gap: float, count: int) -> NDArray:
    """Return the views' weights for both sides of the seam and of each rehearsal.

    A side is the value there of a straight line through the `count` nearest views.
    """

    def line(at: float, allowed: NDArray) -> NDArray:
        nearest = np.argsort(np.where(allowed, np.abs(angles - at), np.inf))[:count]
        offsets = angles[nearest] - at
        weights = np.zeros(len(angles))
        spread = offsets - offsets.mean()
        weights[nearest] = 1 / count - offsets.mean() * spread / (spread @ spread)
        return weights

    every = np.ones(len(angles), bool)
    first = (angles[0] + angles[-1] - np.pi) / 2
    sides = [(line(first + np.pi, every), line(first, every))]
    last = max(np.searchsorted(angles, angles[-count] - gap) - 1, count - 1)
    for view in np.linspace(count - 1, last, REHEARSALS).astype(int):
        at = angles[view] + gap / 2
        later = angles >= min(angles[view] + 0.75 * gap, angles[-count])
        sides.append((line(at, angles <= angles[view]), line(at, later)))
    return np.array(sides)
