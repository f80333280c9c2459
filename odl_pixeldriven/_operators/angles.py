"""The weight of each view in the sinogram's inner product."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._messages import warn
from .checks import check_choice, finite_array

TURN = 2 * np.pi
#: Angles closer than this, in radians, are one view. float32 rounds a turn by about as much.
SAME = 1e-6
#: A gap of more than this many usual steps is a missing wedge.
WEDGE = 4.0
#: Filtered backprojection bridges a wedge up to this angle, such as a few lost frames.
BRIDGED = np.deg2rad(5)

_NAMES = ("cells", "periodic", "sparse")


def read_angles(angles: ArrayLike, degrees: bool, *, helical: bool = False) -> NDArray:
    """Return a user's angles in radians."""
    array = finite_array(angles, "angles")
    if array.ndim != 1 or not array.size:
        raise ValueError(f"`angles` has the shape {array.shape}; pass a flat list, one per view")
    if degrees:
        return np.deg2rad(array)
    if not helical and _look_like_degrees(array):
        warn(
            f"`angles` run from {array.min():g} to {array.max():g}, which looks like degrees, "
            "but they are read as radians; pass `degrees=True` if they are degrees"
        )
    return array


def _look_like_degrees(angles: NDArray) -> bool:
    golden = np.pi * (5**0.5 - 1) * np.array([0.5, 1, (5**0.5 - 1) / 2])
    steps = np.diff(np.unique(angles))[:, None]
    if steps.size and np.isclose(steps, golden, rtol=1e-3).all(axis=0).any():
        return False
    whole = (angles == np.round(angles)).all()
    return bool(np.ptp(angles) > 5 * TURN or (whole and np.abs(angles).max() > TURN))


def partition_weights(choice: Any, partition: Any, *, check_gaps: bool) -> NDArray:
    """Return the weights that `choice` names on an ODL partition of the angles."""
    if not isinstance(choice, str) or choice == "sparse":
        return _given_weights(choice, partition.shape)
    check_choice(choice, "angle_weights", _NAMES)
    per_axis = []
    for angles, start, stop in zip(
        partition.coord_vectors, partition.min_pt, partition.max_pt, strict=True
    ):
        if start == stop:  # a single angle with no interval around it
            per_axis.append(np.ones(1))
            continue
        gaps = _gaps(angles, start, stop, periodic=choice == "periodic")
        if check_gaps:
            _warn_of_wedge(angles, gaps)
        per_axis.append(_cells(gaps))
    return reduce(np.multiply.outer, per_axis)


def scan_weights(
    choice: Any, angles: NDArray, periods: tuple[float, ...], *, check_gaps: bool
) -> NDArray:
    """Return the weights that `choice` names for angles in any order.

    `periods` are the turns after which the scan could close: none for a helix, a full one for
    a fan, a half or a full one for parallel beams.
    """
    if not isinstance(choice, str) or choice == "sparse":
        return _given_weights(choice, angles.shape)
    check_choice(choice, "angle_weights", _NAMES)
    if choice == "periodic" and not periods:
        raise ValueError('`angle_weights` is "periodic", but a helix does not close; use "cells"')
    unrolled = unroll(angles, TURN) if periods else angles
    distinct = _distinct(unrolled)[0]
    if len(distinct) == 1:
        return np.full(len(angles), 1 / len(angles))
    room = [period for period in periods if period > np.ptp(distinct) - SAME]
    if room and (choice == "periodic" or closes(distinct, room[0])):
        gaps = _gaps(distinct, 0, room[0], periodic=True)
    else:
        gaps = np.pad(np.diff(distinct), 1, mode="edge")
    if check_gaps:
        _warn_of_wedge(distinct, gaps)
    return _shared(unrolled, gaps)


def unroll(angles: NDArray, period: float) -> NDArray:
    """Return the angles modulo `period`, on an interval that starts after their widest gap."""
    start = angles.min()
    turned = (angles - start + SAME / 2) % period - SAME / 2
    ordered = np.sort(turned)
    gaps = np.diff(ordered, prepend=ordered[-1] - period)
    widest = int(np.argmax(gaps > gaps.max() - SAME))
    return start + np.where(turned < ordered[widest], turned + period, turned)


def closes(angles: NDArray, period: float) -> bool:
    """Tell whether the gap from the last of some unrolled angles to the first is no wedge."""
    gaps = np.diff(_distinct(angles)[0])
    if not gaps.size:
        return False
    usual = max(1.7 * _usual_step(gaps), min(_widest_step(gaps), period / 8))
    return bool(period - np.ptp(angles) <= max(usual, min(gaps.max() + SAME, period / 4)))


def covered_weights(angles: NDArray, period: float | None) -> NDArray | None:
    """Return the cells of unrolled angles, wrapped around any `period`; None for a wedge."""
    distinct = _distinct(angles)[0]
    if len(distinct) == 1:
        return None
    if period is None:
        gaps = np.pad(np.diff(distinct), 1, mode="edge")
    else:
        gaps = _gaps(distinct, 0, period, periodic=True)
    return None if _has_wedge(distinct, gaps) and gaps.max() > BRIDGED else _shared(angles, gaps)


def largest_step(angles: NDArray) -> float:
    """Return the largest gap between neighbouring angles that is no wedge."""
    gaps = np.diff(_distinct(unroll(angles, TURN))[0])
    return float(gaps[gaps <= _widest_step(gaps)].max()) if gaps.size else TURN / 2


