"""Reading a user's angles."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._arguments import finite_array
from ..._messages import warn
from .gaps import TURN, distinct


def read_angles(angles: ArrayLike, degrees: bool, *, helical: bool = False) -> NDArray:
    """Return a user's angles in radians."""
    array = finite_array(angles, "angles")
    if array.ndim != 1 or not array.size:
        raise ValueError(f"`angles` has the shape {array.shape}; pass a flat list, one per view")
    if degrees:
        return np.deg2rad(array)
    if not helical and look_like_degrees(array):
        warn(
            f"`angles` run from {array.min():g} to {array.max():g}, which looks like degrees, "
            "but they are read as radians; pass `degrees=True` if they are degrees"
        )
    return array


def look_like_degrees(angles: NDArray) -> bool:
    """Tell whether angles make more sense as degrees than as radians."""
    golden = np.pi * (5**0.5 - 1) * np.array([0.5, 1, (5**0.5 - 1) / 2])
    steps = np.diff(distinct(angles).angles)
    span = np.ptp(angles)
    if steps.size and np.isclose(steps[:, None], golden, rtol=1e-3).all(axis=0).any():
        return False
    if (angles == np.round(angles)).all():
        return bool(np.abs(angles).max() > TURN)
    if span <= 5 * TURN:
        return False
    # Many turns in radians end after whole half turns, or are fine and short of a right angle.
    step = np.median(steps)
    half_turns = np.array([span, span + step]) / np.pi
    return bool(np.abs(half_turns - half_turns.round()).min() > 2e-3 and (span > 85 or step > 0.5))
