"""Projecting and backprojecting slabs of volumes whose slices depend on each other.

A slab meets only a *window* of the sinogram. Forward, each chunk of the sinogram is the sum over
the slabs that meet it. Backward, each slab is the sum over the *tiles* of its window.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .._operators.engine import Engine, real_parts
from .._operators.fbp.filtering import Filter
from .._operators.fbp.inversion import Inversion
from .._operators.fbp.scan import Scan
from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays
from .._projection.geometry.windows import Window, cut, rays_in, window_of
from .._projection.projectors import Options
from .._projection.projectors.arrays import ALL, Factors, part
from .staging import Files, Staged, can_stage, slices_per_chunk
from .workers import on_this_worker, projector_for

#: If the chunks that one slab needs are larger than this many slabs, they go through the disk.
HELD_SLABS = 4
#: Small chunks make no slab thinner than this, since neighbouring slabs read much the same data.
THINNEST_SLAB = 32
#: The slabs of a helix differ in their views rather than their rows, if they meet fewer than this.
FEW_VIEWS = 0.75


def forward(engine: Engine, volume: Any) -> Any:
    """Return the projections of a Dask array of slabs, in about as many chunks."""
    arrays = import_extra("dask.array", "dask")
    views, columns, rows = engine.flat_shape
    edges = np.cumsum([0, *volume.chunks[2]]).tolist()
    slabs = list(map(slice, edges, edges[1:]))
    windows = [window_of(engine.image.cut(slab), engine.rays) for slab in slabs]
    by_views = np.mean([len(w.views) if w else 0 for w in windows]) < FEW_VIEWS * views
    length = views if by_views else rows
    meta = np.empty((0, 0, 0), engine.dtype)
    chunks = []
    for piece in cut(length, -(-length // len(slabs))):
        chunk_views = piece if by_views else slice(0, views)
        chunk_rows = slice(0, rows) if by_views else piece
        shape = chunk_views.stop - chunk_views.start, columns, chunk_rows.stop - chunk_rows.start
        terms = []
        for slab, window in zip(slabs, windows, strict=True):
            overlap = window and window.within(chunk_views, chunk_rows)
            if overlap:
                project = _Projection(
                    slab=engine.image.cut(slab),
                    rays=rays_in(engine.rays, overlap),
                    options=engine.options,
                    dtype=engine.dtype,
                    shape=shape,
                    window=overlap.relative_to(chunk_views.start, chunk_rows.start),
                )
                terms.append(volume[:, :, slab].map_blocks(project, chunks=shape, meta=meta))
        chunks.append(_sum(terms, shape, engine.dtype))
    return arrays.concatenate(chunks, axis=0 if by_views else 2)


def adjoint(engine: Engine, sinogram: Any, slices: int | None) -> Any:
    """Return the backprojection of a Dask array."""
    method = _Adjoint(
        engine.image, engine.rays, engine.options, engine.adjoint_weights, engine.image_weights[1:]
    )
    return _by_slabs(engine, method, sinogram, slices, partial(window_of, rays=engine.rays))


def invert(engine: Engine, scan: Scan, choice: Filter, sinogram: Any, slices: int | None) -> Any:
    """Return the filtered backprojection of a Dask array."""
    rays, filtered_views, _ = scan.backprojected()
    # A helix's filter needs all rows at once, so its windows are not cut along them.
    last_row = 0 if scan.orbit.feed else scan.detector.rays.bins.shape[1] - 1

    def window_on_virtual_detector(slab: Grid) -> Window | None:
        window = window_of(slab, rays)
        if window is None:
            return None
        ends = np.subtract([window.rows.start, window.rows.stop - 1], scan.extra_rows[0])
        first, last = ends.clip(0, last_row).tolist()
        return Window(np.unique(filtered_views[window.views]), slice(first, last + 1))

    method = _Inverse(engine.image, scan, choice, engine.options)
    return _by_slabs(engine, method, sinogram, slices, window_on_virtual_detector)


@dataclass(frozen=True, kw_only=True)
class _Projection:
    """Projects one slab into a `window` of one chunk of the given `shape`."""

    slab: Grid
    rays: Rays
    options: Options
    dtype: np.dtype
    shape: tuple[int, ...]
    window: Window

    def __call__(self, block: NDArray) -> NDArray:
        projections = np.empty(self.window.shape(self.shape[1]), self.dtype)
        _apply(projector_for(self.slab, self.rays, self.options).forward, block, projections)
        out = np.zeros(self.shape, self.dtype)
        out[self.window.views, :, self.window.rows] = projections
        return out


class _Method(Protocol):
    """A linear map from a sinogram to a volume, which is a sum over tiles."""

    @property
    def tile_fraction(self) -> float:
        """The size of a tile, as a fraction of a slab's."""

    def data_for(self, tile: Window) -> Window:
        """Return the window of the measured data that a tile needs."""

    def apply(self, slab: slice, tile: Window, data: NDArray, out: NDArray) -> None:
        """Write a tile's contribution to a slab."""


@dataclass(frozen=True)
class _Adjoint:
    image: Grid
    rays: Rays
    options: Options
    sinogram_weights: Factors
    image_weights: Factors
    tile_fraction = 1.0

    def data_for(self, tile: Window) -> Window:
        return tile

    def apply(self, slab: slice, tile: Window, data: NDArray, out: NDArray) -> None:
        weights = [part(factor, tile.views, ALL, tile.rows) for factor in self.sinogram_weights]
        projector = projector_for(self.image.cut(slab), rays_in(self.rays, tile), self.options)
        _apply(lambda given, target: projector.back(given, weights, target), data, out)
        for factor in self.image_weights:
            out /= part(factor, ALL, ALL, slab)


