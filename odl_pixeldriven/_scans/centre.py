"""A scan's centre, roll and direction, each with a doubt where the data do not decide it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._geometry.gaps import TURN, distinct, unroll
from .estimate import NARROWEST, Estimate, cleaned
from .opposites import Opposites, vertex
from .seam import WIDEST_GAP, Seam

#: Bands of rows that each tell where the axis is at their height, and rows that each averages.
BANDS = 9
THICKEST = 8
#: A band with less than this share of the best one's contrast is left out.
FAINT = 0.1
#: Fewer rows count as one, and have no roll.
FEWEST_ROWS = 6
#: No centre stands out if the best mismatch is above this, or a rival has this share of its score.
POOR = 0.3
RIVAL = 0.7
#: The standard errors of a centre, in bins, and of a roll that deserve a doubt.
SHAKY = 0.22
SHAKY_ROLL = np.deg2rad(0.2)
#: Past so many times those, an estimate is worth no more than the default.
USELESS = 5
#: The data do not tell the direction unless the other one is this many times as bad.
CLEAR = 1.15


class Axis(NamedTuple):
    """What `find_axis` returns."""

    centre_bin: float
    roll: float
    reversed: bool


class Found(NamedTuple):
    """An axis, and how far to trust it."""

    axis: Axis
    doubts: dict[str, str]  #: why not to trust its "centre", "roll" or "direction"
    decided: bool = False  #: whether the data tell the centre at all
    roll_error: float = np.inf


@dataclass(frozen=True)
class _Scan:
    """A sinogram of the shape (view, bin, row), and the way to judge its centre."""

    data: NDArray = field(repr=False)
    angles: NDArray
    distance: float  #: as in `Opposites`
    tall: int = 1  #: the height of a row, in bins

    @property
    def height(self) -> int:
        return self.data.shape[2] * self.tall

    @property
    def span(self) -> float:
        return float(np.ptp(unroll(self.angles, TURN)))

    def measure(self, line: NDArray) -> Opposites | Seam:
        views = distinct(unroll(self.angles, TURN))
        merged = np.zeros((len(views.angles), line.shape[1]))
        np.add.at(merged, views.which, line / np.bincount(views.which)[views.which, None])
        if np.isinf(self.distance) and self.span < 0.6 * TURN:
            return Seam(cleaned(merged), views.angles)
        return Opposites(cleaned(merged), views.angles, self.distance)

    def bands(self) -> tuple[NDArray, int]:
        """Return the bands' heights above the middle row, and their thickness."""
        rows = self.data.shape[2]
        if rows < FEWEST_ROWS:
            return np.zeros(1), rows
        count = min(BANDS, rows - 1)
        thickness = min(max(rows // BANDS, 1), THICKEST)
        return (np.arange(count) - (count - 1) / 2) * self.height / (count + 1), thickness

    def line(self, height: float, bins: NDArray, centre: float, roll: float) -> NDArray:
        """Return the mean of a band, along the level line that meets the axis at a height."""
        rows = self.data.shape[2]
        thickness = self.bands()[1]
        if rows < FEWEST_ROWS:
            return self.data[:, bins].mean(axis=2, dtype=float)
        # A bell has the same noise wherever it lies between the rows, so that no roll is favoured.
        middles = (height - np.tan(roll) * (bins - centre)) / self.tall + (rows - 1) / 2
        width = max(thickness / 2.5, 0.7)
        reach = int(2.5 * width + 1)
        near = np.rint(middles).astype(int)[:, None] + np.arange(-reach, reach + 1)
        weights = np.exp(-0.5 * ((near - middles[:, None]) / width) ** 2)
        weights /= weights.sum(axis=1, keepdims=True)
        values = self.data[:, bins[:, None], near.clip(0, rows - 1)]
        # The band's other rows have the axis elsewhere, and are moved to match, to first order.
        moves = weights * (near - middles[:, None]) * (np.tan(roll) * self.tall)
        line, lever = (np.einsum("qpn,pn->qp", values, w) for w in (weights, moves))
        return line + np.gradient(lever, axis=1)


def locate(data: NDArray, angles: NDArray, distance: float, tall: int, near: float | None) -> Found:
    """Find the axis. `near` is the centre, where it is known well enough to need no search."""
    scan = _Scan(data, angles, distance, tall)
    bins = np.arange(data.shape[1])
    unknown = Axis(float(bins[-1] / 2), 0.0, False)
    if scan.span < np.pi - WIDEST_GAP or len(distinct(unroll(angles, TURN)).angles) < 8:
        return Found(unknown, {"centre": "the angles cover much less than half a turn"})
    heights = scan.bands()[0]
    contrasts = np.array([scan.line(height, bins, 0.0, 0.0).std() for height in heights])
    # The band that shows the most, and of those that are much alike, the one nearest the middle.
    height = heights[np.argmax(contrasts * (1 - np.abs(heights) / scan.height / 2))]
    line = scan.line(height, bins, 0.0, 0.0)
    heights = heights[contrasts >= FAINT * contrasts.max()]

    found = []
    doubts = {}
    for turning in [scan] if np.isinf(distance) else [scan, replace(scan, distance=-distance)]:
        measure = turning.measure(line)
        guess, reach, rival = measure.search() if near is None else (near, 3 + 0.1 * abs(height), 0)
        found.append((measure.refine(guess, reach), rival, turning))
    best, *others = sorted(found, key=lambda x: x[0].mismatch)
    if others and others[0][0].mismatch < CLEAR * best[0].mismatch:
        best = found[0]
        doubts["direction"] = "the object looks much the same either way"
    estimate, rival, scan = best
    if scan.span < 0.6 * TURN and _is_a_full_turn(scan, line, estimate.centre):
        return Found(
            unknown, {"centre": "the views look like a full turn, though `angles` span half of one"}
        )
    if estimate.mismatch > POOR or rival > RIVAL:
        return Found(
            unknown, {"centre": "the views do not match their mirror images in any one place"}
        )

    centre = estimate.centre
    error = estimate.error
    roll = 0.0
    roll_error = np.inf
    if data.shape[2] >= FEWEST_ROWS:
        centre, error, roll, roll_error = _straightened(scan, heights, estimate, height)
        if not roll_error < SHAKY_ROLL:
            doubts["roll"] = "too few rows show the object clearly"
    if not error < SHAKY:
        doubts["centre"] = f"parts of the data disagree on it by {2.5 * error:.2g} bins or more"
    if not error < USELESS * SHAKY:
        return Found(unknown, {"centre": doubts["centre"]})
    axis = Axis(float(centre), float(roll), bool(scan.distance < 0))
    return Found(axis, doubts, True, roll_error)


def _is_a_full_turn(scan: _Scan, line: NDArray, centre: float) -> bool:
    """Tell whether the views match their opposites for twice the angles, about another centre."""
    angles = unroll(scan.angles, TURN)
    ordered = cleaned(line[np.argsort(angles)])
    usual = np.quantile(np.var(np.diff(ordered, axis=0), axis=1), 0.9)
    if np.var(ordered[0] - ordered[-1]) > 4 * usual:
        return False  # the last view does not lead on to the first
    for distance in {scan.distance, -scan.distance if np.isfinite(scan.distance) else np.inf}:
        twice, *others = (
            _Scan(scan.data, x * angles, distance).measure(line) for x in (2, 1.6, 2.4)
        )
        if isinstance(twice, Opposites):
            guess = twice.refine(*twice.search()[:2])
            beside = [
                other.mismatch(guess.centre) for other in others if isinstance(other, Opposites)
            ]
            if guess.mismatch < min(POOR, 0.5 * min(beside)) and abs(guess.centre - centre) > 0.3:
                return True
    return False


def _straightened(
    scan: _Scan, heights: NDArray, start: Estimate, level: float
) -> tuple[float, float, float, float]:
    """Fit a line to the bands' centres, from one at some `level`.

    Return its centre in the middle row and its roll, each with its standard error.
    """
    centre = start.centre
    slope = 0.0
    reach = 3 + 0.15 * np.abs(heights - level)
    for _ in range(6):
        pairs = zip(heights, reach, strict=True)
        told = np.reshape(
            [x for pair in pairs for x in _told_by(scan, *pair, centre, slope)], (-1, 3)
        )
        if np.count_nonzero(told[:, 0]) < 3:
            return start.centre, start.error, 0.0, np.inf
        before = slope
        (centre, slope), squares = np.linalg.lstsq(told[:, :2], told[:, 2])[:2]
        variances = np.diag(np.linalg.pinv(told[:, :2].T @ told[:, :2]))
        errors = np.sqrt(variances * max(squares.sum() / (len(told) - 2), 1))
        reach = 0 * reach + 2
        change = abs(slope - before)
        if change < SHAKY_ROLL / 4:
            break
    if not errors[1] < USELESS * SHAKY_ROLL:
        return start.centre, start.error, 0.0, np.inf
    return centre, errors[0], float(np.arctan(slope)), float(np.hypot(errors[1], change))


def _told_by(
    scan: _Scan, height: float, reach: float, centre: float, slope: float
) -> Iterator[NDArray]:
    """Yield what a band says of the centre and the slope, as equations over their errors."""
    count = scan.data.shape[1]
    guess = centre + slope * height
    if not NARROWEST <= guess <= count - 1 - NARROWEST:
        return
    # The level line must stay on the panel.
    room = max((scan.height / 2 - abs(height)) / max(abs(slope), 1e-9), 3 * NARROWEST)
    bins = np.flatnonzero(np.abs(np.arange(count) - guess) <= room)
    measure = scan.measure(scan.line(height, bins, guess, np.arctan(slope)))
    own = measure.refine(guess - bins[0], reach)
    if own.mismatch > POOR or not np.isfinite(own.error):
        return
    yield np.array([1, height, own.centre + bins[0]]) / np.hypot(own.error, 0.01)
    # A line that is not level also has its two sides at different heights of the object.
    width = min(own.centre, len(bins) - 1 - own.centre) - 1
    if isinstance(measure, Opposites) and width >= NARROWEST:
        step = max(scan.bands()[1] / 2.5, 0.7) * scan.tall / width
        lines = (scan.line(height, bins, guess, np.arctan(slope + x)) for x in (-step, step))
        less, more = (scan.measure(line) for line in lines)
        squares = [m.squares(own.centre, width) for m in (less, measure, more)]  # type: ignore[union-attr]
        shift, error = vertex(squares)
        if abs(shift) < 3 and np.isfinite(error):
            yield np.array([0, 1, slope + shift * step]) / (
                step * np.hypot(error, 0.05 + shift / 4)
            )
