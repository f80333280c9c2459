"""Flat-field correction of one frame, with the repair of its defective pixels.

By the Beer–Lambert law, a line integral is ``-log((counts - dark) / (flat - dark))``. Defects are
found as spikes in the square root of that transmission, whose Poisson noise is about the same
everywhere; `defects` has the test, which is our own. They are then interpolated.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._solvers.noise import estimate_noise
from .defects import BAD, BRIGHT, fill, find_spikes

#: Standard deviations by which a defect stands out. Noise gets that far once in 10⁹ pixels.
SIGNIFICANCE = 6.0
#: The most pixels from which a frame's noise is estimated, which gives it to about 1%.
NOISE_SAMPLE = 2**14
#: The fraction of a frame's side, along each edge, in which to look for air.
BORDER = 0.03
#: A pixel whose flat field is below this fraction of the median one is dead.
DEAD_FLAT = 1e-3
#: A view with less than this fraction of the typical view's counts had no beam.
NO_BEAM = 0.01
#: No object gives fewer counts than this fraction of the dark field.
IMPOSSIBLY_DARK = 0.1


class Transmission(NamedTuple):
    """One view after the flat-field correction."""

    values: NDArray
    open_beam: Any  #: the counts that a pixel gets without the object
    unusable: NDArray  #: the pixels whose counts are no measurement


#: Fewer frames than this cannot tell the spread of each pixel by itself.
FEWEST_FOR_OWN_SPREAD = 5


def robust_mean(values: NDArray) -> NDArray:
    """Return the mean along the first axis, without outliers such as zingers."""
    values = values.astype("float32")
    median = np.median(values, axis=0)
    deviations = values - median
    if 1 < len(values) < FEWEST_FOR_OWN_SPREAD:
        inliers = _inliers_among_few(deviations, median)
    else:
        spread = np.median(np.abs(deviations), axis=0)
        inliers = np.abs(deviations) <= 3 * SIGNIFICANCE * np.maximum(spread, np.median(spread))
    total = np.where(inliers, deviations, 0).sum(axis=0)
    return median + total / np.maximum(inliers.sum(axis=0), 1)


def _inliers_among_few(deviations: NDArray, median: NDArray) -> NDArray:
    """Judge a few frames by the spread of all pixels, and by the neighbours where two disagree."""
    from scipy.ndimage import median_filter  # not needed at start-up

    pixels = tuple(range(1, deviations.ndim))
    deviations = np.nan_to_num(deviations)
    deviations -= np.median(deviations, axis=pixels, keepdims=True)  # a beam that drifts
    level = np.nan_to_num(median)
    brightness = np.maximum(level / (np.median(np.abs(level)) or np.inf), 1)
    # The typical range of two frames is about one standard deviation, and their difference has √2.
    limit = 1.5 * SIGNIFICANCE * np.median(np.ptp(deviations, axis=0)) * np.sqrt(brightness)
    inliers = np.abs(deviations) <= limit
    if len(deviations) == 2:
        expected = median_filter(level, 5, mode="mirror", axes=level.ndim - 1) - level
        is_nearer = np.abs(deviations - expected) <= np.abs(deviations[::-1] - expected)
        inliers = is_nearer | (2 * np.abs(deviations) <= limit)
    return inliers


def spikes_in(transmission: NDArray) -> tuple[NDArray, float]:
    """Return the defect flags of a 2D frame, and the noise of its square root."""
    roots = np.sqrt(np.maximum(transmission, 0))
    lines = roots if roots.shape[1] >= len(roots) else roots.T
    sample = lines[:: max(lines.size // NOISE_SAMPLE, 1)]
    noise = estimate_noise(sample, {1: 2}, skip_zeros=False)
    threshold = SIGNIFICANCE * noise + 1e-6
    flags = np.zeros(transmission.shape, np.uint8)
    find_spikes(roots, threshold, flags)
    find_spikes(roots.T, threshold, flags.T)
    return flags, noise


@dataclass(frozen=True)
class Detector:
    """The calibration that all views share. Its arrays are frames with two axes."""

    dark: NDArray
    open_beam: NDArray | None  #: the flat less the dark; None to take it from each view's air
    air: NDArray | None  #: a mask; None for the brightest of the frame's borders
    repair: bool
    bad: NDArray  #: the pixels that are defective in every view
    suspect: NDArray  #: the pixels for which a faint spike is evidence enough
    known: NDArray  #: the bad pixels that the user or the detector has marked
    typical_counts: float = 0.0  #: the mean of the median view, above the dark field
    has_wires: bool = False  #: whether dark spikes belong to the object

    @classmethod
    def from_fields(
        cls, dark: NDArray, flat: NDArray | None, air: NDArray | None, known: NDArray, repair: bool
    ) -> "Detector":
        """Calibrate a detector with its mean dark and flat fields."""
        bad = known | ~np.isfinite(dark)
        dark = np.where(bad, 0, dark)
        suspect = np.zeros(dark.shape, bool)
        open_beam = None
        if flat is not None:
            open_beam = np.nan_to_num(flat - dark, posinf=0)
            typical_beam = np.median(open_beam)
            bad |= open_beam <= DEAD_FLAT * typical_beam
            open_beam = np.where(bad, typical_beam, open_beam)
            suspect |= spikes_in(open_beam / typical_beam)[0] > 0
        typical_dark = np.median(np.abs(dark))
        if typical_dark > 0:
            suspect |= spikes_in(dark / typical_dark)[0] > 0
        return cls(dark, open_beam, air, repair, bad, suspect, known)

    def with_flat(self, flat: NDArray) -> "Detector":
        """Return the detector with the flat field of one view in place of the mean one."""
        assert self.open_beam is not None
        open_beam = flat.reshape(self.dark.shape) - self.dark
        is_usable = (open_beam > DEAD_FLAT * self.open_beam) & np.isfinite(open_beam)
        return replace(self, open_beam=np.where(is_usable, open_beam, self.open_beam))

    def mean_counts(self, counts: NDArray) -> float:
        """Return the mean of a view above the dark field, over a sample of its good pixels."""
        sample = np.s_[:: max(self.dark.size // NOISE_SAMPLE, 1) | 1]
        values = counts.flat[sample] - self.dark.flat[sample]
        values = values[np.isfinite(values) & ~self.bad.flat[sample]]
        return float(values.mean()) if values.size else 0.0

    def transmission(self, counts: NDArray, masked: NDArray | None = None) -> Transmission:
        """Apply the flat-field correction to one view."""
        values = counts.reshape(self.dark.shape).astype("float32") - self.dark
        too_dark = (self.dark > 0) & (values < (IMPOSSIBLY_DARK - 1) * self.dark)
        unusable = ~np.isfinite(values) | too_dark
        if masked is not None:
            unusable |= masked.reshape(unusable.shape)
        unusable |= self.known
        values[unusable] = 0
        open_beam: Any = 1.0 if self.open_beam is None else self.open_beam
        values /= open_beam
        fill(unusable, values)  # so that these pixels are neither spikes nor air
        if self.open_beam is None or self.air is not None:
            level = _air_level(values, self.air)
            values = values / np.float32(level if level > 0 else np.inf)
            open_beam = open_beam * level
        return Transmission(values, open_beam, unusable)

    def convert(self, counts: NDArray, masked: NDArray | None, out: NDArray) -> float:
        """Write a view's line integrals to `out`, and return the fraction found defective."""
        values, open_beam, bad = self.transmission(counts, masked)
        if not (values.max() > 0 and self.mean_counts(counts) >= NO_BEAM * self.typical_counts):
            out[...] = 0
            return 1.0
        flags, noise = spikes_in(values)
        bad |= self.bad
        if self.repair:
            spikes = flags & (BRIGHT | BAD) == BRIGHT | BAD if self.has_wires else flags & BAD > 0
            bad |= spikes | (self.suspect & (flags > 0))

        # A ray without any counts gets half a count, so that its logarithm is finite.
        if counts.dtype.kind in "iu":
            np.maximum(values, 0.5 / open_beam, out=values, casting="same_kind")
        else:
            half_count = 2 * noise**2  # the root of a Poisson variable has the variance 1/4
            starved = values <= (half_count if self.dark.any() else 0)
            if starved.any():
                values[starved] = half_count or values.min(where=~starved, initial=1)

        np.maximum(values, 1e-37, out=values)  # about the smallest normal float32
        np.log(values, out=values)
        np.subtract(0, values, out=values)  # unlike negation, this gives no -0
        fill(bad, values)
        out[...] = values.reshape(out.shape)
        marked = self.known if masked is None else self.known | masked.reshape(bad.shape)
        return float((bad & ~marked).mean())


def _air_level(values: NDArray, air: NDArray | None) -> float:
    """Return the mean in `air`, or else that of the borders which tie for the brightest."""
    if air is not None:
        return float(robust_mean(values[air]))
    borders = []
    for lines in values, values.T:
        if len(lines) > 1:
            width = max(round(BORDER * len(lines)), min(5, len(lines) // 8), 1)
            borders += [lines[:width].ravel(), lines[-width:].ravel()]
    if not borders:
        return values.item()
    levels = np.array([robust_mean(border) for border in borders])
    brightest = borders[levels.argmax()]
    standard_error = np.median(np.abs(brightest - levels.max())) * 1.5 / np.sqrt(len(brightest))
    return float(levels[levels >= levels.max() - 4 * standard_error].mean())
