"""The automatic regularisation weight, from the noise and the detail that the data show.

The rule is our own. The weight is the root of the sum of the squares of four terms. Two are fitted
products of powers of the scan's `Features`: one against the noise that a backprojection leaves in
each pixel, and one against the streaks of too few views. The other two matter only for data with
hardly any noise: one against the error of representing sharp edges by pixels, and one that lets the
solver converge on a truncated scan.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._projection.geometry.grid import Grid
from ..binning import binned
from ..measurement import Measurement
from ..noise import estimate_noise

#: The sample: runs of neighbouring views, the views in each, and the most rows.
RUNS = 20
RUN_LENGTH = 9
MOST_ROWS = 24
#: Noise that neighbouring bins share is measured after a Gaussian blur along the bins. The blur is
#: this many times the object's largest movement from view to view, so that the object then cancels
#: in differences between views. It has at least the narrowest width, in bins, and fails beyond the
#: widest, a fraction of the detector.
BLUR_PER_MOVEMENT = 1.6
NARROWEST_BLUR = 2.0
WIDEST_BLUR = 1 / 12
#: Correlated noise seldom exceeds this many times what differences between bins show of it.
LARGEST_CORRELATION = 16
#: The object's detail is measured on detectors of about this many bins, whatever the scan's own.
FINE_DETAIL_BINS = 64
COARSE_DETAIL_BINS = 20
#: The smallest relative levels that count, so that their logarithms are finite.
SMALLEST_NOISE = 1e-5
SMALLEST_DETAIL = 1e-3


class Features(NamedTuple):
    """What the weight depends on. Levels are fractions of the data's root mean square."""

    pixel_noise: float  #: the data's noise, times ``pixels / √views``
    correlation: float  #: the noise at low frequencies, over that at high ones
    fine_detail: float  #: the mean second difference of the binned projections
    coarse_detail: float
    sparsity: float  #: the root mean square of those second differences over their mean
    pixels: float  #: across the image, in hundreds
    views_per_pixel: float
    is_volume: float  #: its logarithm is 0 for an image, and nearly 1 for many slices
    truncation: float  #: the line integral at the emptier end of the detector


#: The logarithm of each term's factor, and its exponents for the `Features`.
#: ``examples/benchmarks/fit_weights.py`` fits them to simulated scans, and prints this table.
COEFFICIENTS = np.array(
    [
        [-0.91, 1.16, -0.31, -0.28, -0.17, -0.17, 0.63, 0.06, 0.41, 0.0],
        [-0.2, 0.0, 0.0, 0.67, -0.18, -1.64, 0.41, -0.54, 0.0, 0.0],
    ]
)
#: Measured objects have more fine detail than simulated ones, and lose it at the fitted weight. The
#: error is so flat near its minimum that simulated scans hardly notice this factor.
MEASURED_FACTOR = 0.75
#: With less than this times the squared truncation, the solver takes too long to fill the margin.
TRUNCATION_FACTOR = 0.3
#: The fitted scans come from a grid only twice as fine as the image. Exact edges need about this
#: times the cubed sparsity, as the phantoms of ``tests/test_tv.py`` show.
EDGE_FACTOR = 0.008


def fitted_weight(image: Grid, measurement: Measurement) -> float:
    """Return the weight whose image is likely to be nearest to the object."""
    features = features_of(image, measurement)
    fitted = MEASURED_FACTOR * float(weight_for(np.array(features), COEFFICIENTS))
    for_edges = EDGE_FACTOR * features.sparsity**3
    return math.hypot(fitted, for_edges, TRUNCATION_FACTOR * features.truncation**2)


def weight_for(features: NDArray, coefficients: NDArray) -> NDArray:
    """Evaluate the rule, for features along the last axis."""
    terms = np.exp(coefficients[:, 0] + np.log(features) @ coefficients[:, 1:].T)
    return np.linalg.norm(terms, axis=-1)


