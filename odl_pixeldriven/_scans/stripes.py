"""The level of a detector's stripes: offsets that each pixel adds to all of its views.

The views are cut into sectors of the angle. Stripes are the same in the mean views of all sectors,
whereas the noise and the tracks of the object differ. So with fourth differences along the bins,

    σ_stripes² = σ²(mean of all sectors) - σ²(deviations from that mean) / (sectors - 1).

Both levels are medians, so the few sharp edges of a round object on the axis do not count. Binning
gives the same for wider stripes.

An object with many concentric layers is just as rough, and the same in all sectors. But it is even
about the rotation axis, whereas stripes are as strong in their odd part as in their even one. So
only the odd part is evidence of stripes. The estimator is our own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.orbit import centre_of_rotation
from .._projection.geometry.rays import Rays
from .._solvers.binning import binned, interpolated
from .._solvers.measurement import Measurement
from .._solvers.noise import NORMAL_MAD, estimate_noise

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
#: Stripes give an odd share of 1. Sampling the sharp edges of an even object leaves less than this.
SMALLEST_ODD_SHARE = 0.4
#: Sampling also turns up to this much of its detail at two bins into odd detail at one bin.
ALIASING = 0.2
#: The odd part must also exceed what chance gives by this factor, about any centre nearby.
ODD_SIGNIFICANCE = 1.25
#: Stripes may be this many times as strong as their odd part, whose median is uncertain.
ODD_ALLOWANCE = 1.4
#: An object counts as even about any centre that is this many bins from the axis.
CENTRE_ERRORS = np.arange(-12, 13) / 8
#: The fewest merged bins that must have a mirror image, for their odd part to tell anything.
FEWEST_MIRRORED = 8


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


class Mirror:
    """The reflection of each row of the detector about the projection of the rotation axis."""

    def __init__(self, rays: Rays) -> None:
        bins = np.indices(rays.bins.shape)
        self._coordinates = bins.astype(float)
        self._coordinates[0] = 2 * centre_of_rotation(rays) - bins[0]

    def __call__(self, view: NDArray) -> NDArray:
        """Return the mirror image of a view, with NaN where it misses the detector."""
        from scipy import ndimage  # not needed at start-up

        return ndimage.map_coordinates(view, self._coordinates, order=1, cval=np.nan)

    def odd_roughness(self, view: NDArray, width: int) -> tuple[float, float, float]:
        """Measure the detail of a view that is `width` bins wide, where it has a mirror image.

        Return the level of white stripes that would give its odd part, the same for the best of
        the centres nearby, and that which would give all of it. Without an axis, all are infinite.
        """
        from scipy import ndimage  # not needed at start-up

        positions = self._coordinates[0].reshape(len(view), -1).T
        if np.isnan(positions).all():
            return math.inf, math.inf, math.inf
        # Fourth differences of merged bins, blurred so that they can be interpolated.
        kernel = np.repeat([1, -4, 6, -4, 1], width)
        kernel = np.convolve(kernel, [1, 2, 1] if width % 2 else [1, 1])
        kernel = kernel / np.linalg.norm(kernel) / math.sqrt(width) / NORMAL_MAD
        rows = slice(None, None, -(-len(positions) // MOST_ROWS))
        details = ndimage.correlate1d(view.reshape(len(view), -1).T[rows], kernel, mode="nearest")
        candidates = positions[rows, None] + 2 * CENTRE_ERRORS[:, None]
        mirrored = np.array(
            [
                ndimage.map_coordinates(detail, mirror[None], cval=np.nan)
                for detail, mirror in zip(details, candidates, strict=True)
            ]
        )
        is_paired = np.isfinite(mirrored).all(axis=1)
        if is_paired.sum() < FEWEST_MIRRORED * width * len(details):
            return 0.0, 0.0, 0.0
        differences = np.moveaxis(details[:, None] - mirrored, 1, 0)[:, is_paired]
        odd = np.median(np.abs(differences), axis=1) / math.sqrt(2)
        return odd[len(odd) // 2], odd.min(), np.median(np.abs(details[is_paired]))


def levels_of(measurement: Measurement) -> Levels:
    """Return the levels in some views and rows of a scan. NaN and infinity are ignored."""
    steps = (-(-height // MOST_ROWS) for height in measurement.data.shape[2:])
    rows = (slice(step // 2, None, step) for step in steps)
    sample = measurement.sample(MOST_VIEWS, slice(None), *rows)
    sinogram = sample.values(fill=np.nan).astype(float)
    sinogram[np.isinf(sinogram)] = np.nan
    noise = estimate_noise(sinogram, {0: 1, 1: 4})
    if len(sinogram) < SECTORS:
        return Levels(noise, 0.0)
    return Levels(noise, stripe_spectrum(sector_means(sinogram), Mirror(sample.rays)).level)


def sector_means(sinogram: NDArray) -> NDArray:
    """Return the mean view of each sector, without the rays that are NaN."""
    parts = np.array_split(sinogram, SECTORS)
    with np.errstate(invalid="ignore"):
        return np.array([np.nansum(x, axis=0) / np.isfinite(x).sum(axis=0) for x in parts])


def stripe_spectrum(sectors: NDArray, mirror: Mirror) -> Spectrum:
    """Measure the stripes in the `sector_means`."""
    octaves = int(math.log2(max(sectors.shape[1] / FEWEST_BINS, 1)))
    widths = 2 ** np.arange(octaves + 1)
    densities = np.zeros(len(widths))
    negligible = NEGLIGIBLE * math.sqrt(np.mean(np.nan_to_num(sectors) ** 2))
    mean_view = np.nan_to_num(interpolated(sectors, axis=1)).mean(axis=0)
    for n, width in enumerate(widths):
        merged = binned(sectors, np.array([width]))
        mean = merged.mean(axis=0, keepdims=True)
        roughness = estimate_noise(mean, {1: 4}, skip_zeros=False)
        by_chance = estimate_noise(merged - mean, {1: 4}, skip_zeros=False) / math.sqrt(SECTORS - 1)
        odd, least_odd, whole = mirror.odd_roughness(mean_view, int(width))
        if least_odd < max(SMALLEST_ODD_SHARE * whole, ODD_SIGNIFICANCE * by_chance):
            continue
        if width == 1 and least_odd < ALIASING * mirror.odd_roughness(mean_view, 2)[2]:
            continue
        roughness = min(roughness, ODD_ALLOWANCE * odd)
        if roughness > max(SIGNIFICANCE * by_chance, negligible):
            densities[n] = math.sqrt((roughness**2 - by_chance**2) * width)
    return Spectrum(widths, densities, negligible)
