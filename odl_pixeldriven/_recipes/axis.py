"""`find_axis`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import positive_float
from .._compat import as_numpy
from .._geometry.angles import read_angles
from .._geometry.gaps import TURN, distinct, unroll, usual_step
from .._messages import warn
from .mismatch import NARROWEST, Mismatch, opposite_rays, seam

#: Bins and views that the first search works with, at most.
COARSE = 192
#: Bands of rows that each tell where the axis is at their height, and rows that each averages.
BANDS, THICKEST = 9, 8
#: The data do not decide where the best mismatch is above this,
POOR = 0.3
#: or odd and even views disagree by this many bins, or the roll is unsure by this angle,
SHAKY, SHAKY_ROLL = 0.75, np.deg2rad(0.3)
#: and they do not tell the direction unless the other one is this many times as bad.
CLEAR = 1.15


class Axis(NamedTuple):
    """What `find_axis` returns."""

    centre_bin: float
    roll: float
    reversed: bool


def find_axis(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    degrees: bool = False,
    bin_width: float = 1.0,
    src_radius: float | None = None,
    det_radius: float | None = None,
) -> Axis:
    """Find where a scan's rotation axis lies on its detector, and which way it turned.

    It takes half a turn of parallel beams, and a full turn of any beam, even with the axis
    close to the detector's edge.

    Parameters
    ----------
    sinogram : array_like
        Line integrals, of the shape (views, bins), or (views, bins, rows) with square bins.
    angles : array_like
        One angle per view, in any order.
    degrees : bool, optional
        Whether `angles` are in degrees rather than radians.
    bin_width : float, optional
        On the detector, in the unit of the radii.
    src_radius, det_radius : float, optional
        Give both for a fan or a cone: from the source to the axis, and on to the detector.

    Returns
    -------
    centre_bin : float
        The bin, counted from 0, onto which the axis falls; on a panel, in the middle row.
    roll : float
        The panel's turn in its own plane, in radians: ``t`` in
        ``det_axes_init=[(cos t, 0, sin t), (-sin t, 0, cos t)]``. It is 0 in 2D.
    reversed : bool
        Whether a fan or cone turned the other way than `angles` say; then negate them. Parallel
        beams only give a mirrored image either way, and get False.

    Warns
    -----
    UserWarning
        Where the data do not decide one of the three.

    Examples
    --------
    >>> import numpy as np
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> space, angles = odl.uniform_discr([-1, -1], [1, 1], (8, 8)), np.arange(0, 360, 2)
    >>> bins = odl.uniform_partition(-45.5 * 0.04, 54.5 * 0.04, 100)  # the axis is on bin 45
    >>> A = pd.PixelDrivenFanbeam.from_angles(
    ...     space, -angles, bins, 3, 1, degrees=True, pixel="auto"
    ... )
    >>> data = pd.exact.sinogram(pd.exact.shepp_logan(), A)
    >>> axis = pd.find_axis(data, angles, degrees=True, bin_width=0.04, src_radius=3, det_radius=1)
    >>> round(axis.centre_bin), axis.reversed
    (45, True)
    """
    radians = read_angles(angles, degrees)
    data = _read_sinogram(sinogram, len(radians))
    if (src_radius is None) != (det_radius is None):
        raise ValueError("only one of `src_radius` and `det_radius` is given; a fan needs both")
    distance, width = np.inf, positive_float(bin_width, "bin_width")
    if src_radius is not None and det_radius is not None:
        distance = (
            positive_float(src_radius, "src_radius")
            + (det_radius and positive_float(det_radius, "det_radius"))
        ) / width
    views, middle = _Views.of(radians, distance), (data.shape[2] - 1) / 2
    doubts: list[str] = []

    views, centre = _search(views, _line(data, middle, 0.0, 0.0), doubts)
    roll = 0.0
    if data.shape[2] >= 2 * BANDS:
        for _ in range(3):
            roll, centre, spread = _straighten(views, data, centre, roll)
        if not spread < SHAKY_ROLL:
            doubts.append("the roll, since too few rows show the object clearly")
    line = _line(data, middle, centre, roll)
    if data.shape[2] < 2 * BANDS:
        centre = views.refine(line, centre)[0]
    halves = [views.every_other(first).refine(line, centre) for first in (0, 1)]
    if max(halves[0][1], halves[1][1]) > POOR or abs(halves[0][0] - halves[1][0]) > 2 * SHAKY:
        doubts.append("the centre, since the views do not match their opposites anywhere")
    if doubts:
        warn(
            f"`sinogram` does not decide {'; nor '.join(doubts)}. Check that it holds line "
            "integrals, and compare reconstructions with a few other values"
        )
    return Axis(float(centre), float(roll), bool(views.distance < 0))


def _read_sinogram(sinogram: Any, views: int) -> NDArray:
    data = as_numpy(sinogram)
    if data.dtype.kind not in "iuf" or data.ndim not in (2, 3) or len(data) != views:
        raise ValueError(
            f"`sinogram` has the shape {data.shape} and the dtype {data.dtype}, for {views} "
            "angles; pass real numbers as (view, bin) or (view, bin, row)"
        )
    if views < 8 or data.shape[1] < 4 * NARROWEST or not data.size:
        raise ValueError(
            f"`sinogram` has the shape {data.shape}, too small to find an axis in; it needs 8 "
            f"views and {4 * NARROWEST} bins"
        )
    if not all(np.isfinite(view).all() for view in data):
        raise ValueError("`sinogram` holds NaN or infinity; fill those bins from their neighbours")
    return np.atleast_3d(data)


def _line(data: NDArray, row: float, centre: float, roll: float) -> NDArray:
    """Return the mean of a few rows, along the level line that meets the axis in `row`."""
    bins, rows = np.arange(data.shape[1]), data.shape[2]
    thickness, line = min(rows, max(rows // BANDS, 2), THICKEST), 0.0
    for offset in np.arange(thickness) - (thickness - 1) / 2:
        place = np.clip(row + offset - np.tan(roll) * (bins - centre), 0, rows - 1)
        below, fraction = place.astype(int), place % 1
        line = (
            line
            + data[:, bins, below] * (1 - fraction)
            + data[:, bins, np.minimum(below + 1, rows - 1)] * fraction
        )
    return np.asarray(line) / thickness


@dataclass(frozen=True)
class _Views:
    """Some rows of a sinogram, and the way to judge a centre by them."""

    rows: NDArray
    angles: NDArray
    distance: float  #: as in `opposite_rays`
    half_turn: bool  #: whether few rays have an opposite, so that the seam must tell

    @classmethod
    def of(cls, angles: NDArray, distance: float) -> "_Views":
        turned = unroll(angles, TURN)
        half_turn = np.isinf(distance) and np.ptp(turned) < 0.6 * TURN
        return cls(np.argsort(turned), np.sort(turned), distance, bool(half_turn))

    def every_other(self, first: int, step: int = 2) -> "_Views":
        return replace(self, rows=self.rows[first::step], angles=self.angles[first::step])

    @property
    def step(self) -> float:
        return usual_step(
            np.r_[np.diff(distinct(self.angles).angles), TURN][: max(len(self.angles) - 1, 1)]
        )

    def mismatch(self, line: NDArray, guess: float) -> Mismatch:
        from scipy.interpolate import make_interp_spline  # not needed at start-up
        from scipy.ndimage import gaussian_filter1d

        views = distinct(self.angles)
        data = np.zeros((len(views.angles), line.shape[1]))
        np.add.at(data, views.which, line[self.rows] / np.bincount(views.which)[views.which, None])
        if not self.half_turn:
            data = gaussian_filter1d(data, 1.0, axis=1, mode="nearest")
            return opposite_rays(data, views.angles, self.distance, 3 * self.step)
        count = max(round(np.pi / np.median(np.diff(views.angles))), 8) if len(data) > 1 else 8
        even = np.minimum(views.angles[0] + np.arange(count) * np.pi / count, views.angles[-1])
        return seam(
            make_interp_spline(views.angles, data, 1)(even) if len(data) > 1 else data, guess
        )

    def refine(
        self, line: NDArray, centre: float, reach: float = 3.0
    ) -> tuple[float, float, float]:
        """Return the best centre near a guess, its mismatch, and that one bin further off."""
        from scipy.optimize import minimize_scalar

        for _ in range(3 if self.half_turn else 1):  # the seam is faded out about the guess
            mismatch, bounds = self.mismatch(line, centre), (centre - reach, centre + reach)
            best = minimize_scalar(mismatch, bounds=bounds, options={"xatol": 0.01})
            centre = best.x
        return centre, best.fun, (mismatch(centre - 1) + mismatch(centre + 1)) / 2


def _search(views: _Views, line: NDArray, doubts: list[str]) -> tuple[_Views, float]:
    """Try all centres on coarse bins, in both directions, and refine the best."""
    count, found = line.shape[1], []
    group = -(-count // (4 * COARSE if views.half_turn else COARSE))
    coarse = line[:, : count // group * group].reshape(len(line), -1, group).mean(axis=2)
    if np.ptp(views.angles) < np.pi - max(3 * views.step, np.deg2rad(3)):
        doubts.append("the centre, since the angles cover less than half a turn")
    for sign in (1,) if np.isinf(views.distance) else (1, -1):
        turning = replace(views, distance=sign * views.distance)
        few = replace(turning, distance=turning.distance / group)
        few = few if views.half_turn else few.every_other(0, -(-len(views.rows) // COARSE))
        centres, guess = (
            np.arange(NARROWEST, coarse.shape[1] - NARROWEST, 0.5),
            (coarse.shape[1] - 1) / 2,
        )
        for _ in range(2 if views.half_turn else 1):
            guess = min(centres, key=few.mismatch(coarse, guess))
        centre, mismatch, _ = turning.refine(line, (guess + 0.5) * group - 0.5, 2.0 * group)
        found.append((mismatch, centre, turning))
    (best, centre, turning), (worst, *_) = (
        min(found, key=lambda x: x[0]),
        max(found, key=lambda x: x[0]),
    )
    if len(found) > 1 and worst < CLEAR * best:
        doubts.append("the direction, since the object looks much the same either way")
        _, centre, turning = found[0]
    return turning, centre


def _straighten(
    views: _Views, data: NDArray, centre: float, roll: float
) -> tuple[float, float, float]:
    """Fit a line to several bands' centres. Return its roll and centre, and the roll's doubt."""
    rows, few = (
        data.shape[2],
        views if views.half_turn else views.every_other(0, -(-len(views.rows) // (2 * COARSE))),
    )
    heights = (np.arange(BANDS) - (BANDS - 1) / 2) * rows / (BANDS + 1)
    found, reach = [], 3 + 0.02 * rows
    for height in heights:
        guess = centre + np.tan(roll) * height
        found.append(few.refine(_line(data, (rows - 1) / 2 + height, guess, roll), guess, reach))
    centres, best, beside = np.transpose(found)
    # A band counts by how sharply it tells, and not at all where it sees only air.
    weights = np.sqrt(np.maximum(beside - best, 0) / (best + 1e-6)) * (best < POOR)
    if np.count_nonzero(weights) < 3:
        return roll, centre, np.inf
    (slope, centre), covariance = np.polyfit(
        heights[weights > 0], centres[weights > 0], 1, w=weights[weights > 0], cov=True
    )
    return float(np.arctan(slope)), centre, float(np.sqrt(covariance[0, 0]))