@dataclass(frozen=True)
class _Inverse:
    image: Grid
    scan: Scan
    choice: Filter
    options: Options
    tile_fraction = 0.5  # the filter pads its tiles

    def data_for(self, tile: Window) -> Window:
        _, views, rows = self.scan.needed_for(*tile)
        return Window(views, slice(*rows.indices(self.scan.detector.measured.bins.shape[1])[:2]))

    def apply(self, slab: slice, tile: Window, data: NDArray, out: NDArray) -> None:
        scan, views, _ = self.scan.needed_for(*tile)
        scan = replace(scan, gains=np.where(np.isin(views, tile.views), scan.gains, 0))
        inversion = Inversion(self.image.cut(slab), scan, self.choice, on_this_worker(self.options))
        _apply(inversion.apply, data, out)


@dataclass(frozen=True)
class _SlabSum:
    """Adds up the contributions of some tiles to one slab."""

    slab: slice
    tiles: list[Window]
    shape: tuple[int, ...]
    dtype: np.dtype

    def from_files(self, files: Files, method: _Method) -> NDArray:
        total = np.zeros(self.shape, self.dtype)
        term = np.empty_like(total)
        for tile in self.tiles:
            method.apply(self.slab, tile, files.read(method.data_for(tile)), term)
            with np.errstate(all="ignore"):
                total += term
        return total

    def from_block(self, block: NDArray, method: _Method) -> NDArray:
        (tile,) = self.tiles
        out = np.empty(self.shape, self.dtype)
        method.apply(self.slab, tile, block, out)
        return out


def _by_slabs(
    engine: Engine,
    method: _Method,
    sinogram: Any,
    slices: int | None,
    window_for: Callable[[Grid], Window | None],
) -> Any:
    """Return the volume whose slabs each add up the tiles of their window."""
    arrays = import_extra("dask.array", "dask")
    *sides, depth = engine.image.shape
    if not slices:
        as_chunked = -(-depth // max(sinogram.numblocks[0], sinogram.numblocks[2]))
        slices = min(
            max(as_chunked, THINNEST_SLAB), slices_per_chunk(math.prod(sides), engine.dtype)
        )
    slabs = cut(depth, slices)
    windows = [window_for(engine.image.cut(slab)) for slab in slabs]
    slab_size = math.prod(sides) * slices

    # Chunks that wait in memory for the next slab could add up to the whole sinogram.
    held = max((_touched_size(window, sinogram) for window in windows if window), default=0)
    needs_disk = len(slabs) > 1 and held > HELD_SLABS * slab_size and sinogram.npartitions > 1
    staged = Staged(sinogram) if needs_disk and can_stage() else None
    shared = import_extra("dask", "dask").delayed(method, traverse=False)
    meta = np.empty((0, 0, 0), engine.dtype)
    chunks = []
    for slab, window in zip(slabs, windows, strict=True):
        shape = *sides, slab.stop - slab.start
        tiles = _tiles(window, sinogram, int(method.tile_fraction * slab_size)) if window else []
        if staged and window:
            task = _SlabSum(slab, tiles, shape, engine.dtype).from_files
            needed = method.data_for(window)
            terms = [staged.compute_from(needed, task, shared, shape=shape, dtype=engine.dtype)]
        else:
            terms = [
                _as_one_chunk(sinogram, method.data_for(tile)).map_blocks(
                    _SlabSum(slab, [tile], shape, engine.dtype).from_block,
                    shared,
                    chunks=shape,
                    meta=meta,
                )
                for tile in tiles
            ]
        chunks.append(_sum(terms, shape, engine.dtype))
    return arrays.concatenate(chunks, axis=2)


def _tiles(window: Window, sinogram: Any, size: int) -> list[Window]:
    """Cut a window by its views, into tiles of about `size` numbers."""
    rows = window.rows.stop - window.rows.start if window.rows.stop > 1 else sinogram.shape[2]
    count = max(size // (sinogram.shape[1] * rows), 1)
    return [Window(window.views[some], window.rows) for some in cut(len(window.views), count)]


def _as_one_chunk(sinogram: Any, window: Window) -> Any:
    first, last = window.views[[0, -1]]
    views = slice(first, last + 1) if last - first < len(window.views) else window.views
    return sinogram[views, :, window.rows].rechunk(-1)


def _touched_size(window: Window, sinogram: Any) -> int:
    """Return about how many numbers the chunks have that a window touches."""
    views, _, rows = sinogram.chunksize
    row_chunks = (window.rows.stop - 1) // rows - window.rows.start // rows + 1
    view_chunks = len(np.unique(window.views // views))
    return view_chunks * views * sinogram.shape[1] * min(row_chunks * rows, sinogram.shape[2])


def _sum(terms: list[Any], shape: tuple[int, ...], dtype: np.dtype) -> Any:
    if not terms:
        return import_extra("dask.array", "dask").zeros(shape, dtype=dtype, chunks=-1)
    return sum(terms[1:], terms[0])


def _apply(function: Callable[[NDArray, NDArray], None], block: NDArray, out: NDArray) -> None:
    """Apply a real linear map to an array that may be complex, or of another precision."""
    for given, target in real_parts(np.require(block, out.dtype, "A"), out):
        function(given, target)
