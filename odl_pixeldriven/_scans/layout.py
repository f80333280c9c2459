"""The image and the detector that suit a measured sinogram."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import odl
from numpy.typing import NDArray

from .._checks import positive_float
from .._geometry.gaps import TURN, closes, distinct, unroll
from .._messages import warn
from .axis import distance_in_bins, doubted, search_axis
from .centre import FEWEST_ROWS
from .estimate import NARROWEST

#: A roll matters if it moves the end of a row or column by this many bins.
ROLLED = 0.5
#: A larger roll is taken for one in degrees.
LARGEST_ROLL = 0.6


class Scanner(NamedTuple):
    """What a user knows of a scan. None stands for what the data must tell."""

    bin_width: float
    src_radius: float | None
    det_radius: float | None
    centre_bin: Any
    centre_row: Any
    roll: Any
    reversed: bool | None

    @property
    def distance(self) -> float:
        """From the source to the detector, in bins."""
        return distance_in_bins(self.bin_width, self.src_radius, self.det_radius)


def completed(scanner: Scanner, data: Any, angles: NDArray) -> Scanner:
    """Check what a user gave, and find the rest."""
    distance = scanner.distance
    views, count, rows = (*data.shape, 1)[:3]
    for name in "centre_bin", "centre_row", "roll":
        value = getattr(scanner, name)
        value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
        if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
            raise ValueError(f"`{name}` is {value!r}; pass a finite number, or leave it out")
        plain: Any = value if value is None else float(value)
        scanner = scanner._replace(**{name: plain})
    if abs(scanner.roll or 0) > LARGEST_ROLL:
        raise ValueError(
            f"`roll` is {scanner.roll:g}, but it is in radians even with `degrees=True`; convert "
            "it, or for a panel on its side swap the last two axes of `sinogram`"
        )
    centre = scanner.centre_bin
    roll = scanner.roll
    turned = scanner.reversed
    level = (rows - 1) / 2 if scanner.centre_row is None else scanner.centre_row
    if centre is not None and not 0 <= centre <= count - 1:
        raise ValueError(
            f"`centre_bin` is {centre:g}, off a detector of {count} bins; count it from the first "
            "bin, or use `from_angles` for an axis that the detector does not see"
        )
    wanted = {"centre": centre is None, "direction": turned is None and np.isfinite(distance)}
    wanted["roll"] = roll is None and rows >= FEWEST_ROWS
    if wanted["centre"] or (any(wanted.values()) and views >= 8 and count >= 4 * NARROWEST):
        above = level - (rows - 1) / 2
        near = None if centre is None else centre - above * math.tan(roll or 0)
        found = search_axis(data, angles, distance, near)
        if centre is None and not found.decided:
            raise ValueError(
                f"{doubted(found.doubts)}; pass `centre_bin`, the bin on which the rotation axis "
                f"falls, such as the detector's middle, {(count - 1) / 2:g}"
            )
        doubts = found.doubts if found.decided else {"roll": found.doubts["centre"]}
        # Where the object looks the same either way, so does its image.
        if doubts := {
            name: why for name, why in doubts.items() if wanted[name] and name != "direction"
        }:
            names = " and ".join(
                {"centre": "`centre_bin`", "roll": "`roll`"}[name] for name in doubts
            )
            warn(f"{doubted(doubts)}; pass {names} if the image is blurred, or you know better")
        if roll is None and abs(found.axis.roll) > 2.5 * found.roll_error:
            roll = found.axis.roll
        if centre is None:
            centre = found.axis.centre_bin + above * math.tan(roll or 0)
        turned = found.axis.reversed if turned is None else turned
    return scanner._replace(
        centre_bin=centre, centre_row=level, roll=roll or 0.0, reversed=bool(turned)
    )


def layout(
    scanner: Scanner, shape: tuple[int, ...], angles: NDArray, pixel_size: float | None, dtype: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """Return the image space, the detector's partition, and the geometry's other arguments."""
    width = float(scanner.bin_width)
    distance = scanner.distance
    count, *rows = shape[1:]
    geometry: dict[str, Any] = {}
    natural = width
    if scanner.src_radius is not None:
        geometry = {name: float(getattr(scanner, name)) for name in ("src_radius", "det_radius")}
        natural = geometry["src_radius"] / distance
    pixel = natural if pixel_size is None else positive_float(pixel_size, "pixel_size")
    ends = np.array([[-0.5, n - 0.5] for n in shape[1:]])
    ends -= np.array([scanner.centre_bin, scanner.centre_row])[: len(ends), None]

    # Only a full turn sees all lines that the detector's longer side reaches.
    side = (max if closes(distinct(unroll(angles, TURN)).angles, TURN) else min)(np.abs(ends[0]))
    pixels = max(round(2 * side * natural / math.hypot(1, side / distance) / pixel), 1)
    low = [-pixels * pixel / 2] * 2
    high = [pixels * pixel / 2] * 2
    sizes = [pixels] * 2
    if rows:
        slices = rows[0]
        bottom, top = ends[1] * natural
        rolled = abs(scanner.roll) * max(count, slices) / 2 >= ROLLED
        if rolled or (geometry and scanner.roll):
            cos, sin = math.cos(scanner.roll), math.sin(scanner.roll)
            geometry["det_axes_init"] = [(cos, 0, sin), (-sin, 0, cos)]
        if geometry:  # it is no stack, whose slices are its rows
            slices = max(int(slices * natural / pixel + 1e-9), 1)
            bottom, top = (bottom + top) / 2 + np.array([-0.5, 0.5]) * slices * pixel
        low = [*low, bottom]
        high = [*high, top]
        sizes = [*sizes, slices]
    space = odl.uniform_discr(low, high, sizes, dtype=dtype)
    return space, odl.uniform_partition(*(ends.T * width), shape[1:]), geometry
