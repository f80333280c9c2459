"""Slabs of volumes whose slices depend on each other. Each meets only some views and rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._fbp.filtering import Filter
from .._fbp.inversion import Inversion
from .._fbp.scan import Scan
from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._geometry.steps import FRINGE
from .._geometry.table import build_table
from .._kernels.simd.cpu import chosen_path
from .._messages import import_extra
from .._operators.engine import Engine, real_parts
from .._projectors import Options, Projector, make_projector
from .._projectors.arrays import ALL, part


class Window(NamedTuple):
    """The part of a sinogram that a slab meets."""

    views: NDArray
    rows: slice

    def of(self, sinogram: Any) -> Any:
        """Return that part of a Dask array, as one chunk."""
        first, last = self.views[[0, -1]]
        views = slice(first, last + 1) if last - first < len(self.views) else self.views
        return sinogram[:, :, self.rows][views].rechunk(-1)


def window_of(slab: Grid, rays: Rays) -> Window | None:
    """Return the views and rows that a slab's shadow may touch, if any."""
    wider = Grid(slab.first - slab.step, slab.step, tuple(n + 2 for n in slab.shape))
    corners, count = wider.corners(), rays.bins.shape[1]
    points = np.tile(corners, (len(rays.origin), 1, 1))
    if rays.source is not None and rays.curvature is not None:
        # A cylinder magnifies most what is nearest to the source, which need be no corner.
        nearest = np.clip(rays.source, corners[0], corners[-1])[:, None]
        along = np.abs(rays.axes[:, 1:]) > 0.5
        points = np.concatenate([points, np.where(along, points, nearest)], axis=1)
    with np.errstate(all="ignore"):
        found, zoom = rays.hits(points)
    rows = (found[..., 1] - rays.bins.first[1]) / rays.bins.step[1]
    known = (zoom > 0).all(axis=1) & np.isfinite(rows).all(axis=1)
    if rays.curvature is not None:
        known &= np.abs(rays.axes[:, 1]).max(axis=1) > 1 - 1e-12
    # A voxel's shadow is as tall as its longest step, which may be one across the slab.
    fringe = FRINGE + np.ptp(rows, axis=1) / min(wider.shape) / 2
    low, high = (
        np.where(known, x, end)
        for x, end in ((rows.min(axis=1) - fringe, 0), (rows.max(axis=1) + fringe, count))
    )
    views = np.flatnonzero((high >= 0) & (low <= count - 1))
    if not views.size:
        return None
    return Window(
        views, slice(int(max(low[views].min(), 0)), int(min(high[views].max() + 1, count)))
    )


@dataclass(frozen=True)
class _Piece:
    """One slab, and the rays of one window. It holds nothing as large as either."""

    slab: Grid
    rays: Rays
    options: Options
    dtype: np.dtype

    @classmethod
    def of(cls, engine: Engine, some: slice, window: Window) -> "_Piece":
        rays = engine.rays.take(window.views)
        rays = replace(rays, bins=rays.bins.cut(window.rows))
        return cls(engine.image.cut(some), rays, engine.options, engine.dtype)

    def projector(self) -> Projector:
        table = build_table(
            self.slab, self.rays, self.options.degree, self.options.area, stack=False
        )
        return make_projector(table, replace(self.options, path=chosen_path()))  # a worker's own

    def forward(self, shape: tuple[int, ...], place: Window, block: NDArray) -> NDArray:
        found = np.empty((len(self.rays.origin), *self.rays.bins.shape), self.dtype)
        self._apply(self.projector().forward, block, found)
        out = np.zeros(shape, self.dtype)
        out[place.views, :, place.rows] = found
        return out

    def adjoint(self, before: list[NDArray], after: list[NDArray], block: NDArray) -> NDArray:
        back, out = self.projector().back, np.empty(self.slab.shape, self.dtype)
        self._apply(lambda given, target: back(given, before, target), block, out)
        for factor in after:
            out /= factor
        return out

    def invert(self, scan: Scan, choice: Filter, block: NDArray) -> NDArray:
        options, out = (
            replace(self.options, path=chosen_path()),
            np.empty(self.slab.shape, self.dtype),
        )
        self._apply(Inversion(self.slab, scan, choice, options).apply, block, out)
        return out

    def _apply(
        self, function: Callable[[NDArray, NDArray], None], block: NDArray, out: NDArray
    ) -> None:
        for given, target in real_parts(np.require(block, self.dtype, "A"), out):
            function(given, target)