def features_of(image: Grid, measurement: Measurement) -> Features:
    """Measure a sample of the data. Rays without weight are left out."""
    views = measurement.distinct_views
    bins = measurement.data.shape[1]
    pixels = float(np.median(image.shape))
    spread = measurement.spread_views()
    runs = _sample_runs(measurement, spread)

    white_noise = max(estimate_noise(runs, {1: min(1, runs.shape[1] - 1), 2: 4}), SMALLEST_NOISE)
    noise = max(white_noise, _low_frequency_noise(runs, measurement.rays.heading[spread]))
    fine_detail, sparsity = _detail(runs, max(round(bins / FINE_DETAIL_BINS), 2), noise)
    coarse_detail, _ = _detail(runs, max(round(bins / COARSE_DETAIL_BINS), 2), noise)
    ends = np.nan_to_num(np.moveaxis(runs[:, :, [0, -1]], 2, 0)).reshape(2, -1).mean(axis=1)
    return Features(
        pixel_noise=noise * pixels / math.sqrt(views),
        correlation=min(noise / white_noise, LARGEST_CORRELATION),
        fine_detail=fine_detail,
        coarse_detail=coarse_detail,
        sparsity=sparsity,
        pixels=pixels / 100,
        views_per_pixel=views / pixels,
        is_volume=math.exp(1 - 1 / math.prod(image.shape[2:])),
        truncation=max(float(np.abs(ends).min()), SMALLEST_DETAIL),
    )


def relative_noise(measurement: Measurement) -> float:
    """Return the level of the noise, as a fraction of the data's root mean square."""
    runs = _sample_runs(measurement, measurement.spread_views())
    return estimate_noise(runs, {1: min(1, runs.shape[1] - 1), 2: 4})


def _sample_runs(measurement: Measurement, views: NDArray) -> NDArray:
    """Return runs of some ordered views as (run, view, bin, ...), with a root mean square of 1.

    Rays without weight are NaN.
    """
    length = min(RUN_LENGTH, len(views))
    count = min(RUNS, len(views) // length)
    starts = np.linspace(0, len(views) - length, count).astype(int)
    chosen = views[starts[:, None] + np.arange(length)].ravel()
    rows = [slice(None, None, -(-height // MOST_ROWS)) for height in measurement.data.shape[2:]]
    sample = measurement.with_repeats_of(chosen, slice(None), *rows).merged()
    values = sample.values(fill=np.nan).astype(float)
    finite = values[np.isfinite(values)]
    if finite.any():
        largest = np.abs(finite).max()
        values /= largest * np.sqrt(np.mean((finite / largest) ** 2))
    return values.reshape(count, length, *values.shape[1:])


def _with_merged_bins(runs: NDArray, factor: int) -> NDArray:
    return binned(runs, [1, min(factor, runs.shape[2])])


def _low_frequency_noise(runs: NDArray, headings: NDArray) -> float:
    """Return the level of white noise that equals the data's at low frequencies, or 0 if unknown.

    Bins may share their noise, as behind a scintillator, but views do not.
    """
    from scipy.ndimage import gaussian_filter1d  # not needed at start-up

    bins = runs.shape[2]
    if runs.shape[1] < RUN_LENGTH:
        return 0.0
    angle_step = np.median(np.linalg.norm(np.diff(headings, axis=0), axis=1))
    blur = max(BLUR_PER_MOVEMENT * angle_step * bins / 2, NARROWEST_BLUR)
    if blur > WIDEST_BLUR * bins:
        return 0.0
    # The derivative along the bins ignores a flickering beam.
    blurred = gaussian_filter1d(runs, blur, axis=2, order=1)
    gain = 1 / math.sqrt(4 * math.sqrt(math.pi) * blur**3)
    return estimate_noise(blurred, {1: RUN_LENGTH - 1}) / gain


def _detail(runs: NDArray, factor: int, noise: float) -> tuple[float, float]:
    """Return the mean second difference of merged bins beyond the noise, and its sparsity."""
    differences = np.diff(_with_merged_bins(runs, factor), 2, axis=2)
    differences = np.abs(differences[np.isfinite(differences)], dtype=float)
    if not differences.any():
        return SMALLEST_DETAIL, 1.0
    mean = differences.mean()
    from_noise = noise * math.sqrt(6 / factor * 2 / math.pi)
    # Detail that is buried in the noise cannot be measured, but is seldom much smaller than that.
    detail = math.sqrt(max(mean**2 - from_noise**2, mean**2 / 9, SMALLEST_DETAIL**2))
    return detail, float(np.sqrt(np.mean(differences**2)) / mean)
