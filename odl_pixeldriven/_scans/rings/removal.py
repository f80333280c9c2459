"""`remove_rings`, and the cutting of a large scan into pieces."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._arguments import positive_float
from ..._messages import ScanWarning, import_extra, warn
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.orbit import is_circular
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.windows import cut, window_of
from ..._projection.progress import Progress, ticks
from ..._projection.projectors.arrays import ALL
from ..._solvers.margin import enlarged, margins_for
from ..._solvers.measurement import Measurement
from ..._solvers.reading import check_finite, like_given, read_measurement
from ..._solvers.tv.problem import Problem
from ..._solvers.tv.settings import options_with
from .offsets import Estimate, estimate_offsets

#: This many views tell the stripes well. A scan with at least twice as many is thinned out.
ENOUGH_VIEWS = 180
#: A volume of more voxels than this is cut into bands of rows, each of about this many.
LARGEST_PIECE = 2**22
#: The fewest rows in a band, so that total variation can still compare neighbouring ones.
FEWEST_ROWS = 8


@dataclass(frozen=True)
class _Band:
    """Some views and rows of a scan, and the part of the image that their rays cross."""

    problem: Problem  #: its weight is still to be chosen
    first_row: int
    strength: float

    def with_arrays(self, data: Any, ray_weights: Any) -> "_Band":
        measurement = replace(self.problem.measurement, data=data, ray_weights=ray_weights)
        return replace(self, problem=replace(self.problem, measurement=measurement))

    def estimate(self) -> Estimate:
        check_finite(self.problem.measurement, "data", self.first_row)
        return estimate_offsets(self.problem, self.strength)

    def delayed_estimate(self) -> Any:
        """Return the same as a task of Dask's, to which the lazy arrays are arguments."""
        delayed = import_extra("dask", "dask").delayed
        measurement = self.problem.measurement
        task = partial(_estimate_with, self.with_arrays(None, None))
        return delayed(task, pure=False)(measurement.data, measurement.ray_weights)


def _estimate_with(band: _Band, data: NDArray, ray_weights: NDArray | None) -> Estimate:
    return band.with_arrays(data, ray_weights).estimate()


def remove_rings(
    A: Any,
    data: Any,
    *,
    strength: float = 1.0,
    ray_weights: ArrayLike | None = None,
    progress: Progress = None,
) -> Any:
    """Remove the stripes from a sinogram, which would become ring artefacts in its image.

    It subtracts one offset per detector pixel, so that any reconstruction method gains. Data
    without measurable stripes come back unchanged.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A scan on real spaces: a slice, a stack, a cone or a helix.
    data : array_like or element of ``A.range`` or dask.array.Array
        The line integrals. They are not changed.
    strength : float, optional
        Larger values remove more, and take more from round objects on the axis; try factors of 3.
    ray_weights : array_like, optional
        As for `reconstruct_tv`.
    progress : bool or callable, optional
        True shows a progress bar, and a function is called with the finished fraction.

    Returns
    -------
    numpy.ndarray or dask.array.Array
        The corrected data. For a Dask array, the offsets are computed at once, band by band, and
        are subtracted lazily.

    Warns
    -----
    ScanWarning
        If a round object on the axis seems to be taken for stripes.

    See Also
    --------
    check_scan : Reports the level of the stripes.
    line_integrals : Repairs dead and hot pixels, which are no mere offsets.

    Notes
    -----
    The offsets are estimated together with a total-variation reconstruction, in which rings cost
    more than the stripes that would explain them. A faint ring-shaped feature that is centred on
    the rotation axis gives the same data as stripes, and no method can tell the two apart.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(128, constant=8), pixel="auto")
    >>> clean = pd.exact.sinogram([pd.exact.Ellipse(1.0, (0.5, 0.3), (0.1, 0.2))], A).data
    >>> stripes = np.random.default_rng(0).normal(0, 0.01, 128)
    >>> corrected = pd.remove_rings(A, clean + stripes)
    >>> bool((corrected - clean).std() < 0.5 * stripes.std())
    True
    """
    engine = engine_of(A)
    strength = positive_float(strength, "strength")
    measurement = read_measurement(engine, data, ray_weights)
    bands = _bands(engine, measurement, strength)
    if measurement.is_on_dask:
        with ticks(progress, 1):
            tasks = [band.delayed_estimate() for band in bands]
            estimates = list(import_extra("dask", "dask").compute(*tasks))
    else:
        estimates = []
        with ticks(progress, measurement.data[0].size) as tick:
            for band in bands:
                estimates.append(band.estimate())
                if tick is not None:
                    tick(estimates[-1].offsets.size)
    if any(estimate.is_doubtful for estimate in estimates):
        warn(
            "Could not tell the stripes from a round object on the rotation axis, so that object "
            "may have lost contrast; compare with the uncorrected data, or lower `strength`",
            ScanWarning,
        )
    frame = np.concatenate([estimate.offsets for estimate in estimates], axis=-1)
    frame = frame.astype(np.result_type(measurement.data.dtype, "float32"))
    return like_given(measurement.data - frame, data, engine)


