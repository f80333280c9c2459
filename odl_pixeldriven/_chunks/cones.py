"""Projecting and backprojecting slabs of volumes whose slices depend on each other."""

import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._fbp.filtering import Filter
from .._fbp.inversion import Inversion
from .._fbp.scan import Scan
from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._messages import import_extra
from .._operators.engine import Engine, real_parts
from .._projectors import Options
from .._projectors.arrays import ALL, Factors, part
from .slabs import Window, cut, on_this_worker, projector_for, rays_in, window_of

#: Chunks are read anew for each slab if those of one window are larger than so many slabs.
HELD_SLABS = 4
#: Small chunks make no slab thinner than this. Neighbours read much the same data, each anew.
THINNEST = 32

#: Returns, for a slab and a part of its window, the data that it needs and what to do with them.
Term: TypeAlias = Callable[[slice, Window], tuple[Window, Callable[[Any, NDArray], NDArray]]]


@dataclass(frozen=True)
class _Piece:
    """One slab, and the rays of one window. It holds nothing as large as either."""

    slab: Grid
    rays: Rays
    options: Options
    dtype: np.dtype

    @classmethod
    def of(cls, engine: Engine, some: slice, window: Window) -> "_Piece":
        rays = rays_in(engine.rays, window)
        return cls(engine.image.cut(some), rays, engine.options, engine.dtype)

    def forward(self, shape: tuple[int, ...], place: Window, block: NDArray) -> NDArray:
        found = np.empty((len(self.rays.origin), *self.rays.bins.shape), self.dtype)
        self._apply(projector_for(self.slab, self.rays, self.options).forward, block, found)
        out = np.zeros(shape, self.dtype)
        out[place.views, :, place.rows] = found
        return out

    def adjoint(
        self, some: slice, tile: Window, weights: tuple[Factors, Factors], block: NDArray
    ) -> NDArray:
        before = [part(w, tile.views, ALL, tile.rows) for w in weights[0]]
        back = projector_for(self.slab, self.rays, self.options).back
        out = np.empty(self.slab.shape, self.dtype)
        self._apply(lambda given, target: back(given, before, target), block, out)
        for factor in weights[1]:
            out /= part(factor, ALL, ALL, some)
        return out

    def invert(self, tile: Window, choice: Filter, whole: Scan, block: NDArray) -> NDArray:
        scan, views, _ = whole.needed_for(*tile)
        scan = replace(scan, gains=scan.gains * np.isin(views, tile.views))
        out = np.empty(self.slab.shape, self.dtype)
        self._apply(
            Inversion(self.slab, scan, choice, on_this_worker(self.options)).apply, block, out
        )
        return out

    def _apply(
        self, function: Callable[[NDArray, NDArray], None], block: NDArray, out: NDArray
    ) -> None:
        for given, target in real_parts(np.require(block, self.dtype, "A"), out):
            function(given, target)


