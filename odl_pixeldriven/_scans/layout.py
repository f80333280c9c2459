"""The geometry and the image that suit a measured sinogram, for ``from_scan``."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import odl
from numpy.typing import NDArray

from .._arguments import positive_float
from .._projection.geometry.gaps import TURN, closes, distinct, unroll
from .._solvers.measurement import Measurement
from .rotation_axis.bands import FEWEST_ROWS
from .rotation_axis.centre import CONFIDENCE
from .rotation_axis.find import describe_doubts, distance_in_bins, is_searchable, search_axis

#: A parallel volume stays a stack, which is much quicker, unless its roll moves the end of a row
#: or a column by this many bins.
SIGNIFICANT_ROLL = 0.5
#: A roll of more radians than this was probably given in degrees.
LARGEST_ROLL = 0.6
#: Half a turn measures half of the lines that only the longer side of an offset detector reaches,
#: and a full turn all. From this angle on, the image includes them.
MOST_OF_A_TURN = 0.75 * TURN
#: A detector that reaches this many times as far as the image is offset on purpose.
CROPPED = 1.5


class Scanner(NamedTuple):
    """What a user knows of a scan. None stands for what must be found from the data."""

    bin_width: float
    src_radius: float | None
    det_radius: float | None
    centre_bin: Any
    centre_row: Any
    roll: Any
    reversed: bool | None

    @property
    def distance(self) -> float:
        """The distance from the source to the detector, in bins."""
        return distance_in_bins(self.bin_width, self.src_radius, self.det_radius)


class Layout(NamedTuple):
    """The arguments of ``from_angles`` for a scan."""

    space: Any
    detector: Any
    geometry: dict[str, Any]
    is_cropped: bool  #: whether the detector sees far beyond the image


def calibrated(
    scanner: Scanner, measurement: Measurement, angles: NDArray
) -> tuple[Scanner, list[str]]:
    """Check what a user gave, and find the rest from the data. Also return what to warn of."""
    distance = scanner.distance
    data = measurement.data
    rows = data.shape[2] if data.ndim == 3 else 1
    scanner = _checked(scanner, data.shape[1], rows)
    centre, roll, is_reversed = scanner.centre_bin, scanner.roll, scanner.reversed
    unknown = {
        "centre": centre is None,
        "roll": roll is None and rows >= FEWEST_ROWS,
        "direction": is_reversed is None and np.isfinite(distance),
    }
    warnings = []
    if unknown["centre"] or (any(unknown.values()) and is_searchable(measurement)):
        height = scanner.centre_row - (rows - 1) / 2
        given_centre = None if centre is None else centre - height * math.tan(roll or 0)
        search = search_axis(measurement, angles, distance, given_centre)
        if centre is None and not search.has_centre:
            raise ValueError(
                f"{describe_doubts(search.doubts)}; pass `centre_bin`, the bin on which the "
                f"rotation axis falls, such as the detector's middle, {(data.shape[1] - 1) / 2:g}"
            )
        doubts = search.doubts if search.has_centre else {"roll": search.doubts["centre"]}
        warnings = _warnings_of({name: reason for name, reason in doubts.items() if unknown[name]})
        if roll is None and abs(search.axis.roll) > CONFIDENCE * search.axis.roll_error:
            roll = search.axis.roll
        if centre is None:
            centre = search.axis.centre_bin + height * math.tan(roll or 0)
        if is_reversed is None:
            is_reversed = search.axis.reversed
    scanner = scanner._replace(centre_bin=centre, roll=roll or 0.0, reversed=bool(is_reversed))
    return scanner, warnings


def _checked(scanner: Scanner, bins: int, rows: int) -> Scanner:
    """Return the scanner with plain numbers, and with the default for its `centre_row`."""
    centre = _optional_number(scanner.centre_bin, "centre_bin")
    row = _optional_number(scanner.centre_row, "centre_row")
    roll = _optional_number(scanner.roll, "roll")
    if abs(roll or 0) > LARGEST_ROLL:
        raise ValueError(
            f"`roll` is {roll:g}, but it is in radians even with `degrees=True`; convert it, or "
            "for a panel on its side swap the last two axes of `sinogram`"
        )
    if centre is not None and not 0 <= centre <= bins - 1:
        raise ValueError(
            f"`centre_bin` is {centre:g}, off a detector of {bins} bins; count it from the first "
            "bin, or use `from_angles` for an axis that the detector does not see"
        )
    row = (rows - 1) / 2 if row is None else row
    return scanner._replace(centre_bin=centre, centre_row=row, roll=roll)


def _optional_number(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, np.ndarray) and value.size == 1:  # as `numpy.load` gives numbers
        value = value.item()
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise ValueError(f"`{name}` is {value!r}; pass a finite number, or leave it out")
    return float(value)


def _warnings_of(doubts: dict[str, str]) -> list[str]:
    # If the projections match for both directions of rotation, then so do the images.
    arguments = {"centre": "`centre_bin`", "roll": "`roll`"}
    doubts = {name: reason for name, reason in doubts.items() if name in arguments}
    if not doubts:
        return []
    names = " and ".join(arguments[name] for name in doubts)
    return [f"{describe_doubts(doubts)}; pass {names} if known, or if the image is blurred."]


def layout_for(
    scanner: Scanner, shape: tuple[int, ...], angles: NDArray, pixel_size: float | None, dtype: Any
) -> Layout:
    """Return the layout of a calibrated scan, whose image just holds the field of view."""
    bin_width = float(scanner.bin_width)
    is_divergent = scanner.src_radius is not None
    geometry: dict[str, Any] = {}
    width_at_axis = bin_width
    if is_divergent:
        geometry = {name: float(getattr(scanner, name)) for name in ("src_radius", "det_radius")}
        width_at_axis = geometry["src_radius"] / scanner.distance
    pixel = width_at_axis if pixel_size is None else positive_float(pixel_size, "pixel_size")

    # The detector's edges along each of its axes, in bins from the central ray.
    edges = np.array([[-0.5, count - 0.5] for count in shape[1:]])
    edges -= np.array([scanner.centre_bin, scanner.centre_row])[: len(edges), None]
    detector = odl.uniform_partition(*(edges.T * bin_width), shape[1:])

    short, long = np.sort(np.abs(edges[0]))
    side = long if _uses_longer_side(angles) else short
    diameter = 2 * side * width_at_axis / math.hypot(1, side / scanner.distance)
    pixels = max(round(diameter / pixel), 1)
    high = [pixels * pixel / 2] * 2
    low = [-high[0]] * 2
    image_shape = [pixels] * 2

    if len(shape) == 3:
        slices = shape[2]
        bottom, top = edges[1] * width_at_axis
        is_rolled = abs(scanner.roll) * max(shape[1:]) / 2 >= SIGNIFICANT_ROLL
        if is_rolled or (is_divergent and scanner.roll):
            cos, sin = math.cos(scanner.roll), math.sin(scanner.roll)
            geometry["det_axes_init"] = [(cos, 0, sin), (-sin, 0, cos)]
        if is_divergent or is_rolled:  # it is no stack, so its voxels can be cubes
            slices = max(int(slices * width_at_axis / pixel + 1e-9), 1)
            bottom, top = (bottom + top) / 2 + np.array([-0.5, 0.5]) * slices * pixel
        low.append(bottom)
        high.append(top)
        image_shape.append(slices)
    space = odl.uniform_discr(low, high, image_shape, dtype=dtype)
    return Layout(space, detector, geometry, is_cropped=long > CROPPED * side)


def _uses_longer_side(angles: NDArray) -> bool:
    ordered = distinct(unroll(angles, TURN)).angles
    return closes(ordered, TURN) or np.ptp(ordered) >= MOST_OF_A_TURN