def interval_weights(angles: ArrayLike, intervals: ArrayLike, *, degrees: bool = False) -> NDArray:
    """Return the paper's angle weights for a scan of one or several limited intervals.

    Each angle weighs as much as the part of its interval that is nearest to it. The gaps
    between the intervals weigh nothing, and repeated angles share their weight.

    Parameters
    ----------
    angles : array_like
        One angle per view, in any order.
    intervals : array_like
        One pair ``(start, stop)`` or a list of them. They may touch but not overlap, and are
        read modulo a full turn for angles that lie in none of them as given.
    degrees : bool, optional
        Whether `angles` and `intervals` are in degrees.

    Returns
    -------
    numpy.ndarray
        One weight per view, in radians, for an operator's `angle_weights`.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> weights = pd.interval_weights([0, 10, 20, 95, 105], [(0, 20), (90, 110)], degrees=True)
    >>> np.rad2deg(weights).round(6).tolist()
    [5.0, 10.0, 5.0, 10.0, 10.0]
    """
    given = read_angles(angles, degrees)
    ends = np.atleast_2d(finite_array(intervals, "intervals")) * (np.pi / 180 if degrees else 1)
    if ends.shape[1:] != (2,) or (ends[:, 0] >= ends[:, 1]).any():
        raise ValueError("`intervals` must be pairs (start, stop) with start < stop; reorder them")
    ordered = ends[np.argsort(ends[:, 0])]
    if (ordered[1:, 0] < ordered[:-1, 1] - SAME).any():
        raise ValueError("`intervals` overlap; merge those that do")
    starts, stops = ends.T[:, :, None]
    direct = ((given >= starts - SAME) & (given <= stops + SAME)).any(axis=0)
    placed = np.where(direct, given, (given - starts + SAME) % TURN - SAME + starts)
    inside = (placed >= starts - SAME) & (placed <= stops + SAME)
    if not inside.any(axis=0).all():
        raise ValueError(
            f"`angles[{np.argmin(inside.any(axis=0))}]` lies in none of the `intervals`; widen "
            "an interval, or leave that view out"
        )
    weights = np.zeros(len(given))
    for n, (start, stop) in enumerate(ends):
        if not inside[n].any():
            raise ValueError(f"`intervals[{n}]` holds none of the `angles`; leave it out")
        members = np.clip(placed[n, inside[n]], start, stop)
        weights[inside[n]] += _shared(members, _gaps(_distinct(members)[0], start, stop))
    return weights


def _given_weights(choice: Any, shape: tuple[int, ...]) -> NDArray:
    if isinstance(choice, str):
        return np.ones(shape)
    weights = finite_array(choice, "angle_weights")
    if weights.shape not in (shape, (np.prod(shape),)):
        raise ValueError(
            f"`angle_weights` has the shape {weights.shape}, but the angles have {shape}; pass "
            f"one number per angle, or one of {', '.join(map(repr, _NAMES))}"
        )
    if (weights <= 0).any():
        raise ValueError(
            "`angle_weights` must be positive, or they give no inner product; to drop a view, "
            "use the operator's `subset`"
        )
    return weights.reshape(shape)


def _gaps(angles: NDArray, start: float, stop: float, *, periodic: bool = False) -> NDArray:
    """Return the gaps around sorted angles. Half of a gap belongs to the angle on either side."""
    if periodic:
        first = last = max(stop - start - (angles[-1] - angles[0]), 0.0)
    else:
        first, last = 2 * (angles[0] - start), 2 * (stop - angles[-1])
    return np.concatenate([[first], np.diff(angles), [last]])


def _cells(gaps: NDArray) -> NDArray:
    return (gaps[:-1] + gaps[1:]) / 2


def _distinct(angles: NDArray) -> tuple[NDArray, NDArray]:
    """Return the sorted distinct angles, and which of them each view has."""
    order = np.argsort(angles)
    new = np.diff(angles[order], prepend=-np.inf) > SAME
    which = np.empty(len(angles), int)
    which[order] = np.cumsum(new) - 1
    return angles[order][new], which


def _shared(angles: NDArray, gaps: NDArray) -> NDArray:
    """Share the cell of each distinct angle among the views that have it."""
    which = _distinct(angles)[1]
    return (_cells(gaps) / np.bincount(which))[which]


def _usual_step(gaps: NDArray) -> float:
    """Return a step that ignores a few wedges, yet suits random and golden angles."""
    return float(np.sort(gaps)[int(0.9 * (len(gaps) - 1))])


def _widest_step(gaps: NDArray) -> float:
    """Return the widest gap that is no wedge. Random angles have wider ones by chance."""
    usual = _usual_step(gaps)
    return WEDGE * (usual + max(usual - float(np.median(gaps)), 0)) + SAME


def _has_wedge(angles: NDArray, gaps: NDArray) -> bool:
    return len(angles) > 2 and bool(gaps.max() > _widest_step(np.diff(angles)))


def _warn_of_wedge(angles: NDArray, gaps: NDArray) -> None:
    if _has_wedge(angles, gaps):
        beside = np.rad2deg(angles[max(int(np.argmax(gaps)) - 1, 0)])
        warn(
            f"the angles leave a missing wedge beside {beside:.4g}°, and the views at its edges "
            "get all its weight; pass `angle_weights=interval_weights(angles, intervals)`, or "
            '`angle_weights="sparse"`'
        )
