"""`remove_rings`, and the cutting of a large scan into pieces."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._arguments import positive_float
from ..._compat import may_be_masked, split_mask
from ..._messages import ScanWarning, import_extra, warn
from ..._operators.data import check_finite, read_data
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._projection.geometry.windows import cut, window_of
from ..._projection.progress import Progress, ticks
from ..._projection.projectors import period_of
from ..._projection.projectors.arrays import ALL, part
from ..._solvers.margin import enlarged, margins_for
from .offsets import Estimate, Piece

#: This many views tell the stripes well. A scan with at least twice as many is thinned out.
ENOUGH_VIEWS = 180
#: A volume of more voxels than this is cut into bands of rows, each of about this many.
LARGEST_PIECE = 2**22
#: The fewest rows in a band, so that total variation can still compare neighbouring ones.
FEWEST_ROWS = 8


@dataclass(frozen=True)
class _Job:
    """A piece of a scan, and the index of its data."""

    piece: Piece
    index: tuple[slice, ...]

    def arguments(self, data: Any, weights: Any) -> tuple[Any, Any]:
        return data[self.index], None if weights is None else part(weights, *self.index)

    def run(self, data: NDArray, weights: NDArray | None) -> Estimate:
        starts = [each.start or 0 for each in self.index]
        check_finite(data, weights, "data", starts, [each.step or 1 for each in self.index])
        return self.piece.estimate(data, weights)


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
    values, weights = read_data(engine, data, ray_weights)
    jobs = _jobs(engine, values, weights, strength)
    with ticks(progress, len(jobs)) as tick:
        if hasattr(values, "dask"):
            dask = import_extra("dask", "dask")
            tasks = [dask.delayed(job.run)(*job.arguments(values, weights)) for job in jobs]
            estimates = list(dask.compute(*tasks))
        else:
            estimates = []
            for job in jobs:
                estimates.append(job.run(*job.arguments(values, weights)))
                if tick is not None:
                    tick(1)
    if any(estimate.is_doubtful for estimate in estimates):
        warn(
            "Could not tell the stripes from a round object on the rotation axis, so that object "
            "may have lost contrast; compare with the uncorrected data, or lower `strength`",
            ScanWarning,
        )
    frame = np.concatenate([estimate.offsets for estimate in estimates], axis=-1)
    frame = frame.astype(np.result_type(values.dtype, "float32"))
    corrected = (values - frame).reshape(engine.setup.range.shape)
    if may_be_masked(data):
        masked = import_extra("dask.array", "dask").ma if hasattr(corrected, "dask") else np.ma
        return masked.masked_array(corrected, split_mask(data)[1])
    return corrected


def _jobs(engine: Engine, data: Any, weights: Any, strength: float) -> list[_Job]:
    """Cut a scan into bands of rows that cover the detector, each with some of the views."""
    image = engine.image
    margins = margins_for(image, engine.rays, data, weights)
    options = replace(engine.options, dtype="float32")
    if options.period:
        options = replace(options, period=period_of(enlarged(image, margins), engine.scan))
    views = _thinned(0, len(data))

    def job(grid: Grid, rays: Rays, *index: slice) -> _Job:
        piece = Piece(image=grid, margins=margins, rays=rays, options=options, strength=strength)
        return _Job(piece, index)

    def band_of(rows: slice) -> Rays:
        return replace(engine.rays.take(views), bins=engine.rays.bins.cut(rows))

    if len(image.shape) == 2:
        return [job(image, engine.rays.take(views), views, ALL)]
    rows = data.shape[2]
    slices = max(LARGEST_PIECE // math.prod(image.shape[:2]), FEWEST_ROWS)
    if engine.table.slices:
        return [job(image.cut(band), band_of(band), views, ALL, band) for band in cut(rows, slices)]
    if slices >= image.shape[2]:
        return [job(image, engine.rays.take(views), views, ALL, ALL)]

    # The margins along the axis become a part of the volume, from which the pieces are cut.
    volume = enlarged(image, margins * [[0], [0], [1]])
    margins[2] = 0
    first = (volume.shape[2] - slices) // 2
    middle = window_of(volume.cut(slice(first, first + slices)), engine.rays)
    height = rows
    if middle is not None:  # of a helix, only the views that see the middle are used
        views = _thinned(int(middle.views[0]), int(middle.views[-1]) + 1)
        height = max(middle.rows.stop - middle.rows.start, FEWEST_ROWS)
    jobs = []
    for band in cut(rows, height):
        grid = volume
        rays = band_of(band)
        if height < rows:
            grid, rays = _in_source_plane(grid, rays)
        jobs.append(job(_crossed_part(grid, rays), rays, views, ALL, band))
    return jobs


def _in_source_plane(volume: Grid, rays: Rays) -> tuple[Grid, Rays]:
    """Move a band of a circular cone beam, and the volume, to the height of the source.

    Tilted rays cross many more slices than level ones, but see nearly the same as level ones would
    of another object, as in Feldkamp's approximation. The stripes do not depend on that object.
    """
    if rays.source is None or np.ptp(rays.source[:, 2]) > volume.step[2]:
        return volume, rays
    upward = np.array([0.0, 0.0, 1.0])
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


def _thinned(start: int, stop: int) -> slice:
    return slice(start, stop, max((stop - start) // ENOUGH_VIEWS, 1))
