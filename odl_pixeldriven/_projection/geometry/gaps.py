"""What a list of angles covers: which views repeat each other, and where there are wedges."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TURN = 2 * np.pi
#: Angles closer than this, in radians, are one view. float32 rounds a turn by about as much.
SAME = 1e-6
#: So are angles up to this far apart, if they form tight groups with wide gaps between them.
JITTER = np.deg2rad(0.25)
#: How many times as wide as any group the gaps between groups then are, at least.
APART = 5.0
#: A gap of more than this many usual steps has lost a view: it is nearer to two steps than to one.
UNEVEN = 1.7
#: A gap of more than this many usual steps is a missing wedge.
WEDGE = 4.0
#: But so many gaps of one width are a pattern, as when several turns nearly repeat each other.
PATTERN = 24


class Distinct(NamedTuple):
    """The different angles of a scan."""

    angles: NDArray  #: sorted; each is the mean of its views'
    which: NDArray  #: for each view, the number of its angle

    def shared(self, cells: NDArray) -> NDArray:
        """Share the cell of each angle among the views that have it."""
        return (cells / np.bincount(self.which))[self.which]


def distinct(angles: NDArray) -> Distinct:
    """Group the views that have the same angle, but for rounding or jitter."""
    order = np.argsort(angles)
    ordered = angles[order]
    which = np.zeros(len(angles), int)
    which[order[1:]] = np.cumsum(np.diff(ordered) > _widest_jitter(ordered))
    firsts = ordered[np.flatnonzero(np.diff(which[order], prepend=-1))]
    return Distinct(firsts + np.bincount(which, angles - firsts[which]) / np.bincount(which), which)


def _widest_jitter(ordered: NDArray) -> float:
    """Return the widest gap that lies within a group."""
    gaps = np.diff(ordered)
    sizes = np.sort(gaps[gaps > SAME])
    for n in np.flatnonzero((sizes[1:] >= APART * sizes[:-1]) & (sizes[:-1] <= JITTER))[::-1]:
        starts = np.flatnonzero(gaps > sizes[n]) + 1
        widest = (ordered[np.r_[starts - 1, -1]] - ordered[np.r_[0, starts]]).max()
        if widest <= min(sizes[n + 1] / APART, 2 * JITTER):
            return float(sizes[n])
    return SAME


def unroll(angles: NDArray, period: float) -> NDArray:
    """Return the angles modulo `period`, on an interval that starts after their widest gap."""
    start = angles.min()
    turned = (angles - start + SAME / 2) % period - SAME / 2
    ordered = np.sort(turned)
    gaps = np.diff(ordered, prepend=ordered[-1] - period)
    widest = int(np.argmax(gaps > gaps.max() - SAME))
    return start + np.where(turned < ordered[widest], turned + period, turned)


def gaps_around(angles: NDArray, start: float, stop: float, *, periodic: bool = False) -> NDArray:
    """Return the gaps around sorted angles. Half of a gap belongs to the angle on either side."""
    if periodic:
        first = last = max(stop - start - (angles[-1] - angles[0]), 0.0)
    else:
        first, last = 2 * (angles[0] - start), 2 * (stop - angles[-1])
    return np.concatenate([[first], np.diff(angles), [last]])


def cells_between(gaps: NDArray) -> NDArray:
    """Return the cell of each angle between two gaps."""
    return (gaps[:-1] + gaps[1:]) / 2


def usual_step(gaps: NDArray) -> float:
    """Return a step that ignores a few wedges, yet suits random and golden angles."""
    return float(np.sort(gaps)[int(0.9 * (len(gaps) - 1))])


def widest_step(gaps: NDArray) -> float:
    """Return the widest gap that is no wedge. Random angles have wider ones by chance."""
    usual = usual_step(gaps)
    pattern = np.sort(gaps)[-PATTERN:][0] if len(gaps) >= PATTERN else 0.0
    return max(WEDGE * (usual + max(usual - float(np.median(gaps)), 0)), 1.5 * pattern) + SAME


def closes(angles: NDArray, period: float) -> bool:
    """Tell whether the gap from the last of some distinct angles to the first is no wedge."""
    gaps = np.diff(angles)
    if not gaps.size:
        return False
    usual = max(UNEVEN * usual_step(gaps), min(widest_step(gaps), period / 8))
    return bool(period - np.ptp(angles) <= max(usual, min(gaps.max() + SAME, period / 4)))


def has_wedge(angles: NDArray, gaps: NDArray) -> bool:
    """Tell whether any of the `gaps` around sorted, distinct angles is a wedge."""
    return len(angles) > 2 and bool(gaps.max() > widest_step(np.diff(angles)))


def largest_step(angles: NDArray) -> float:
    """Return the largest gap between neighbouring angles that is no wedge."""
    gaps = np.diff(distinct(unroll(angles, TURN)).angles)
    return float(gaps[gaps <= widest_step(gaps)].max()) if gaps.size else TURN / 2


def rounding_of(angles: NDArray) -> float:
    """Return how far float32 may have moved such angles, if they took a few steps to work out."""
    return 2 * float(np.finfo("float32").eps * np.abs(angles).max())