def _bands(engine: Engine, measurement: Measurement, strength: float) -> Iterator[_Band]:
    """Cut a scan into bands of rows that cover the detector, each with some of the views."""
    image = engine.image
    margins = margins_for(image, measurement)
    options = replace(options_with(engine, margins), dtype="float32")

    def band(grid: Grid, part: Measurement, first_row: int = 0) -> _Band:
        problem = Problem(
            image=grid,
            measurement=part if measurement.is_on_dask else part.loaded(),
            options=options,
            weight=math.nan,
            nonnegative=False,  # the stripes in the air have both signs, and so may the object
            margins=margins,
        )
        return _Band(problem, first_row, strength)

    slices = max(LARGEST_PIECE // math.prod(image.shape[:2]), FEWEST_ROWS)
    if len(image.shape) == 2 or slices >= image.shape[2]:
        yield band(image, _thinned(measurement))
        return
    height = measurement.data.shape[2]
    if engine.table.slices:
        for rows in cut(height, slices):
            yield band(image.cut(rows), _thinned(measurement, ALL, rows), rows.start)
        return

    # The margins along the axis become a part of the volume, from which the pieces are cut.
    volume = enlarged(image, margins * [[0], [0], [1]])
    margins[2] = 0
    first = (volume.shape[2] - slices) // 2
    middle = window_of(volume.cut(slice(first, first + slices)), engine.rays)
    band_height = height
    if middle is not None:  # of a helix, only the views that see the middle are used
        sees_middle = np.isin(np.arange(len(measurement.data)), middle.views)
        if measurement.view_weights[sees_middle].any():
            measurement = measurement.weighted(sees_middle[:, None, None])
        band_height = max(middle.rows.stop - middle.rows.start, FEWEST_ROWS)
    for rows in cut(height, band_height):
        grid = volume
        part = _thinned(measurement, ALL, rows)
        if band_height < height:
            grid, rays = _in_source_plane(grid, part.rays)
            part = replace(part, rays=rays)
        yield band(_crossed_part(grid, part.rays), part, rows.start)


def _in_source_plane(volume: Grid, rays: Rays) -> tuple[Grid, Rays]:
    """Move a band of a circular cone beam, and the volume, to the height of the source.

    Tilted rays cross many more slices than level ones, but see nearly the same as level ones would
    of another object, as in Feldkamp's approximation. The stripes do not depend on that object.
    """
    upward = np.array([0.0, 0.0, 1.0])
    if rays.source is None or not is_circular(rays, about=upward):
        return volume, rays
    height = rays.source[:, 2].mean()
    volume = replace(volume, first=volume.first + (height - volume.middle[2]) * upward)
    return volume, replace(rays, origin=rays.origin + (height - rays.middle[:, 2].mean()) * upward)


def _crossed_part(volume: Grid, rays: Rays) -> Grid:
    """Return the slices of a volume that some rays cross. They are found by bisection."""
    depth = volume.shape[2]

    def is_crossed(start: int, stop: int) -> bool:
        return window_of(volume.cut(slice(start, stop)), rays) is not None

    start = min(bisect_left(range(depth), True, key=lambda n: is_crossed(0, n + 1)), depth - 1)
    stop = bisect_left(range(depth), True, start + 1, key=lambda n: not is_crossed(n, depth))
    return volume.cut(slice(start, stop))


def _thinned(measurement: Measurement, *bins: slice) -> Measurement:
    views = round(measurement.distinct_views)
    stride = views // ENOUGH_VIEWS
    return measurement.thinned(-(-views // stride) if stride > 1 else len(measurement.data), *bins)
