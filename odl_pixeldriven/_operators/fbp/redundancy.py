"""Redundancy weights, which make every line through the image count once.

In each *pass*, a set of views with the detector in one position, a line has up to two rays that run
along it in opposite directions. Each ray has a smooth window ``c``, the product of one that fades
out toward the ends of the measured angles and one that does so toward the ends of the detector:

    weight(ray) = Δθ · c(ray) / Σ c(each ray along the same line, in any pass).

This one rule, our own arrangement, takes the place of Parker's weights for short scans and of the
weights for offset detectors. A line whose windows are all 0 is not measured.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import (
    JITTER,
    SAME,
    TURN,
    UNEVEN,
    Distinct,
    cells_between,
    closes,
    distinct,
    gaps_around,
    has_wedge,
    unroll,
    usual_step,
)

#: The views on both sides stand in for a gap of up to this angle, such as a few lost frames.
WIDEST_BRIDGED_GAP = np.deg2rad(10) + SAME
#: A bridged gap of more than this angle would streak, so it is filled with interpolated views.
NARROWEST_FILLED_GAP = np.deg2rad(3)
#: The angle between those interpolated views.
FILLING_STEP = np.deg2rad(1)
#: The width of the angular window's slopes. Steeper ones would streak on measured data.
ANGULAR_TAPER = np.deg2rad(30)
#: The same for the detector's window, as a fraction of its width.
DETECTOR_TAPER = 0.25
#: A detector counts as offset if its longer side reaches this many times as far into the image.
OFFSET_RATIO = 1.1
#: The angles and offsets at which lines are tested for a missing wedge: every quarter degree.
TEST_ANGLES = 1440
TEST_OFFSETS = 17


class Fan(NamedTuple):
    """The rays of a view, by their distances from the rotation axis."""

    offsets: NDArray  #: positive in the direction of growing angles
    source_radius: float  #: infinite for parallel rays
    disc_radius: float  #: the radius about the axis that holds the disc inscribed in the image
    corner_radius: float  #: the same for the image's corners

    @property
    def sides(self) -> tuple[float, float]:
        """How far the detector reaches on its shorter side, and on its longer one."""
        short, long = sorted((-self.offsets.min(), self.offsets.max()))
        return float(short), float(long)

    @property
    def is_offset(self) -> bool:
        """Whether a part of the image lies where only the longer side sees it."""
        return min(self.sides[1], self.disc_radius) > OFFSET_RATIO * self.sides[0]

    def window(self, offsets: NDArray) -> NDArray:
        """Return 1 well inside the detector, passing smoothly to 0 at its edges."""
        width = np.ptp(self.offsets) or 1.0
        to_edge = np.minimum(offsets - self.offsets.min(), self.offsets.max() - offsets) / width
        half_bin = 0.5 / len(self.offsets)
        return _smooth_step((to_edge + half_bin) / DETECTOR_TAPER)

    def angle_to_conjugate(self, offsets: NDArray) -> NDArray:
        """Return the rotation from a ray's view to that of the other ray along its line."""
        return TURN / 2 - 2 * np.arcsin(offsets / self.source_radius)


