"""The level of a detector's stripes: offsets that each pixel adds to all of its views.

Stripes survive in the mean view, whereas noise shrinks by the root of the number of views, and the
object is blurred by its rotation. So fourth differences of the mean view along the bins give

    σ_stripes² = σ_mean² - σ_noise² / views.

Both levels are medians, so the few sharp edges of a round object on the axis do not count.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .noise import estimate_noise

#: The most views and rows that are read.
MOST_VIEWS = 360
MOST_ROWS = 8
#: The mean view must be this many times as rough as noise would make it. Chance gives about 1.3.
SIGNIFICANCE = 1.5


class Levels(NamedTuple):
    """Standard deviations, in the data's unit."""

    noise: float
    stripes: float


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
    counts = np.isfinite(sinogram).sum(axis=0)
    with np.errstate(invalid="ignore"):
        mean_view = np.nansum(sinogram, axis=0, dtype=float) / counts
    roughness = estimate_noise(mean_view, {0: 4}, skip_zeros=False)
    from_noise = noise / math.sqrt(len(sinogram))
    if roughness <= SIGNIFICANCE * from_noise:
        return Levels(noise, 0.0)
    return Levels(noise, math.sqrt(roughness**2 - from_noise**2))