def _lazily(function: Callable[[NDArray], NDArray], piece: Any, shape: Any, dtype: np.dtype) -> Any:
    return piece.map_blocks(function, chunks=shape, dtype=dtype, meta=np.empty((0, 0, 0), dtype))


def _slices(lengths: Any) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(np.cumsum([0, *lengths]).tolist())]


def _evenly(length: int, count: int) -> list[slice]:
    return _slices(np.diff(np.linspace(0, length, min(count, length) + 1).astype(int)))


def forward(engine: Engine, volume: Any) -> Any:
    """Return the projections of a Dask array, in as many chunks as it has slabs."""
    arrays, (views, columns, rows) = import_extra("dask.array", "dask"), engine.flat_shape
    slabs = [
        (some, window_of(engine.image.cut(some), engine.rays)) for some in _slices(volume.chunks[2])
    ]
    # The slabs of a helix differ in their views, and those of a circle in their rows.
    by_views = np.mean([len(window.views) if window else 0 for _, window in slabs]) < 0.75 * views
    chunks = []
    for some in _evenly(views if by_views else rows, len(slabs)):
        own_views, own_rows = (some, slice(0, rows)) if by_views else (slice(0, views), some)
        shape, terms = (
            (own_views.stop - own_views.start, columns, own_rows.stop - own_rows.start),
            [],
        )
        for slab, window in slabs:
            if window is None:
                continue
            shared = window.views[
                (own_views.start <= window.views) & (window.views < own_views.stop)
            ]
            start, stop = (
                max(window.rows.start, own_rows.start),
                min(window.rows.stop, own_rows.stop),
            )
            if shared.size and start < stop:
                piece = _Piece.of(engine, slab, Window(shared, slice(start, stop)))
                place = Window(
                    shared - own_views.start, slice(start - own_rows.start, stop - own_rows.start)
                )
                terms.append(
                    _lazily(
                        partial(piece.forward, shape, place),
                        volume[:, :, slab],
                        shape,
                        engine.dtype,
                    )
                )
        chunks.append(
            sum(terms[1:], terms[0])
            if terms
            else arrays.zeros(shape, dtype=engine.dtype, chunks=-1)
        )
    return arrays.concatenate(chunks, axis=0 if by_views else 2)


def _by_slabs(
    engine: Engine,
    sinogram: Any,
    slices: int | None,
    task_for: Callable[[slice], tuple[Any, Window] | None],
) -> Any:
    """Return a volume whose slabs each come from one window of the sinogram."""
    arrays, (*sides, depth) = import_extra("dask.array", "dask"), engine.image.shape
    count = -(-depth // slices) if slices else max(sinogram.numblocks[0], sinogram.numblocks[2])
    if not slices:  # no larger than Dask would choose
        count = max(
            count,
            len(
                arrays.core.normalize_chunks(
                    (-1, -1, "auto"), engine.image.shape, dtype=engine.dtype
                )[2]
            ),
        )
    slabs = []
    for some in _evenly(depth, count):
        shape, task = (*sides, some.stop - some.start), task_for(some)
        if task is None:
            slabs.append(arrays.zeros(shape, dtype=engine.dtype, chunks=-1))
        else:
            slabs.append(_lazily(task[0], task[1].of(sinogram), shape, engine.dtype))
    return arrays.concatenate(slabs, axis=2)


def adjoint(engine: Engine, sinogram: Any, slices: int | None) -> Any:
    """Return the backprojection of a Dask array."""

    def task_for(some: slice) -> tuple[Any, Window] | None:
        if (window := window_of(engine.image.cut(some), engine.rays)) is None:
            return None
        before = [part(w, window.views, ALL, window.rows) for w in engine.adjoint_weights]
        after = [part(w, ALL, ALL, some) for w in engine.image_weights[1:]]
        return partial(_Piece.of(engine, some, window).adjoint, before, after), window

    return _by_slabs(engine, sinogram, slices, task_for)


def invert(engine: Engine, scan: Scan, choice: Filter, sinogram: Any, slices: int | None) -> Any:
    """Return the filtered backprojection of a Dask array."""
    rays, filtered_views, _ = scan.backprojected()

    def task_for(some: slice) -> tuple[Any, Window] | None:
        if (seen := window_of(engine.image.cut(some), rays)) is None:
            return None
        own, views, rows = scan.needed_for(filtered_views[seen.views], seen.rows)
        window = Window(views, rows)
        return partial(_Piece.of(engine, some, window).invert, own, choice), window

    return _by_slabs(engine, sinogram, slices, task_for)
