"""From one frame of counts to line integrals, with its defects repaired."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._kernels.defects import BAD, BRIGHT, DARK, fill, find_spikes

#: Standard deviations by which a defect stands out.
SIGNIFICANT = 6.0
#: Pixels from which a frame's noise is estimated, at most.
SAMPLE = 2**14
#: The share of a frame's side that is taken for air along each edge.
BORDER = 0.03
#: A pixel is bad in all views if it is so in this share of them, or faintly bright in this one.
OFTEN_BAD = 0.1
OFTEN_BRIGHT = 0.25
#: So is one that is faintly dark in this share, unless an object could explain that.
OFTEN_DARK = 0.1


def robust_mean(values: NDArray) -> NDArray:
    """Return the mean along the first axis, without the values that lie far from the median."""
    values = values.astype("float32")
    middle = np.median(values, axis=0)
    offsets = values - middle
    # A few frames tell their own spread badly, so it is no less than in the usual pixel.
    spread = np.median(np.abs(offsets), axis=0)
    kept = np.abs(offsets) <= 3 * SIGNIFICANT * np.maximum(spread, np.median(spread))
    return middle + np.where(kept, offsets, 0).sum(axis=0) / np.maximum(kept.sum(axis=0), 1)


def spikes_in(values: NDArray) -> tuple[NDArray, float]:
    """Return the flags of a 2D frame of transmissions, and the noise of their square roots."""
    roots = np.sqrt(np.maximum(values, 0))
    flags = np.zeros(values.shape, np.uint8)
    lines = roots if roots.shape[1] >= len(roots) else roots.T
    bends = np.abs(np.diff(lines[:: max(lines.size // SAMPLE, 1)], 2))
    noise = float(np.median(bends)) / (0.6745 * 6**0.5) if bends.size else 0.0
    for frame, out in (roots, flags), (roots.T, flags.T):
        find_spikes(frame, SIGNIFICANT * noise + 1e-6, out)
    return flags, noise


@dataclass(frozen=True)
class Detector:
    """What all views share. Its arrays are frames with two axes."""

    dark: NDArray
    beam: NDArray | None  #: the flat less the dark; None if each view's air must tell
    air: NDArray | None  #: a mask; None for the brightest of the frame's borders
    repair: bool
    bad: NDArray  #: pixels that count in no view
    suspect: NDArray  #: those for which a faint spike is enough

    @classmethod
    def of(
        cls, dark: NDArray, flat: NDArray | None, air: NDArray | None, repair: bool
    ) -> "Detector":
        """Judge the pixels by their flat and dark fields."""
        bad = ~np.isfinite(dark)
        suspect = np.zeros(dark.shape, bool)
        beam = None
        dark = np.where(bad, 0, dark)
        if flat is not None:
            beam = np.nan_to_num(flat - dark, posinf=0)
            usual = np.median(beam)
            bad |= beam <= 1e-3 * usual
            beam = np.where(bad, usual, beam)
            suspect |= spikes_in(beam / usual)[0] > 0
        if (usual := np.median(np.abs(dark))) > 0:
            suspect |= spikes_in(dark / usual)[0] > 0
        return cls(dark, beam, air, repair, bad, suspect)

    def having_seen(self, views: NDArray) -> "Detector":
        """Return the detector without the pixels that misbehave in many of some views."""
        if not self.repair or len(views) < 8:
            return self
        bad, bright, dark = np.zeros((3, *self.bad.shape), np.int16)
        for view in views:
            flags = spikes_in(self._transmission(view)[0])[0]
            bad += flags & BAD > 0
            bright += flags & BRIGHT > 0
            dark += flags & DARK > 0
        often = (bad >= max(OFTEN_BAD * len(views), 2)) | (bright >= OFTEN_BRIGHT * len(views))
        # A thin object moves on to the neighbours, or, on the axis, stays dark in all views.
        around = ndimage.convolve(dark, np.ones((3, 3)), mode="constant") - dark
        alone = (dark >= max(OFTEN_DARK * len(views), 4)) & (dark > 8 * around)
        return replace(self, bad=self.bad | often | (alone & (dark < len(views) / 2)))

    def _transmission(self, counts: NDArray) -> tuple[NDArray, Any, NDArray]:
        """Return a view's transmissions, the counts of the open beam, and its unusable pixels."""
        values = counts.reshape(self.dark.shape).astype("float32") - self.dark
        # Far fewer counts than in the dark come from no object.
        unusable = ~np.isfinite(values) | ((self.dark > 0) & (values < -0.9 * self.dark))
        values[unusable] = 0
        beam: Any = 1.0 if self.beam is None else self.beam
        values /= beam
        if self.beam is None or self.air is not None:
            level = _air_level(values, self.air)
            values = values / np.float32(level if level > 0 else np.inf)
            beam = beam * level
        return values, beam, unusable

    def convert(self, counts: NDArray, out: NDArray) -> float:
        """Write a view's line integrals to `out`, and return the share that had to be made up."""
        values, beam, bad = self._transmission(counts)
        if not values.max() > 0:  # the beam was off
            out[...] = 0
            return 1.0
        flags, noise = spikes_in(values)
        bad |= self.bad
        if self.repair:
            bad |= (flags & BAD > 0) | (self.suspect & (flags > 0))
        # A ray without counts gets half a count; for floats, the noise tells how much that is.
        if counts.dtype.kind in "iu":
            np.maximum(values, 0.5 / beam, out=values, casting="same_kind")
        elif (empty := values <= (2 * noise**2 if self.dark.any() else 0)).any():
            values[empty] = 2 * noise**2 or values.min(where=~empty, initial=1)
        np.subtract(0, np.log(np.maximum(values, 1e-37, out=values), out=values), out=values)
        fill(bad, values)
        out[...] = values.reshape(out.shape)
        return float(bad.mean())


def _air_level(values: NDArray, air: NDArray | None) -> float:
    if air is not None:
        return float(robust_mean(values[air]))
    borders = []
    for lines in values, values.T:
        if len(lines) > 1:
            width = max(round(BORDER * len(lines)), min(5, len(lines) // 8), 1)
            borders += [lines[:width].ravel(), lines[-width:].ravel()]
    levels = np.array([robust_mean(border) for border in borders] or [values.item()])
    brightest = borders[levels.argmax()] if borders else levels
    noise = np.median(np.abs(brightest - levels.max())) * 1.5 / np.sqrt(len(brightest))
    return float(levels[levels >= levels.max() - 4 * noise].mean())
