"""A scan as a few 2D sinograms, each the mean of a band of detector rows."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.gaps import TURN, distinct, unroll
from .conjugate_rays import ConjugateRays
from .estimate import without_outliers_and_stripes
from .seam import Seam

#: Bands per panel: enough for a mean with a standard error.
BANDS = 9
#: The most rows in a band. More would blur the object's detail along the axis.
THICKEST_BAND = 8
#: A panel with fewer rows is one band, and is too low to show a roll.
FEWEST_ROWS = 6
#: Parallel beams over less than this angle have too few conjugate rays, and use the seam instead.
HALF_TURN_LIMIT = 0.6 * TURN
#: A band's Gaussian has a standard deviation of its thickness over this, and is cut off at as many
#: standard deviations. Below the narrowest, its noise would depend on where it lies between rows.
GAUSSIAN_EXTENT = 2.5
NARROWEST_GAUSSIAN = 0.7


@dataclass(frozen=True)
class BandedScan:
    """A sinogram of the shape (view, bin, row). Heights are in bins above the middle row."""

    data: NDArray = field(repr=False)
    angles: NDArray
    distance: float  #: as in `ConjugateRays`
    row_height: int = 1  #: in bins

    @property
    def height(self) -> int:
        """The height of the panel."""
        return self.data.shape[2] * self.row_height

    @property
    def has_bands(self) -> bool:
        """Whether there are enough rows for several bands."""
        return self.data.shape[2] >= FEWEST_ROWS

    @property
    def angular_range(self) -> float:
        """The angle from the first view to the last."""
        return float(np.ptp(unroll(self.angles, TURN)))

    @property
    def band_heights(self) -> NDArray:
        """The height of each band's middle."""
        if not self.has_bands:
            return np.zeros(1)
        count = min(BANDS, self.data.shape[2] - 1)
        return (np.arange(count) - (count - 1) / 2) * self.height / (count + 1)

    @property
    def band_width(self) -> float:
        """The standard deviation, in rows, of the Gaussian with which a band averages."""
        thickness = min(max(self.data.shape[2] // BANDS, 1), THICKEST_BAND)
        return max(thickness / GAUSSIAN_EXTENT, NARROWEST_GAUSSIAN)

    def band(self, height: float, bins: NDArray, centre: float, roll: float) -> NDArray:
        """Return the band that crosses a rolled axis at right angles, at `height` and `centre`."""
        if not self.has_bands:
            return self.data[:, bins].mean(axis=2, dtype=float)
        count = self.data.shape[2]
        middles = (height - np.tan(roll) * (bins - centre)) / self.row_height + (count - 1) / 2
        radius = int(GAUSSIAN_EXTENT * self.band_width + 1)
        rows = np.rint(middles).astype(int)[:, None] + np.arange(-radius, radius + 1)
        offsets = rows - middles[:, None]
        weights = np.exp(-0.5 * (offsets / self.band_width) ** 2)
        weights /= weights.sum(axis=1, keepdims=True)
        values = self.data[:, bins[:, None], rows.clip(0, count - 1)]
        # In the other rows the axis lies elsewhere, so they are shifted to match, to first order.
        weighted_shifts = weights * offsets * (np.tan(roll) * self.row_height)
        mean = np.einsum("qpn,pn->qp", values, weights)
        first_moment = np.einsum("qpn,pn->qp", values, weighted_shifts)
        return mean + np.gradient(first_moment, axis=1)

    def estimator(self, band: NDArray) -> ConjugateRays | Seam:
        """Return the estimator of the centre of rotation that suits the angles, for one band."""
        views = distinct(unroll(self.angles, TURN))
        merged = np.zeros((len(views.angles), band.shape[1]))
        np.add.at(merged, views.which, band / np.bincount(views.which)[views.which, None])
        merged = without_outliers_and_stripes(merged)
        if np.isinf(self.distance) and self.angular_range < HALF_TURN_LIMIT:
            return Seam(merged, views.angles)
        return ConjugateRays(merged, views.angles, self.distance)
