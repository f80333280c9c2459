"""The centre of rotation for half a turn of parallel beams, from the seam with its mirror image.

Since ``g(θ + π, c + s) = g(θ, c - s)``, the last views must continue into the mirror image of the
first ones. The estimator is our own:

1. A straight line through the nearest views extrapolates each side to the angle of the seam.
2. Both sides are differentiated along the bins, with Gaussians of several scales. They are compared
   only where both were measured, so neither a constant offset nor truncation does any harm.
3. The centre maximises the likelihood that the two are equal up to noise, summed over the scales.

The same is done at *control seams*: artificial gaps within the scan, whose two sides are known to
agree without any shift. They tell how many views to extrapolate from, and the error of doing so.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.rays import dot
from .estimate import (
    FEWEST_BINS_BESIDE_AXIS,
    LOCAL_RADIUS,
    Candidate,
    Estimate,
    best_and_ambiguity,
    minimise_near,
    spline_values,
)

#: Enough control seams to give the extrapolation's error to about a fifth.
CONTROL_SEAMS = 16
#: The numbers of views through which a line may be fitted. More average out the noise, and fewer
#: follow the object's curved tracks.
FIT_LENGTHS = 2, 3, 4, 6, 9, 14, 22, 35
#: The coarsest scale, as a fraction of the detector. A coarser one says little about the centre.
COARSEST_SCALE = 1 / 32
#: The widest angular gap between the two sides of a seam that can be extrapolated across.
WIDEST_GAP = np.pi / 6
#: Within this many scales of the detector's ends, the Gaussian derivative is unreliable.
EDGE_SCALES = 1.5
#: This fraction of the derivatives' power is added to each misfit, so that air does not match air.
VARIANCE_FLOOR = 1e-3
#: The seam's own error comes from the scatter between this many parts of the detector.
SEGMENTS = 12


class Seam:
    """The estimator for a 2D sinogram with sorted, distinct `angles`."""

    def __init__(self, data: NDArray, angles: NDArray) -> None:
        from scipy import fft, ndimage  # not needed at start-up

        self._bins = bins = data.shape[1]
        self._scales = 2.0 ** np.arange(max(np.log2(bins * COARSEST_SCALE), 1) // 1 + 1)
        step = np.median(np.diff(angles))
        gap = np.pi - np.ptp(angles)
        self._extrapolates = gap > step / 4
        lengths = [n for n in FIT_LENGTHS if n <= max(len(angles) / 8, 2)]
        sides = (
            np.array([_extrapolation_weights(angles, max(gap, step), n) for n in lengths]) @ data
        )

        # Each scale takes the fit length that leaves the smallest jumps at the control seams.
        jump_spectra = (fft.dct(sides[:, 1:, 0] - sides[:, 1:, 1]) ** 2).sum(axis=1)
        omega = np.pi * np.arange(bins) / bins
        derivative_power = omega**2 * np.exp(-(np.outer(self._scales, omega) ** 2))
        best_lengths = (jump_spectra @ derivative_power.T).argmin(axis=0)
        #: Indexed by the scale, the seam (the true one first), the side and the bin.
        self._derivatives = np.array(
            [
                ndimage.gaussian_filter1d(sides[n], scale, order=1, mode="nearest")
                for n, scale in zip(best_lengths, self._scales, strict=True)
            ]
        )
        self._floors = VARIANCE_FLOOR * (self._derivatives**2).mean(axis=(1, 2, 3)) + 1e-300

    def search(self) -> Candidate:
        """Try all centres in steps of half a bin, by cross-correlation."""
        scores = np.zeros(2 * self._bins - 1)
        to_edge = np.minimum(np.arange(self._bins), np.arange(self._bins)[::-1])
        for n, scale in enumerate(self._scales):
            window = (to_edge >= EDGE_SCALES * scale).astype(float)
            last, first = self._derivatives[n, 0] * window
            overlap = np.convolve(window, window)
            power = np.convolve(last**2 + first**2, window)
            power += 2 * self._floors[n] * np.maximum(overlap, 1)
            correlation = np.maximum(-2 * np.convolve(last, first) / power, 0)
            independent_samples = overlap / scale
            scores += independent_samples * np.log(1 - correlation**2)
        skipped = 2 * FEWEST_BINS_BESIDE_AXIS
        best, ambiguity = best_and_ambiguity(scores[skipped:-skipped])
        return Candidate(best / 2 + FEWEST_BINS_BESIDE_AXIS, LOCAL_RADIUS, ambiguity)

    def refine(self, guess: float, radius: float) -> Estimate:
        """Return the best centre within `radius` bins of a guess."""
        half_widths = np.floor(min(guess, self._bins - 1 - guess) - EDGE_SCALES * self._scales)
        half_widths[0] = max(half_widths[0], FEWEST_BINS_BESIDE_AXIS)
        usable_scales = np.flatnonzero(half_widths >= 2 * self._scales).tolist()
        offsets = [np.arange(0.5 - half_widths[n], half_widths[n]) for n in usable_scales]

        def negative_log_likelihood(centre: float) -> float:
            total = 0.0
            for n in usable_scales:
                precision = self._precision(n, *self._mirrored_sides(n, centre, offsets[n]))
                total += -np.log(precision) * half_widths[n] / self._scales[n]
            return total

        centre = minimise_near(negative_log_likelihood, guess, radius)
        return Estimate(centre, *self._error_and_mismatch(centre, offsets))

    def _error_and_mismatch(self, centre: float, offsets: list[NDArray]) -> tuple[float, float]:
        """Judge a centre by each bin's contribution to a Gauss–Newton step, at every seam.

        At the true seam, the parts of the detector must agree. At the controls, the step must be 0.
        """
        bins = len(offsets[0])
        gradients = np.zeros((1 + CONTROL_SEAMS, bins))
        curvatures = np.full(1 + CONTROL_SEAMS, 1e-300)
        mismatches = []
        for n, own_offsets in enumerate(offsets):
            true_seam = self._mirrored_sides(n, centre, own_offsets)
            controls = spline_values(self._derivatives[n, 1:], centre + own_offsets)
            one, other = np.moveaxis(np.concatenate([[true_seam], controls]), 1, 0)
            weights = self._precision(n, one, other) / self._scales[n]
            slopes = np.gradient(one, axis=1), np.gradient(other, axis=1)
            start = (bins - len(own_offsets)) // 2
            gradients[:, start : bins - start] += weights[:, None] * (one - other) * sum(slopes)
            curvatures += 4 * weights * np.maximum(dot(*slopes), 0)
            power = np.mean(one[0] ** 2 + other[0] ** 2) + 2 * self._floors[n]
            mismatches.append(1 / (weights[0] * self._scales[n] * power))

        contributions = gradients / curvatures[:, None]
        segment = np.ones(max(bins // SEGMENTS, 1))
        error = np.linalg.norm(np.convolve(contributions[0], segment)) / np.sqrt(len(segment))
        if self._extrapolates:
            control_shifts = contributions[1:].sum(axis=1)
            error = max(error, math.hypot(*control_shifts) / math.sqrt(CONTROL_SEAMS))
        return float(error), float(min(mismatches))

    def _mirrored_sides(self, n: int, centre: float, offsets: NDArray) -> tuple[NDArray, NDArray]:
        """Return both sides of the true seam at scale `n`, one of them mirrored about `centre`."""
        last, first = self._derivatives[n, 0]
        return spline_values(last, centre + offsets), -spline_values(first, centre - offsets)

    def _precision(self, n: int, one: NDArray, other: NDArray) -> NDArray:
        """Return one over the mean squared difference between two sides, at scale `n`."""
        return 1 / (np.mean((one - other) ** 2, axis=-1) + 2 * self._floors[n])


def seam_weights(angles: NDArray, length: int) -> NDArray:
    """Return the weights of the views in both sides of the true seam.

    A side is the value, in the middle of the gap, of a line through the `length` nearest views.
    """
    all_views = np.ones(len(angles), bool)
    seam = (angles[0] + angles[-1] - np.pi) / 2
    return np.array([_line_weights(angles, at, all_views, length) for at in (seam + np.pi, seam)])


def _extrapolation_weights(angles: NDArray, gap: float, length: int) -> NDArray:
    """Return the `seam_weights`, followed by the same for each control seam."""
    seams = [seam_weights(angles, length)]
    last_view = max(np.searchsorted(angles, angles[-length] - gap) - 1, length - 1)
    for view in np.linspace(length - 1, last_view, CONTROL_SEAMS).astype(int):
        seam = angles[view] + gap / 2
        earlier = angles <= angles[view]
        later = angles >= min(angles[view] + 0.75 * gap, angles[-length])
        seams.append(np.array([_line_weights(angles, seam, x, length) for x in (earlier, later)]))
    return np.array(seams)


def _line_weights(angles: NDArray, target: float, allowed: NDArray, length: int) -> NDArray:
    """Return the weights that evaluate a line through the nearest `allowed` views at `target`."""
    nearest = np.argsort(np.where(allowed, np.abs(angles - target), np.inf))[:length]
    offsets = angles[nearest] - target
    centred = offsets - offsets.mean()
    weights = np.zeros(len(angles))
    weights[nearest] = 1 / length - offsets.mean() * centred / (centred @ centred)
    return weights
