"""Corrections to the poses of a scan's detector."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays


@dataclass(frozen=True)
class Corrections:
    """A shift for each view, and one roll for all."""

    shifts: NDArray  #: (views, detector axes), in bins along the uncorrected axes
    roll: float = 0.0  #: of the panel about its middle

    def applied_to(self, rays: Rays) -> Rays:
        """Return the corrected rays."""
        middle = rays.middle + ((self.shifts * rays.bins.step)[..., None] * rays.axes).sum(axis=1)
        axes = rays.axes
        if self.roll:
            normal = -rays.normal[:, None]
            axes = np.cos(self.roll) * axes + np.sin(self.roll) * np.cross(normal, axes)
        direction = rays.heading if rays.source is None else None
        origin = middle - rays.bins.middle @ axes
        return replace(rays, origin=origin, axes=axes, direction=direction)

    def without_translation(self, image: Grid, rays: Rays, placed: NDArray) -> "Corrections":
        """Remove the shifts that merely translate the object, and those of views not `placed`."""
        jacobian = np.nan_to_num(rays.jacobian(image.middle, np.diag(image.step)))
        jacobian = np.where(placed[:, None, None], jacobian.mT, 0)
        shifts = np.where(placed[:, None], self.shifts, 0)
        matrix = jacobian.reshape(shifts.size, -1)
        translation = np.linalg.lstsq(matrix, shifts.ravel(), rcond=1e-6)[0]
        return Corrections(shifts - jacobian @ translation, self.roll)


def rms(shifts: NDArray) -> float:
    """Return the root mean square of some shifts."""
    return float(np.sqrt(np.mean(shifts**2)))
