"""From the rays of a transform to a `Scan` that can be inverted, with its errors and warnings."""

from dataclasses import replace
from typing import Any

from ..._messages import is_quiet
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import fit_orbit
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.table import is_stack
from ..models import in_plane, pixel_ratios
from .diagnosis import refuse_without_formula, warn_if_inaccurate
from .scan import Scan, scan_of
from .slices import determined_slices, rows_for_end_slices
from .virtual_detector import virtual_detector_for

#: From this many bins per pixel on, sampling at the pixels' centres adds much noise by aliasing.
COARSE_PIXEL = 1.5


def prepare_scan(image: Grid, rays: Rays, padding: Any, area: bool) -> tuple[Scan, slice]:
    """Return the scan, and the slices of the volume that it determines."""
    orbit = fit_orbit(rays)
    scan = scan_of(image, orbit, virtual_detector_for(image, rays, orbit), padding)
    refuse_without_formula(scan)
    has_coarse_pixels = bool(pixel_ratios(*in_plane(image, rays)).max() > COARSE_PIXEL)
    scan = replace(scan, area=area and has_coarse_pixels)
    slices = slice(None)
    heights = 0.0, 0.0
    if orbit.axis.size:
        slices, heights = determined_slices(image, scan)
        if not (orbit.feed or is_stack(image, scan.detector.rays)):
            extra_rows = rows_for_end_slices(scan, heights) if slices == slice(None) else (1, 1)
            scan = replace(scan, extra_rows=extra_rows)
    if slices != slice(0, 0) and not is_quiet():
        warn_if_inaccurate(image, scan, heights)
    return scan, slices