def forward(engine: Engine, volume: Any) -> Any:
    """Return the projections of a Dask array, in about as many chunks as it has slabs."""
    arrays = import_extra("dask.array", "dask")
    views, columns, rows = engine.flat_shape
    ends = np.cumsum([0, *volume.chunks[2]]).tolist()
    slabs = [
        (some, window_of(engine.image.cut(some), engine.rays))
        for some in map(slice, ends, ends[1:])
    ]
    # The slabs of a helix differ in their views, and those of a circle in their rows.
    by_views = np.mean([len(window.views) if window else 0 for _, window in slabs]) < 0.75 * views
    length = views if by_views else rows
    chunks = []
    for some in cut(length, -(-length // len(slabs))):
        own_views, own_rows = (some, slice(0, rows)) if by_views else (slice(0, views), some)
        shape = (own_views.stop - own_views.start, columns, own_rows.stop - own_rows.start)
        terms = []
        for slab, window in slabs:
            if window is not None and (shared := window.within(own_views, own_rows)):
                first, stop = shared.rows.start - own_rows.start, shared.rows.stop - own_rows.start
                place = Window(shared.views - own_views.start, slice(first, stop))
                project = partial(_Piece.of(engine, slab, shared).forward, shape, place)
                meta = np.empty((0, 0, 0), engine.dtype)
                terms.append(volume[:, :, slab].map_blocks(project, chunks=shape, meta=meta))
        zeros = arrays.zeros(shape, dtype=engine.dtype, chunks=-1)
        chunks.append(sum(terms[1:], terms[0]) if terms else zeros)
    return arrays.concatenate(chunks, axis=0 if by_views else 2)


def adjoint(engine: Engine, sinogram: Any, slices: int | None) -> Any:
    """Return the backprojection of a Dask array."""

    def term(some: slice, tile: Window) -> tuple[Window, Any]:
        return tile, partial(_Piece.of(engine, some, tile).adjoint, some, tile)

    weights = engine.adjoint_weights, engine.image_weights[1:]
    return _by_slabs(engine, sinogram, slices, partial(window_of, rays=engine.rays), term, weights)


def invert(engine: Engine, scan: Scan, choice: Filter, sinogram: Any, slices: int | None) -> Any:
    """Return the filtered backprojection of a Dask array."""
    rays, filtered_views, _ = scan.backprojected()

    def seen(slab: Grid) -> Window | None:
        if (window := window_of(slab, rays)) is None:
            return None
        # The rim's rows repeat the end rows, and a helix's filter needs all rows at once.
        ends = np.subtract([window.rows.start, window.rows.stop - 1], scan.extra_rows[0])
        first, last = ends.clip(0, 0 if scan.orbit.feed else scan.detector.rays.bins.shape[1] - 1)
        return Window(np.unique(filtered_views[window.views]), slice(int(first), int(last) + 1))

    def term(some: slice, tile: Window) -> tuple[Window, Any]:
        needed = Window(*scan.needed_for(*tile)[1:])
        return needed, partial(_Piece.of(engine, some, needed).invert, tile, choice)

    return _by_slabs(engine, sinogram, slices, seen, term, scan, 0.5)  # filters pad their tiles


def _by_slabs(
    engine: Engine,
    sinogram: Any,
    slices: int | None,
    seen: Callable[[Grid], Window | None],
    term: Term,
    common: Any,
    share: float = 1.0,
) -> Any:
    """Return a volume whose slabs each add up the tiles of their window, one after the other.

    The graph holds once what is `common` to all terms. A tile has about a `share` of a slab's
    numbers.
    """
    arrays = import_extra("dask.array", "dask")
    *sides, depth = engine.image.shape
    graphs = import_extra("dask.highlevelgraph", "dask").HighLevelGraph
    if not slices:  # no larger than Dask would choose
        usual = arrays.core.normalize_chunks(
            (-1, -1, "auto"), engine.image.shape, dtype=engine.dtype
        )
        as_chunked = -(-depth // max(sinogram.numblocks[0], sinogram.numblocks[2]))
        slices = min(max(as_chunked, THINNEST), usual[2][0])
    name = f"slab-{uuid.uuid4().hex}"
    slabs = cut(depth, slices)
    windows = [seen(engine.image.cut(some)) for some in slabs]
    size = math.prod(sides) * slices
    # Chunks that wait in memory for the next slab may add up to the whole sinogram.
    held = max((_held(window, sinogram) for window in windows if window), default=0)
    anew = held > HELD_SLABS * size and not _is_in_memory(sinogram)
    tasks: dict[Any, Any] = {f"common-{name}": (import_extra("dask.core", "dask").literal(common),)}
    inputs = []
    for k, (some, window) in enumerate(zip(slabs, windows, strict=True)):
        total: Any = (np.zeros, (*sides, some.stop - some.start), engine.dtype)
        for n, tile in enumerate(_tiles(window, sinogram, int(share * size)) if window else ()):
            needed, function = term(some, tile)
            data = _part(sinogram, needed)
            inputs += [] if anew else [data]
            source = (_Reading(data),) if anew else (data.name, 0, 0, 0)
            tasks[f"sum-{name}", k, n] = total
            total = _add, function, f"common-{name}", (f"sum-{name}", k, n), source
        tasks[name, 0, 0, k] = total
    chunks = (sides[0],), (sides[1],), tuple(some.stop - some.start for some in slabs)
    graph = graphs.from_collections(name, tasks, dependencies=inputs)
    return arrays.Array(graph, name, chunks, meta=np.empty((0, 0, 0), engine.dtype))


def _add(function: Callable[..., NDArray], common: Any, total: NDArray, block: NDArray) -> NDArray:
    """Add a term. Where Dask nests these tasks, it must finish the `total` before it reads on."""
    found = function(common, block)
    with np.errstate(all="ignore"):
        return np.add(found, total, out=found)


def _tiles(window: Window, sinogram: Any, size: int) -> Iterator[Window]:
    """Cut a window the way that the sinogram is chunked, into tiles of about `size` numbers."""
    views, columns, rows = sinogram.shape
    chunk = sinogram.chunksize
    height = window.rows.stop - window.rows.start
    if chunk[2] < rows:
        height = min(height, max(size // (min(chunk[0], len(window.views)) * columns), chunk[2]))
    count = max(size // (columns * max(height, chunk[2]) * chunk[0]), 1) * chunk[0]
    for some in product(cut(views, count), cut(window.rows.stop, height, window.rows.start)):
        if tile := window.within(*some):
            yield tile


def _part(sinogram: Any, window: Window) -> Any:
    """Return a window of a Dask array, as one chunk."""
    first, last = window.views[[0, -1]]
    views = slice(first, last + 1) if last - first < len(window.views) else window.views
    return sinogram[views, :, window.rows].rechunk(-1)


def _held(window: Window, sinogram: Any) -> int:
    """Return about how many numbers the chunks have that a window touches."""
    views, _, rows = sinogram.chunksize
    first, stop = (window.rows.start, window.rows.stop)
    tall = min(((stop - 1) // rows - first // rows + 1) * rows, sinogram.shape[2])
    return len(np.unique(window.views // views)) * views * sinogram.shape[1] * tall


def _is_in_memory(sinogram: Any) -> bool:
    """Tell whether an array comes from chunks that this process or a cluster holds."""
    graph = sinogram.dask
    roots = (graph.layers[name] for name, needs in graph.dependencies.items() if not needs)
    firsts = (next(iter(layer.values())) for layer in roots if layer.is_materialized())
    values = (getattr(first, "value", first) for first in firsts)
    return any(hasattr(x, "result") or (isinstance(x, np.ndarray) and x.ndim == 3) for x in values)


class _Reading:
    """Computes an array of one chunk within a single task, which shares nothing with others."""

    def __init__(self, array: Any) -> None:
        self._key = array.name, 0, 0, 0
        self._graph = dict(array.dask.cull({self._key}))

    def __call__(self) -> NDArray:
        return import_extra("dask", "dask").get(self._graph, self._key, callbacks=[])
