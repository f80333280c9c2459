"""Filtered backprojection on NumPy arrays, and its plain transpose."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.table import typical_depth
from ..._projection.projectors import Options, make_projector, period_of
from ..._projection.threads import Tick
from .filtering import Filter, filtering_for
from .scan import Scan


class Inversion:
    """Inverts a scan, for one image grid."""

    def __init__(self, image: Grid, scan: Scan, choice: Filter, options: Options) -> None:
        rays, self._views, gains = scan.backprojected()
        # The band's limit smooths about as much as the hat, and for areas the filter does that.
        degree = 0 if options.period or scan.area else 1
        if rays.source is not None:  # the kernels' depths have a unit of their own
            gains = gains / typical_depth(image, rays) ** scan.depth_power
        inverting = rays.source is not None and (len(image.shape) == 2 or scan.orbit.feed > 0)
        period = period_of(image, rays) if options.period else None
        model = replace(options, degree=degree, area=scan.area, inverting=inverting, period=period)
        self.projector = make_projector(image, rays, model, gains=gains)
        self._filtering = filtering_for(scan, choice, options.dtype, options.threads)

    def apply(self, sinogram: NDArray, out: NDArray, tick: Tick = None) -> None:
        """Write the reconstruction to `out`."""
        count, *bins = self._filtering.shape
        filtered = np.empty((len(self._views), *bins), sinogram.dtype)
        self._filtering.apply(sinogram, filtered[:count])
        filtered[count:] = filtered[self._views[count:]]
        self.projector.back(filtered, (), out, tick)

    def transposed(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        """Write the plain transpose, applied to `image`, to `out`."""
        count, *bins = self._filtering.shape
        projected = np.empty((len(self._views), *bins), image.dtype)
        self.projector.forward(image, projected, tick)
        np.add.at(projected, self._views[count:], projected[count:].copy())
        self._filtering.transposed(projected[:count], out)
