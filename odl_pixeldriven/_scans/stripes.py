"""The level of a detector's stripes: offsets that each pixel adds to all of its views.

The views are cut into sectors of the angle. Stripes are the same in the mean views of all sectors,
whereas the noise and the tracks of the object differ. So with fourth differences along the bins,

    σ_stripes² = σ²(mean of all sectors) - σ²(deviations from that mean) / (sectors - 1).

Both levels are medians, so the few sharp edges of a round object on the axis do not count. Binning
gives the same for wider stripes. The estimator is our own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._solvers.binning import binned
from .._solvers.noise import estimate_noise

#: The most views and rows that are read.
MOST_VIEWS = 360
MOST_ROWS = 8
#: Enough sectors for a stable level, each wide enough to blur the object's tracks.
SECTORS = 6
#: The mean view must be this many times as rough as the deviations explain. Chance gives up to 1.4.
SIGNIFICANCE = 1.6
#: The fewest merged bins whose median still ignores the edges of a tube.
FEWEST_BINS = 60
#: Stripes below this fraction of the data's root mean square draw no visible rings.
NEGLIGIBLE = 3e-4


class Levels(NamedTuple):
    """Standard deviations, in the data's unit."""

    noise: float
    stripes: float


class Spectrum(NamedTuple):
    """The strength of stripes of several widths, in the data's unit."""

    widths: NDArray  #: in bins
    densities: NDArray  #: for each width, the level of white stripes that would look alike
    negligible: float  #: the level below which stripes do not count

    @property
    def level(self) -> float:
        """The stripes' standard deviation."""
        return float(np.max(self.densities / np.sqrt(self.widths)))


def sample_of(data: Any, weights: Any) -> NDArray:
    """Return some views and rows of the data, which may be lazy, with NaN for no weight."""
    index = [slice(None, None, -(-data.shape[0] // MOST_VIEWS)), slice(None)]
    if data.ndim == 3:
        step = -(-data.shape[2] // MOST_ROWS)
        index.append(slice(step // 2, None, step))
    sample = np.array(data[tuple(index)], "float32")
    valid = np.isfinite(sample)
    if weights is not None:
        valid &= np.asarray(np.broadcast_to(weights, data.shape)[tuple(index)]) > 0
    return np.where(valid, sample, np.nan)


def levels_of(sinogram: NDArray) -> Levels:
    """Return the levels of a sinogram in which NaN marks the rays without weight."""
    noise = estimate_noise(sinogram, {0: 1, 1: 4})
    if len(sinogram) < SECTORS:
        return Levels(noise, 0.0)
    return Levels(noise, stripe_spectrum(sector_means(sinogram)).level)


def sector_means(sinogram: NDArray) -> NDArray:
    """Return the mean view of each sector, without the rays that are NaN."""
    parts = np.array_split(sinogram, SECTORS)
    with np.errstate(invalid="ignore"):
        return np.array([np.nansum(x, axis=0) / np.isfinite(x).sum(axis=0) for x in parts])


def stripe_spectrum(sectors: NDArray) -> Spectrum:
    """Measure the stripes in the `sector_means`."""
    octaves = int(math.log2(max(sectors.shape[1] / FEWEST_BINS, 1)))
    widths = 2 ** np.arange(octaves + 1)
    densities = np.zeros(len(widths))
    negligible = NEGLIGIBLE * math.sqrt(np.mean(np.nan_to_num(sectors) ** 2))
    for n, width in enumerate(widths):
        merged = binned(sectors, np.array([width]))
        mean = merged.mean(axis=0, keepdims=True)
        roughness = estimate_noise(mean, {1: 4}, skip_zeros=False)
        by_chance = estimate_noise(merged - mean, {1: 4}, skip_zeros=False) / math.sqrt(SECTORS - 1)
        if roughness > max(SIGNIFICANCE * by_chance, negligible):
            densities[n] = math.sqrt((roughness**2 - by_chance**2) * width)
    return Spectrum(widths, densities, negligible)
