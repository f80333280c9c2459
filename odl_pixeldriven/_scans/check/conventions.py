"""Signs that a sinogram's numbers are not what they are taken for. The rules are our own.

They serve only to explain a scan that has already turned out to be inconsistent.
"""

import numpy as np
from numpy.typing import NDArray

from ..._solvers.measurement import Measurement

#: The most views, and bins along each axis, that are read.
SAMPLE_SIZE = 128
#: Angles in radians that are taken for degrees span less than this many, for a single turn.
ONE_TURN = 7
#: For several turns they span a multiple of π, and less than this.
MANY_TURNS = 70
#: With the axes in the right order, the ratios that test it are well below 1.
SWAPPED_FRAME = 1.5
SWAPPED_SINOGRAM = 2


def misread_sinogram(measurement: Measurement, angles: NDArray | None) -> dict[str, str]:
    """Return a finding for a wrong unit of the angles, or a wrong order of the axes, if any."""
    if angles is not None and _look_like_radians(degrees := np.rad2deg(angles)):
        return {
            "radians": f"The angles span only {np.ptp(degrees):.3g}°, so they look like radians "
            "that were given as degrees; leave out `degrees=True`, or use `numpy.rad2deg`."
        }
    shape = measurement.data.shape
    bins = (slice(None, None, -(-count // SAMPLE_SIZE)) for count in shape[1:])
    scan = measurement.sample(SAMPLE_SIZE, *bins).without_non_finite()
    sample = np.atleast_3d(scan.filled().astype(float))
    # The sum of each row is about the same in all views, whereas that of a column changes.
    row_sums_change = _change(sample.mean(axis=1))
    if sample.shape[2] > 1 and row_sums_change > SWAPPED_FRAME * _change(sample.mean(axis=2)):
        return {
            "order": "The sinogram looks ordered (view, row, bin), with the rotation axis along "
            "its second axis; swap its last two axes with `transpose(0, 2, 1)`."
        }
    plane = sample.mean(axis=2)
    is_square = shape[0] == shape[1]
    if is_square and plane.mean(axis=1).std() > SWAPPED_SINOGRAM * plane.mean(axis=0).std():
        return {"order": "The sinogram looks ordered (bin, view); use its transpose."}
    return {}


def _look_like_radians(degrees: NDArray) -> bool:
    span = np.ptp(degrees)
    half_turns = np.array([span, span + span / max(len(degrees) - 1, 1)]) / np.pi
    is_multiple = np.abs(half_turns - half_turns.round()).min() < 1e-3
    return bool(0 < span < ONE_TURN or (0 < span < MANY_TURNS and is_multiple))


def _change(profiles: NDArray) -> float:
    """Return how much profiles change from view to view, apart from their means."""
    return float((profiles - profiles.mean(axis=1, keepdims=True)).std(axis=0).mean())