class Coverage(NamedTuple):
    """The views around a circle, which form *arcs* between the gaps that are not bridged."""

    views: Distinct
    period: float
    gaps: NDArray  #: before each angle, and once more at the end
    is_open: NDArray  #: for each gap, whether it separates two arcs

    @classmethod
    def of(cls, angles: NDArray, period: float) -> "Coverage":
        """Return the coverage of a circle of the given period."""
        views = distinct(unroll(angles, period))
        gaps = gaps_around(views.angles, 0, period, periodic=True)
        without_widest = np.sort(gaps[1:])[:-1] if len(gaps) > 2 else gaps
        is_open = gaps > max(WIDEST_BRIDGED_GAP, UNEVEN * usual_step(without_widest))
        return cls(views, period, gaps, is_open)

    def thinned(self, angles: NDArray) -> "Coverage":
        """Return the coverage of some of the angles, with the same gaps left open."""
        fewer = Coverage.of(angles, self.period)
        narrowest_open_gap = self.gaps[self.is_open].min(initial=np.inf)
        return fewer._replace(is_open=fewer.gaps >= narrowest_open_gap - JITTER)

    def bridged(self) -> "Coverage":
        """Return the coverage with all gaps bridged."""
        return self._replace(is_open=np.zeros_like(self.is_open))

    @property
    def is_full_circle(self) -> bool:
        """Whether the views go all the way round."""
        return self.period == TURN and not self.is_open.any()

    @property
    def is_sparse(self) -> bool:
        """Whether its gaps are only those of a scan with few views, and none is a wedge."""
        angles = self.views.angles
        return closes(angles, self.period) and not has_wedge(angles, self.gaps)

    @property
    def steps(self) -> NDArray:
        """The gaps, with the median step for open ones: an arc ends half a step past its views."""
        return np.where(self.is_open, np.median(self.gaps[~self.is_open]), self.gaps)

    @property
    def gaps_to_fill(self) -> NDArray:
        """For each view: the gap to fill before it and that after it, or 0, and its whole cell."""
        steps = self.steps
        wide = np.where(steps > max(NARROWEST_FILLED_GAP, UNEVEN * usual_step(steps)), steps, 0)
        return np.column_stack([wide[:-1], wide[1:], cells_between(steps)])[self.views.which]

    def window(self, angles: NDArray) -> NDArray:
        """Return 1 well inside an arc, passing smoothly to 0 at its ends."""
        if not self.is_open.any():
            return np.ones(np.shape(angles))
        window = np.zeros(np.shape(angles))
        steps = self.steps
        # The widest gap comes both first and last, so consecutive open gaps enclose every arc.
        for first, last in pairwise(np.flatnonzero(self.is_open)):
            start = self.views.angles[first] - steps[first] / 2
            stop = self.views.angles[last - 1] + steps[last] / 2
            position = (angles - start) % self.period
            window += _smooth_step(np.minimum(position, stop - start - position) / ANGULAR_TAPER)
        return window

    def missing_wedge(self, fan: Fan) -> float:
        """Return the widest angle of lines without a ray, within the detector's shorter side.

        It is 0 for a fan that lacks no more than the views at its ends can stand in for.
        """
        if not self.is_open.any():
            return 0.0
        angles = np.arange(TEST_ANGLES) * (self.period / TEST_ANGLES)
        radius = min(fan.sides[0], fan.corner_radius)
        offsets = np.linspace(-radius, radius, TEST_OFFSETS)
        conjugates = angles + fan.angle_to_conjugate(offsets)[:, None]
        longest_run = 0
        for is_measured in self.window(angles) + self.window(conjugates) != 0:
            measured = np.flatnonzero(np.tile(is_measured, 2))  # twice, for runs that wrap around
            run = np.diff(measured).max() - 1 if measured.size else TEST_ANGLES
            longest_run = max(longest_run, run)
        wedge = longest_run * self.period / TEST_ANGLES
        tolerated = 2 * min(np.median(self.steps), 0.75 * WIDEST_BRIDGED_GAP)
        return float(wedge) if np.isinf(fan.source_radius) or wedge > tolerated else 0.0


class Pass(NamedTuple):
    """Some views during which the detector stays in one position."""

    views: NDArray
    fan: Fan
    coverage: Coverage


def coverage_of(angles: NDArray, fan: Fan, is_only_pass: bool) -> Coverage:
    """Return the coverage of a pass."""
    coverage = Coverage.of(angles, TURN)
    goes_round = coverage.gaps.max() <= WIDEST_BRIDGED_GAP or (fan.is_offset and coverage.is_sparse)
    if is_only_pass and np.isinf(fan.source_radius) and not goes_round:
        coverage = Coverage.of(angles, TURN / 2)  # the conjugate rays fall between these views
    is_sparse = coverage.is_open.any() and coverage.is_sparse
    if is_sparse and (fan.is_offset or coverage.missing_wedge(fan)):
        return coverage.bridged()
    return coverage


def ray_weights(passes: list[Pass], offsets: NDArray) -> NDArray:
    """Return the weight of the module's formula, for each view and bin."""
    angle_steps = [
        coverage.views.shared(cells_between(coverage.steps))[:, None] for _, _, coverage in passes
    ]
    if passes[0].coverage.period < TURN:
        return angle_steps[0]
    all_circles = not any(each.coverage.is_open.any() for each in passes)
    weights = np.empty((sum(map(len, angle_steps)), len(offsets)))
    for (views, fan, coverage), angle_step in zip(passes, angle_steps, strict=True):
        angles = coverage.views.angles[coverage.views.which, None]
        if all_circles:  # then all views have the same windows
            angles = angles[:1]
        conjugates = angles + fan.angle_to_conjugate(offsets)
        total = sum(
            other.coverage.window(angles) * other.fan.window(offsets)
            + other.coverage.window(conjugates) * other.fan.window(-offsets)
            for other in passes
        )
        window = coverage.window(angles) * fan.window(offsets)
        weights[views] = angle_step * (window / np.maximum(total, 1e-300))
    return weights


def _smooth_step(x: NDArray) -> NDArray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2
