"""How much each ray counts, so that every line through the image counts once.

A line has up to two rays, which run along it in opposite directions. Each ray has a smooth
*presence*, which fades out toward the ends of the measured angles and of the detector. The two
rays share their line in proportion to it, and a line with neither is unseen.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import (
    SAME,
    TURN,
    Distinct,
    cells_between,
    closes,
    distinct,
    gaps_around,
    has_wedge,
    unroll,
    usual_step,
)
from .._messages import warn
from .orbit import REMEDY

#: Views on both sides stand in for a gap of up to this angle, such as a few lost frames.
BRIDGED = np.deg2rad(10) + SAME
#: A bridged gap of over this angle is filled with turned copies of those views, this far apart.
FILLED, FILLING = np.deg2rad(3), np.deg2rad(1)
#: Over this angle, a run of views hands its lines to the views opposite as it ends.
FADE = np.deg2rad(30)
#: The longer side of a detector matters if it sees this many times as far into the image.
LOPSIDED = 1.1
#: Bins on the shorter side that a smooth hand-over to the longer one needs.
NARROWEST_OVERLAP = 8


class Fan(NamedTuple):
    """The rays of a view, by their distances from the axis."""

    offsets: NDArray  #: signed like the angles
    radius: float  #: of the source; infinite for parallel rays
    disc: float  #: the radius that takes in the disc within the image
    corners: float  #: the same for its corners

    @property
    def sides(self) -> tuple[float, float]:
        """How far the detector sees on its shorter side, and on its longer one."""
        short, long = sorted((-self.offsets.min(), self.offsets.max()))
        return float(short), float(long)

    @property
    def lopsided(self) -> bool:
        """Whether a part of the image lies where only the longer side sees it."""
        return min(self.sides[1], self.disc) > LOPSIDED * self.sides[0]

    def opposite(self, offsets: NDArray) -> NDArray:
        """Return the turn from a ray's view to that of its line's other ray."""
        return TURN / 2 - 2 * np.arcsin(offsets / self.radius)


class Coverage(NamedTuple):
    """The views around a circle, in runs between the gaps that are not bridged."""

    views: Distinct
    period: float
    gaps: NDArray  #: before each angle, and once more at the end
    open: NDArray  #: for each gap, whether it parts two runs

    @classmethod
    def of(cls, angles: NDArray, period: float) -> "Coverage":
        """Return the coverage of a circle of the given period."""
        views = distinct(unroll(angles, period))
        gaps = gaps_around(views.angles, 0, period, periodic=True)
        return cls(
            views,
            period,
            gaps,
            gaps
            > max(BRIDGED, 1.7 * usual_step(np.sort(gaps[1:])[:-1] if len(gaps) > 2 else gaps)),
        )

    def bridged(self) -> "Coverage":
        """Return the coverage with all gaps bridged."""
        return self._replace(open=np.zeros_like(self.open))

    @property
    def sparse(self) -> bool:
        """Whether its gaps are only those of few views, and none is a wedge."""
        return closes(self.views.angles, self.period) and not has_wedge(
            self.views.angles, self.gaps
        )

    @property
    def steps(self) -> NDArray:
        """The gaps, with the usual step for open ones: a run ends half a step past its views."""
        return np.where(self.open, np.median(self.gaps[~self.open]), self.gaps)

    @property
    def holes(self) -> NDArray:
        """For each view: the gaps to fill before it and after it, or 0, and its whole cell."""
        steps = self.steps
        holes = np.where(steps > max(FILLED, 1.7 * usual_step(steps)), steps, 0)
        return np.column_stack([holes[:-1], holes[1:], cells_between(steps)])[self.views.which]

    def presence(self, angles: NDArray) -> NDArray:
        """Return 1 deep inside a run, passing smoothly to 0 at its ends."""
        own, steps, found = self.views.angles, self.steps, np.zeros(np.shape(angles))
        if not self.open.any():
            return found + 1
        edges = np.flatnonzero(self.open)  # the widest gap is the first, and the last
        for first, last in pairwise(edges):
            start, stop = own[first] - steps[first] / 2, own[last - 1] + steps[last] / 2
            place = (angles - start) % self.period
            found += _rise(np.minimum(place, stop - start - place) / FADE)
        return found

    def widest_unseen(self, fan: Fan) -> float:
        """Return the widest wedge of lines without a ray, within the detector's shorter side."""
        count = 1440
        angles = np.arange(count) * (self.period / count)
        radius = min(fan.sides[0], fan.corners)
        opposite = angles + fan.opposite(np.linspace(-radius, radius, 17))[:, None]
        unseen = self.presence(angles) + self.presence(opposite) == 0
        seen_at = (np.flatnonzero(~np.tile(row, 2)) for row in unseen)
        return (
            max(np.diff(at).max() - 1 if at.size else count for at in seen_at) * self.period / count
        )


