"""What a sample of the views tells about a detector's pixels. The rules are our own.

A defect stays on its pixel, whereas the shadow of a thin object moves along a track as the object
rotates. A pixel at the top of the converter's range belongs to a gap between modules if the counts
jump to that value, and is saturated if they rise to it gradually.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._messages import ScanWarning, warn
from .defects import BAD, BRIGHT, DARK, WIDEST_SPIKE
from .frames import Detector, spikes_in

#: The fewest views in which a pixel's behaviour can be told from chance.
FEWEST_VIEWS = 8
#: A pixel is defective in all views if it is a clear spike in this fraction of them, or a faint
#: bright one, or a faint dark one that no object explains.
OFTEN_BAD = 0.1
OFTEN_BRIGHT = 0.25
OFTEN_DARK = 0.1
#: Chance seldom gives one pixel this many clear spikes, or this many faint ones.
FEWEST_CLEAR = 2
FEWEST_FAINT = 4
#: A faint defect is dark this many times as often as all its neighbours together.
ISOLATED = 8
#: A faint spike that is dark in this fraction of the views may be a thin object on the axis.
ON_THE_AXIS = 0.5
#: Where a track turns, its dark spike lingers on a pixel. It is then seen beside that pixel in
#: about as many views as on it, and a defect in far fewer than this fraction of as many.
HANDOVER = 0.25
#: Dark spikes lie on tracks if this fraction of them have a successor in the next view, and that is
#: this many times as often as by chance.
TRACKED = 0.5
TRACKED_OVER_CHANCE = 2
#: The counts beside a gap stay below this fraction of its marker.
GAP_JUMP = 0.9
#: A gap has pixels on both sides along this fraction of its length.
ENCLOSED = 0.5
#: No converter has fewer bits.
FEWEST_BITS = 8
#: More saturated pixels than this fraction are no longer single hot ones.
MOST_SATURATED = 0.005


def with_recurring_defects(
    detector: Detector, views: NDArray, next_views: NDArray, total_views: int
) -> Detector:
    """Mark the pixels that spike in many of the sampled `views`, and note any moving wires."""
    from scipy import ndimage  # not needed at start-up

    count = len(views)
    if not detector.repair or count < FEWEST_VIEWS:
        return detector
    times_bright_bad, times_dead, times_bright, times_dark, times_beside = np.zeros(
        (5, *detector.bad.shape), np.int16
    )
    dead_pixels = []
    for view in views:
        flags = _flags(detector, view)
        dead = flags & (DARK | BAD) == DARK | BAD
        times_bright_bad += flags & (BRIGHT | BAD) == BRIGHT | BAD
        times_dead += dead
        times_bright += flags & BRIGHT > 0
        times_dark += flags & DARK > 0
        dead_pixels.append(np.nonzero(dead))
    often_dead = times_dead >= max(OFTEN_BAD * count, FEWEST_CLEAR)
    always_dead = times_dead == count
    for pixels in dead_pixels if (often_dead & ~always_dead).any() else ():
        dead = np.zeros(detector.bad.shape, bool)
        dead[pixels] = True
        times_beside += _dilated(dead & ~always_dead, WIDEST_SPIKE) & ~dead
    often_dead &= times_beside < HANDOVER * times_dead

    # A faint thin object moves on to the neighbours or, on the axis, stays dark in all views.
    neighbours_dark = ndimage.convolve(times_dark, np.ones((3, 3)), mode="constant") - times_dark
    often_dark = times_dark >= max(OFTEN_DARK * count, FEWEST_FAINT)
    often_dark &= times_dark > ISOLATED * neighbours_dark
    often_dark &= times_dark < ON_THE_AXIS * count
    often_bright = times_bright >= OFTEN_BRIGHT * count
    often_bright |= times_bright_bad >= max(OFTEN_BAD * count, FEWEST_CLEAR)
    detector = replace(detector, bad=detector.bad | often_dead | often_dark | often_bright)
    return replace(detector, has_wires=_has_tracks(detector, dead_pixels, next_views, total_views))


def _has_tracks(
    detector: Detector, dead_pixels: list[tuple], next_views: NDArray, total_views: int
) -> bool:
    """Tell whether the dark spikes that are no recurring defects continue in the next view."""
    # A point at the detector's edge moves this far between two views of a full turn.
    radius = int(np.pi * max(detector.bad.shape) / total_views) + WIDEST_SPIKE
    spikes = continued = by_chance = 0.0
    for pixels, next_view in zip(dead_pixels, next_views, strict=False):
        transient = ~detector.bad[pixels]
        if transient.any():
            near_spike = _dilated((_flags(detector, next_view) & DARK > 0) & ~detector.bad, radius)
            spikes += transient.sum()
            continued += near_spike[pixels][transient].sum()
            by_chance += transient.sum() * near_spike.mean()
    return continued > max(TRACKED * spikes, TRACKED_OVER_CHANCE * by_chance, FEWEST_CLEAR)


def _flags(detector: Detector, view: NDArray) -> NDArray:
    return spikes_in(detector.transmission(view).values)[0]


def _dilated(mask: NDArray, radius: int) -> NDArray:
    from scipy import ndimage  # not needed at start-up

    return ndimage.maximum_filter(mask, 2 * radius + 1, mode="constant")


def ceiling_of(views: NDArray) -> float | None:
    """Return the largest count, if it is the top of a converter's range: all ones in binary."""
    largest = float(views.max(where=np.isfinite(views), initial=0))
    if largest.is_integer() and bin(int(largest))[2:].rstrip("0").count("0") == 0:
        return largest if int(largest).bit_count() >= FEWEST_BITS else None
    return None


def marked_gaps(views: NDArray) -> NDArray:
    """Return a mask of the gaps that a detector marks, with -1, -2 or its ceiling in every view."""
    negative = np.isin(views[0], (-1, -2)) & (views == views[0]).all(axis=0)
    ceiling = ceiling_of(views)
    return negative if ceiling is None else negative | _gaps_at(views, ceiling)


def _gaps_at(views: NDArray, ceiling: float) -> NDArray:
    from scipy import ndimage  # not needed at start-up

    brightest = views.max(axis=0)
    marked = views.min(axis=0) == ceiling
    labels, count = ndimage.label(marked)
    if not count:
        return marked
    # Saturated air reaches to the frame's edge, whereas a gap has pixels on both sides.
    enclosed = np.zeros_like(marked)
    for axis in range(marked.ndim):
        before = np.logical_or.accumulate(~marked, axis)
        after = np.flip(np.logical_or.accumulate(np.flip(~marked, axis), axis), axis)
        enclosed |= before & after
    regions = np.arange(1, count + 1)
    borders = np.where(marked, 0, ndimage.maximum_filter(labels, 3))
    is_gap = np.array(ndimage.mean(enclosed, labels, regions)) > ENCLOSED
    is_gap &= np.array(ndimage.median(brightest, borders, regions)) < GAP_JUMP * ceiling
    return np.r_[False, is_gap][labels]


def warn_if_saturated(frames: NDArray, name: str, ceiling: float, bad: NDArray) -> bool:
    """Warn if many of the pixels that are not `bad` are at the `ceiling`, and tell if they are."""
    fraction = np.mean([((frame == ceiling) & ~bad).mean() for frame in frames])
    if fraction > MOST_SATURATED:
        warn(
            f"{fraction:.1%} of `{name}` are saturated at {ceiling:.0f}, which makes the line "
            "integrals too small; scan with a shorter exposure, or if this value marks bad pixels, "
            "pass them as `bad_pixels`",
            ScanWarning,
        )
    return bool(fraction > MOST_SATURATED)
