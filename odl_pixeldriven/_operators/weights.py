"""The weight of each view in the sinogram's inner product."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._arguments import check_choice, finite_array
from .._messages import warn
from .._projection.geometry.angles import read_angles
from .._projection.geometry.gaps import (
    JITTER,
    SAME,
    TURN,
    cells_between,
    closes,
    distinct,
    gaps_around,
    has_wedge,
    rounding_of,
    unroll,
)

_NAMES = ("cells", "periodic", "sparse")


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
        found = distinct(angles)
        gaps = gaps_around(found.angles, start, stop, periodic=choice == "periodic")
        if check_gaps:
            _warn_of_wedge(found.angles, gaps)
        per_axis.append(_evened(found.shared(cells_between(gaps)), angles))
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
    found = distinct(unroll(angles, TURN) if periods else angles)
    if len(found.angles) == 1:
        return np.full(len(angles), 1 / len(angles))
    steps = np.diff(found.angles)
    overshoot = max(min(JITTER, 0.1 * steps.min()), SAME)  # of a last view that repeats the first
    room = [period for period in periods if period > steps.sum() - overshoot]
    if room and (choice == "periodic" or closes(found.angles, room[0])):
        gaps = gaps_around(found.angles, 0, room[0], periodic=True)
    else:
        gaps = np.pad(steps, 1, mode="edge")
    if check_gaps:
        _warn_of_wedge(found.angles, gaps)
    return _evened(found.shared(cells_between(gaps)), angles)


def _evened(weights: NDArray, angles: NDArray) -> NDArray:
    """Make weights equal that differ by no more than the angles' rounding explains."""
    even = np.ptp(weights) <= min(2 * rounding_of(angles), 0.01 * weights.min())
    return np.full_like(weights, weights.mean()) if even else weights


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
        found = distinct(members)
        weights[inside[n]] += found.shared(cells_between(gaps_around(found.angles, start, stop)))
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


def _warn_of_wedge(angles: NDArray, gaps: NDArray) -> None:
    if has_wedge(angles, gaps):
        beside = np.rad2deg(angles[max(int(np.argmax(gaps)) - 1, 0)])
        warn(
            f"the angles leave a missing wedge beside {beside:.4g}°, and the views at its edges "
            "get all its weight; pass `angle_weights=interval_weights(angles, intervals)`, or "
            '`angle_weights="sparse"`'
        )
