"""The Gaussian prior of a detector's offsets, from the sinogram alone. The method is our own.

Its spectrum is that of the stripes, as `stripe_spectrum` measures it. Two kinds of sharp features
in the mean view stand out from those, and their mirror image about the rotation axis tells them
apart. The edge of a round object on the axis appears on both sides, and the pixels next to it get
no offsets, lest those take up a part of it. An outlying stripe appears on one side only, and its
pixel gets a variance of its own.
"""

import numpy as np
from numpy.typing import NDArray

from ..._solvers.binning import interpolated
from ..._solvers.data_terms.offsets import Covariance
from ..._solvers.noise import NORMAL_MAD, estimate_noise
from ..stripes import ODD_ALLOWANCE, Mirror, Spectrum

# All of these were tuned on the seeds below 40 of ``examples/benchmarks/rings.py``.
#: Offsets with fewer half waves across the detector than this are left to the object.
LOWEST_FREQUENCY = 9
#: Fourth differences respond most at this fraction of the highest frequency.
PEAK_RESPONSE = 0.8
#: If the level still grows by this factor at the widest stripes that can be measured, it is taken
#: to grow by the second factor for one more octave.
STILL_GROWING = 1.7
FURTHER_GROWTH = 2.5
#: A feature of the mean view is sharp if it differs from its blur over this many bins by this many
#: times as much as is usual. Pixels within this many bins of an edge get no offset.
EDGE_BLUR = 2.0
EDGE_HEIGHT = 5.0
EDGE_CLEARANCE = 1
#: Outlying stripes are found with a median filter, and may be up to half as wide as its window.
OUTLIER_WINDOW = 7
#: In every sector, an outlier exceeds this many standard deviations of the other stripes and of the
#: noise. It is also this many times as sharp as its mirror image.
OUTLIER_HEIGHT = 3.0
ONE_SIDED = 2.5
#: Without a mirror image, it is this many times as sharp as what a median filter leaves of it. The
#: cusp of a thin shell is not.
ISOLATED = 6.0
#: Its level counts this many times, since a lone offset has little in common with the object.
OUTLIER_FACTOR = 3.0


def prior_of(sectors: NDArray, spectrum: Spectrum, mirror: Mirror) -> Covariance:
    """Return the offsets' covariance, with standard deviations in the place of variances.

    `sectors` are mean views, with NaN for the pixels that have no weight.
    """
    from scipy import ndimage  # not needed at start-up

    is_dead = np.isnan(sectors).all(axis=0)
    sectors = np.nan_to_num(interpolated(sectors, axis=1))
    mean_view = sectors.mean(axis=0)
    detail = _detail(mean_view)
    opposite = mirror(_widened(detail, 1))  # the centre of rotation may be a bin off
    # Where the detector has no other side, an edge is what survives a median filter.
    without_spikes = _widened(_detail(ndimage.median_filter(mean_view, 3, axes=0)), 1)
    is_unpaired = np.isnan(opposite)
    opposite = np.where(is_unpaired, without_spikes, opposite)
    # Among many edges, only the odd part tells how much detail the stripes alone would give.
    odd, _, whole = mirror.odd_roughness(mean_view, 1)
    share = min(ODD_ALLOWANCE * odd / whole, 1) if 0 < whole < np.inf else 1
    is_edge = np.minimum(detail, opposite) > EDGE_HEIGHT * share * np.median(detail) / NORMAL_MAD

    spikes = _spikes(sectors)
    heights = np.maximum(spikes.min(axis=0), -spikes.max(axis=0))  # that all sectors reach
    noise = estimate_noise(sectors, {0: 1, 1: 4})
    is_outlier = heights > OUTLIER_HEIGHT * max(spectrum.level, noise, spectrum.negligible)
    is_outlier &= detail > np.where(is_unpaired, ISOLATED, ONE_SIDED) * opposite
    # On a slope, the median filter may show only a part of a stripe.
    outliers = _widened(np.where(is_outlier, heights, 0), 1)
    return Covariance(
        spectrum=_at_all_frequencies(spectrum, len(mean_view)),
        mask=~(is_dead | _widened(is_edge, EDGE_CLEARANCE)),
        diagonal=np.where(is_dead, 0.0, OUTLIER_FACTOR * outliers),
    )


def _spikes(sectors: NDArray) -> NDArray:
    """Return what a median filter removes. A slope at an end of the detector is continued."""
    from scipy import ndimage  # not needed at start-up

    reach = OUTLIER_WINDOW // 2
    widths = [(0, 0), (reach, reach)] + [(0, 0)] * (sectors.ndim - 2)
    padded = np.pad(sectors, widths, mode="reflect")
    for end in padded, padded[:, ::-1]:
        slope = np.median(np.diff(end[:, reach : reach + OUTLIER_WINDOW], axis=1), axis=1)
        for distance in range(1, reach + 1):
            end[:, reach - distance] -= 2 * distance * slope
    return sectors - ndimage.median_filter(padded, OUTLIER_WINDOW, axes=1)[:, reach:-reach]


def _detail(view: NDArray) -> NDArray:
    from scipy import ndimage  # not needed at start-up

    return np.abs(view - ndimage.gaussian_filter1d(view, EDGE_BLUR, axis=0, mode="nearest"))


def _widened(view: NDArray, bins: int) -> NDArray:
    from scipy import ndimage  # not needed at start-up

    return ndimage.maximum_filter1d(view, 2 * bins + 1, axis=0)


def _at_all_frequencies(spectrum: Spectrum, bins: int) -> NDArray:
    """Interpolate the stripes' levels. Narrow stripes have as much power at low frequencies."""
    widths = spectrum.widths
    densities = np.maximum.accumulate(spectrum.densities)
    if len(widths) > 1 and densities[-1] > STILL_GROWING * densities[-2]:
        widths = np.r_[widths, 2 * widths[-1]]
        densities = np.r_[densities, FURTHER_GROWTH * densities[-1]]
    frequencies = np.arange(bins)
    levels = np.interp(frequencies, PEAK_RESPONSE * bins / widths[::-1], densities[::-1])
    return levels * (1 - np.exp(-((frequencies / LOWEST_FREQUENCY) ** 2)))
