"""The image and the projector that suit a binned `Measurement`."""

from dataclasses import replace

import numpy as np

from .._operators.engine import Engine
from .._operators.models import bin_widths
from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays
from .._projection.projectors import Options

#: An image that is much wider than the detector gets at most this many pixels across, per bin.
MOST_PIXELS_PER_BIN = 2.5


def coarse_options(engine: Engine) -> Options:
    """Return the area model in float32, which is accurate for pixels of the bins' size."""
    return replace(engine.options, dtype="float32", degree=0, area=True, period=None)


def coarse_image(engine: Engine, rays: Rays) -> Grid:
    """Return the image with pixels of the size of the coarse bins. A stack stays one."""
    image = engine.image
    pixels = np.ceil(image.size / bin_widths(image, rays)[0])
    grid = image.regridded(
        np.clip(pixels, 1, MOST_PIXELS_PER_BIN * max(rays.bins.shape)).astype(int)
    )
    if not engine.table.slices:
        return grid
    rows = engine.rays.bins
    slices_per_row = image.step[2] / rows.step[1]
    first = image.first[2] + (rays.bins.first[1] - rows.first[1]) * slices_per_row
    step = rays.bins.step[1] * slices_per_row
    shape = *grid.shape[:2], rays.bins.shape[1]
    return Grid(np.r_[grid.first[:2], first], np.r_[grid.step[:2], step], shape)
