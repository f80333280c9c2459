"""How much each ray counts, so that every line through the image counts once.

In each pass of the detector, a line has up to two rays, which run along it in opposite directions.
Each ray has a smooth *presence*, which fades out toward the ends of the measured angles and of the
detector. The rays share their line in proportion to it, and a line with none is unseen.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import (
    JITTER,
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

#: Views on both sides stand in for a gap of up to this angle, such as a few lost frames.
BRIDGED = np.deg2rad(10) + SAME
#: A bridged gap of over this angle is filled with turned copies of those views, this far apart.
FILLED = np.deg2rad(3)
FILLING = np.deg2rad(1)
#: Over this angle, a run of views hands its lines to the views opposite as it ends.
FADE = np.deg2rad(30)
#: The same for this share of the detector's width.
EDGE = 0.25
#: The longer side of a detector matters if it sees this many times as far into the image.
LOPSIDED = 1.1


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

    def presence(self, offsets: NDArray) -> NDArray:
        """Return 1 deep inside the detector, passing smoothly to 0 at its edges."""
        width = np.ptp(self.offsets) or 1.0
        inside = np.minimum(offsets - self.offsets.min(), self.offsets.max() - offsets) / width
        return _rise((inside + 0.5 / len(self.offsets)) / EDGE)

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

    def thinned(self, angles: NDArray) -> "Coverage":
        """Return the coverage of some of the angles, with the same gaps left open."""
        fewer = Coverage.of(angles, self.period)
        return fewer._replace(open=fewer.gaps >= self.gaps[self.open].min(initial=np.inf) - JITTER)

    def bridged(self) -> "Coverage":
        """Return the coverage with all gaps bridged."""
        return self._replace(open=np.zeros_like(self.open))

    @property
    def circle(self) -> bool:
        """Whether the views go all the way round."""
        return self.period == TURN and not self.open.any()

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
        own = self.views.angles
        steps = self.steps
        found = np.zeros(np.shape(angles))
        if not self.open.any():
            return found + 1
        edges = np.flatnonzero(self.open)  # the widest gap is the first, and the last
        for first, last in pairwise(edges):
            start, stop = own[first] - steps[first] / 2, own[last - 1] + steps[last] / 2
            place = (angles - start) % self.period
            found += _rise(np.minimum(place, stop - start - place) / FADE)
        return found

    def missing(self, fan: Fan) -> float:
        """Return the widest wedge of lines without a ray, within the detector's shorter side.

        It is 0 for a fan that is short by no more than the views at its ends make up for.
        """
        if not self.open.any():
            return 0.0
        count = 1440
        angles = np.arange(count) * (self.period / count)
        radius = min(fan.sides[0], fan.corners)
        opposite = angles + fan.opposite(np.linspace(-radius, radius, 17))[:, None]
        unseen = self.presence(angles) + self.presence(opposite) == 0
        seen_at = (np.flatnonzero(~np.tile(row, 2)) for row in unseen)
        widest = max(np.diff(at).max() - 1 if at.size else count for at in seen_at)
        wedge = widest * self.period / count
        slack = 2 * min(np.median(self.steps), 0.75 * BRIDGED)
        return float(wedge) if np.isinf(fan.radius) or wedge > slack else 0.0


class Pass(NamedTuple):
    """Some views in which the detector stays in its place."""

    views: NDArray
    fan: Fan
    coverage: Coverage


def coverage_of(angles: NDArray, fan: Fan, alone: bool) -> Coverage:
    """Return the coverage of a pass, which may be `alone` in its scan."""
    turn = coverage = Coverage.of(angles, TURN)
    parallel = np.isinf(fan.radius)
    few_gaps = turn.gaps.max() <= BRIDGED
    if alone and parallel and not (few_gaps or (fan.lopsided and turn.sparse)):
        coverage = Coverage.of(angles, TURN / 2)  # the other rays fall between these views
    if coverage.open.any() and coverage.sparse and (fan.lopsided or coverage.missing(fan)):
        return coverage.bridged()
    return coverage


def ray_weights(passes: list[Pass], offsets: NDArray) -> NDArray:
    """Return the angle step times the share of its line, for each view and bin."""
    cells = [
        own.coverage.views.shared(cells_between(own.coverage.steps))[:, None] for own in passes
    ]
    if passes[0].coverage.period < TURN:
        return cells[0]
    weights = np.empty((sum(map(len, cells)), len(offsets)))
    for own, cell in zip(passes, cells, strict=True):
        here = own.coverage.views.angles[own.coverage.views.which, None]
        if not any(other.coverage.open.any() for other in passes):
            here = here[:1]
        there = here + own.fan.opposite(offsets)
        total = sum(
            other.coverage.presence(here) * other.fan.presence(offsets)
            + other.coverage.presence(there) * other.fan.presence(-offsets)
            for other in passes
        )
        presence = own.coverage.presence(here) * own.fan.presence(offsets)
        weights[own.views] = cell * (presence / np.maximum(total, 1e-300))
    return weights


def _rise(x: NDArray) -> NDArray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
