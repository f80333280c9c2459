"""`correct_beam_hardening`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.windows import cut
from ..._projection.progress import Progress, ticks
from ..._projection.projectors import Options, make_projector
from ..._projection.projectors.arrays import ALL
from ..._projection.threads import by_rows
from ..._solvers.measurement import Measurement
from ..._solvers.reading import like_given, read_measurement
from ..._solvers.tv.coarse import resampled
from ..coarse_grid import coarse_image, coarse_options
from . import model
from .fitting import Correction, fit_correction
from .model import Dense
from .small_scan import SmallScan

#: The most bins across the sample of a slice or a stack, and of any other volume, and its most
#: views per bin. These resolve the streaks between small parts, and take a fraction of a TV's time.
PLANAR_BINS = 160
VOLUME_BINS = 72
VIEWS_PER_BIN = 1.5
#: The slices of a stack in the sample.
STACK_SLICES = 3
#: The dense parts are found in a binned image, of at most this many pixels and this fraction of the
#: number of rays. Finer ones take more memory, and leave the same unevenness.
LARGEST_IMAGE = 2**22
IMAGE_FRACTION = 1 / 8
#: With fewer views or bins, an image has no flat regions.
SMALLEST_SCAN = 16
#: This quantile of the data is the unit of the model, so that a few outliers do not decide it.
LARGE_VALUE = 0.999
#: The data are corrected in this many batches, so that their temporary arrays are small.
BATCHES = 16
#: The views of a Dask array from which the factor that keeps the mean is taken.
MEAN_VIEWS = 32


def correct_beam_hardening(
    A: Any, data: Any, *, ray_weights: ArrayLike | None = None, progress: Progress = None
) -> Any:
    """Correct the cupping and the streaks of a polychromatic beam, from the scan alone.

    It finds the rising, convex correction of the line integrals that makes the image flattest
    within its regions. That covers one material, and a second, denser one such as bone or metal.
    The data keep their mean. Where a correction would gain little, they come back unchanged.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A scan on real spaces: a slice, a stack, a cone or a helix.
    data : array_like or element of ``A.range`` or dask.array.Array
        The line integrals, with 0 in the air. They are not changed.
    ray_weights : array_like, optional
        As for `reconstruct_tv`.
    progress : bool or callable, optional
        True shows a progress bar, and a function is called with the finished fraction.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        The corrected data. For a Dask array, the correction is fitted at once, and applied lazily.

    See Also
    --------
    check_scan : Reports beam hardening.
    remove_rings : Call that first.

    Notes
    -----
    A round object whose density really rises outward looks just like cupping, and is flattened too.
    Truncated projections hide the cupping, so only their streaks can be corrected.

    References
    ----------
    - M. Kachelrieß, K. Sourbelle and W. A. Kalender, "Empirical cupping correction: a first-order
      raw data precorrection for cone-beam computed tomography", Med. Phys. 33(5), 2006.
    - Y. Kyriakou, E. Meyer, D. Prell and M. Kachelrieß, "Empirical beam hardening correction (EBHC)
      for CT", Med. Phys. 37(10), 2010.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(96, constant=8), pixel="auto")
    >>> lengths = pd.exact.sinogram(pd.exact.disc(0.8), A).data
    >>> data = -np.log((np.exp(-lengths) + np.exp(-3 * lengths)) / 2)  # two energies
    >>> corrected = pd.correct_beam_hardening(A, data)
    >>> thick = lengths > 1
    >>> [bool(np.ptp(g[thick] / lengths[thick]) < 0.05) for g in (data, corrected)]  # linear?
    [False, True]
    """
    engine = engine_of(A)
    measurement = read_measurement(engine, data, ray_weights)
    if min(len(measurement.order), measurement.data.shape[1]) < SMALLEST_SCAN:
        raise ValueError(
            f"`data` has the shape {measurement.data.shape}, too small to show beam hardening; it "
            f"needs {SMALLEST_SCAN} views of {SMALLEST_SCAN} bins that have a weight"
        )
    values = measurement.data
    dtype = np.result_type(values.dtype, "float32")
    with ticks(progress, 2) as tick:
        correction, unit = _fit_to_sample(engine, measurement)
        if tick is not None:
            tick(1)
        if not correction.is_worthwhile:
            return like_given(values.astype(dtype), data, engine)
        dense = correction.dense and _DenseParts(engine, measurement, unit, correction.dense)

        def correct(block: NDArray, views: slice) -> NDArray:
            d = dense and dense.projections(views)
            return unit * model.corrected(correction.coefficients, block.astype(dtype) / unit, d)

        corrected = _apply(correct, values, dtype, by_views=dense is not None)
        corrected *= dtype.type(_sum(measurement) / _sum(measurement.with_data(corrected)))
    return like_given(corrected, data, engine)


def _fit_to_sample(engine: Engine, measurement: Measurement) -> tuple[Correction, float]:
    """Return the correction, and the unit of the data in which it holds."""
    sample = _sample_of(engine, measurement)
    unit = float(np.quantile(np.abs(sample.values()), LARGE_VALUE)) or 1.0
    small = _small_scan(engine, sample, unit)
    del sample  # before the fit takes its memory
    return fit_correction(small), unit


def _sample_of(engine: Engine, measurement: Measurement) -> Measurement:
    shape = np.array(measurement.data.shape[1:])
    rows: list[slice] = []
    if len(engine.table.shape) == 2:
        factors = np.array([-(-shape[0] // PLANAR_BINS), 1])[: len(shape)]
        steps = -(-shape[1:] // STACK_SLICES)
        rows = [slice(step // 2, None, step) for step in steps.tolist()]
    else:
        factors = np.minimum(-(-shape[0] // VOLUME_BINS), np.maximum(shape // SMALLEST_SCAN, 1))
    return _reduced(measurement, factors, *rows)


def _reduced(measurement: Measurement, factors: NDArray, *rows: slice) -> Measurement:
    """Read a binned scan, with as many views in each turn as its bins need."""
    headings = measurement.rays.heading[measurement.order]
    turns = np.linalg.norm(np.diff(headings, axis=0), axis=1).sum() / (2 * np.pi)
    most_views = VIEWS_PER_BIN * measurement.data.shape[1] / factors[0] * max(turns, 1)
    scan = measurement.thinned(math.ceil(most_views), ALL, *rows).binned(factors).merged()
    if not np.isfinite(scan.values()).all():  # a Dask array has not been checked yet
        raise ValueError(
            "`data` holds NaN or infinity; mask such rays with `ray_weights=numpy.isfinite(data)`"
        )
    return scan


def _small_scan(engine: Engine, scan: Measurement, unit: float) -> SmallScan:
    scaled = scan.with_data((scan.values() / unit).astype("float32"))
    return SmallScan(scaled, coarse_image(engine, scan.rays), coarse_options(engine))


class _DenseParts:
    """An image of the dense parts of the whole object, as fine as memory and time allow."""

    def __init__(self, engine: Engine, measurement: Measurement, unit: float, dense: Dense) -> None:
        shape = np.array(measurement.data.shape[1:])
        largest = min(LARGEST_IMAGE, IMAGE_FRACTION * measurement.data.size)
        factor = max(
            math.ceil((math.prod(engine.image.shape) / largest) ** (1 / (len(shape) + 1))), 1
        )
        factors = np.minimum(factor, np.maximum(shape // SMALLEST_SCAN, 1))
        small = _small_scan(engine, _reduced(measurement, factors), unit)
        self._image = small.dense_parts_of(small.image_after(dense.curve), dense)
        self._grid: Grid = small.grid
        self._options: Options = small.options
        self._rays = measurement.rays
        self._bins = small.scan.rays.bins

    def projections(self, views: slice) -> NDArray:
        """Return its line integrals in some views of the whole scan."""
        rays = replace(self._rays.take(views), bins=self._bins)
        binned = np.empty((len(rays.origin), *self._bins.shape), "float32")
        make_projector(self._grid, rays, self._options).forward(self._image, binned)
        return resampled(binned, self._bins, self._rays.bins)


def _apply(correct: Any, values: Any, dtype: np.dtype, by_views: bool) -> Any:
    """Apply ``correct(block, views)`` ; with `by_views`, to blocks of whole views only."""
    if hasattr(values, "dask"):

        def correct_block(block: NDArray, block_info: Any = None) -> NDArray:
            return correct(block, slice(*block_info[0]["array-location"][0])).astype(dtype)

        whole_views = {0: "auto"} | dict.fromkeys(range(1, values.ndim), -1)
        blocks = values.rechunk(whole_views) if by_views else values
        return blocks.map_blocks(correct_block, meta=np.empty((0,) * values.ndim, dtype))
    out = np.empty(values.shape, dtype)
    with np.errstate(all="ignore"):
        for views in cut(len(values), -(-len(values) // BATCHES)):
            out[views] = correct(values[views], views)
    return out


def _sum(measurement: Measurement) -> float:
    """Return that of the rays that have a weight; of a Dask array, from a sample of its views."""
    if measurement.is_on_dask:
        measurement = measurement.take(measurement.spread_views(MEAN_VIEWS))
        return float(measurement.values().sum(dtype=float))
    return by_rows(lambda views: measurement.values(views).sum(dtype=float), measurement.data, 1)
