"""The work behind ``PixelDrivenRayTransform.from_scan``."""

from typing import Any

import numpy as np

from .._messages import ScanWarning, warn
from .._operators.constructors import PixelDrivenRayTransform
from .._operators.lookup import engine_of
from .._projection.geometry.angles import read_angles
from .._solvers.margin import margins_for
from .._solvers.reading import measurement_of
from .check.check_scan import findings_for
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
    measurement = read_sinogram(sinogram, radians)
    try:
        scanner, warnings = calibrated(given, measurement, radians)
    except ValueError as error:
        causes = misread_sinogram(measurement, radians).values() if check else ()
        raise ValueError(" ".join([*causes, str(error)])) from None
    space, detector, geometry, is_cropped = layout_for(
        scanner, measurement.data.shape, radians[measurement.order], pixel_size, dtype
    )
    model = (
        {} if options.get("pixel") or options.get("impl") else {"pixel": "area", "profile": "box"}
    )
    # In degrees, the angles do not get a second warning that they look like degrees.
    in_degrees = np.rad2deg(-radians if scanner.reversed else radians)
    transform = PixelDrivenRayTransform.from_angles(
        space, in_degrees, detector, degrees=True, **(geometry | model | options)
    )
    if check:
        engine = engine_of(transform)
        weights = None if measurement.has_all_rays else measurement.weights()
        measurement = measurement_of(engine, measurement.data, weights)
        if is_cropped and margins_for(engine.image, measurement)[:2].any():
            warnings.append(
                "The detector is offset, but the angles cover too little of a turn to use its "
                "longer side, so the image holds only the middle of the object; pass "
                '`margin="auto"` to `reconstruct_tv`, or choose the image with `from_angles`.'
            )
        if findings := findings_for(engine, measurement):
            warnings = [*findings.values(), *warnings, "`check_scan` gives the full report."]
    if warnings:
        warn(" ".join(warnings), ScanWarning)
    return transform
