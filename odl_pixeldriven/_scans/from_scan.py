"""The work behind ``PixelDrivenRayTransform.from_scan``."""

from typing import Any

import numpy as np

from .._messages import ScanWarning, warn
from .._operators.constructors import PixelDrivenRayTransform
from .._operators.lookup import engine_of
from .._projection.geometry.angles import read_angles
from .check.check import findings_for
from .check.conventions import misread_sinogram
from .layout import Scanner, calibrated, layout_for
from .rotation_axis.find import read_sinogram


def transform_for_scan(
    sinogram: Any,
    angles: Any,
    given: Scanner,
    *,
    degrees: bool,
    pixel_size: float | None,
    dtype: Any,
    check: bool,
    options: dict[str, Any],
) -> PixelDrivenRayTransform:
    """Find what is not `given` of the scanner, build the operator, and check the scan."""
    radians = read_angles(angles, degrees)
    data = read_sinogram(sinogram, len(radians))
    try:
        scanner, warnings = calibrated(given, data, radians)
    except ValueError as error:
        causes = misread_sinogram(data, radians).values() if check else ()
        raise ValueError(" ".join([*causes, str(error)])) from None
    space, detector, geometry = layout_for(scanner, data.shape, radians, pixel_size, dtype)
    model = (
        {} if options.get("pixel") or options.get("impl") else {"pixel": "area", "profile": "box"}
    )
    # In degrees, the angles do not get a second warning that they look like degrees.
    in_degrees = np.rad2deg(-radians if scanner.reversed else radians)
    transform = PixelDrivenRayTransform.from_angles(
        space, in_degrees, detector, degrees=True, **(geometry | model | options)
    )
    if check and (findings := findings_for(engine_of(transform), data)):
        warnings = [*findings.values(), *warnings, "`check_scan` gives the full report."]
    if warnings:
        warn(" ".join(warnings), ScanWarning)
    return transform