def coverage_of(angles: NDArray, fan: Fan) -> Coverage:
    """Refuse a scan that leaves lines unseen, and warn of one that sees them poorly."""
    check_axis(fan)
    turn = coverage = Coverage.of(angles, TURN)
    parallel, few_gaps = np.isinf(fan.radius), turn.gaps.max() <= BRIDGED
    if parallel and not (few_gaps or (fan.lopsided and turn.sparse)):
        coverage = Coverage.of(angles, TURN / 2)  # the other rays fall between these views
    if coverage.open.any():
        unseen = coverage.widest_unseen(fan)
        if unseen > 2 * min(np.median(coverage.steps), BRIDGED * 0.75) * (not parallel) or (
            fan.lopsided and coverage.sparse
        ):
            coverage = _settle_for(coverage, unseen, fan)
    check_steps(coverage.steps)
    check_sides(fan, whole_turn=coverage.period == TURN and not coverage.open.any())
    return coverage


def ray_weights(coverage: Coverage, fan: Fan) -> NDArray:
    """Return the angle step times the share of its line, for each view and bin."""
    cells = coverage.views.shared(cells_between(coverage.steps))[:, None]
    if coverage.period < TURN:
        return cells
    share, here = _detector_share(fan), coverage.views.angles[coverage.views.which, None]
    if not coverage.open.any():
        return cells * share
    own, other = (
        coverage.presence(here) * share,
        coverage.presence(here + fan.opposite(fan.offsets)) * (1 - share),
    )
    return cells * np.divide(own, own + other, out=np.zeros_like(other), where=own + other > 0)


def _settle_for(coverage: Coverage, unseen: float, fan: Fan) -> Coverage:
    """Return the best that can be done where lines are unseen, or refuse."""
    if coverage.sparse:
        return coverage.bridged()
    if np.isinf(fan.radius):
        raise ValueError(
            f"`ray_trafo`'s angles leave a wedge of {np.rad2deg(unseen):.3g}° of the half turn "
            f"unseen; {REMEDY}"
        )
    needed = 180 + 2 * np.rad2deg(np.arcsin(min(fan.sides[0], fan.corners) / fan.radius))
    fault = (
        f"`ray_trafo`'s angles do not cover half a turn plus the fan, {needed:.4g}°, without a gap"
    )
    if unseen > BRIDGED:
        raise ValueError(f"{fault}; {REMEDY}")
    warn(f"{fault}, so the outer parts of the image will be off; {REMEDY}")
    return coverage


def check_axis(fan: Fan) -> None:
    """Refuse a detector that sees no line through the axis."""
    if fan.sides[0] < 0:
        raise ValueError(f"`ray_trafo`'s detector does not see the rotation axis; {REMEDY}")


def check_steps(steps: NDArray) -> None:
    """Warn of views that are too far apart to stand in for those between them."""
    if (gap := steps.max()) > BRIDGED:
        warn(
            f"`ray_trafo`'s views are up to {np.rad2deg(gap):.3g}° apart, so the image will have "
            f"streaks; take more views, or {REMEDY}"
        )


def check_sides(fan: Fan, whole_turn: bool) -> None:
    """Warn of an off-centre detector whose longer side cannot make up for its shorter one."""
    short, long = fan.sides
    if fan.lopsided and not whole_turn:
        warn(
            f"`ray_trafo`'s detector is off centre, and only a full circle sees all lines from "
            f"{short:.3g} to {long:.3g} off the axis, so the image is right only for an object "
            f"within {short:.3g} of it; crop `vol_space` to that, or {REMEDY}"
        )
    elif fan.lopsided and (bins := np.sum(np.abs(fan.offsets) <= short) / 2) < NARROWEST_OVERLAP:
        warn(
            f"`ray_trafo`'s detector reaches only {bins:.0f} bins past the axis, too small an "
            f"overlap to join its two sides, so the image's middle will be off; {REMEDY}"
        )


def _rise(x: NDArray) -> NDArray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _detector_share(fan: Fan) -> NDArray:
    """Return 1/2 where a full turn sees a line twice, passing smoothly to 1 where it does once."""
    offsets, (short, long) = fan.offsets, fan.sides
    fade = min(short, long - short)
    if long - short < 1e-6 * long:
        return np.full(len(offsets), 0.5)
    side = np.sign(offsets) * np.sign(offsets.min() + offsets.max())
    if fade == short:  # one smooth step across the whole overlap
        return _rise(0.5 + 0.5 * side * np.abs(offsets) / max(short, 1e-9 * long))
    return 0.5 + 0.5 * side * _rise((np.abs(offsets) - (short - fade)) / fade)
