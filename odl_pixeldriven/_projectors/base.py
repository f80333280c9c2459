"""What all projectors share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._geometry.table import Table
from .._kernels.footprint import PAD
from .._kernels.scatter import Scatter
from .._kernels.spec import Spec
from .._kernels.tiles import MARGIN, Pair
from .threads import Tick, Work, default_threads, run

#: A product of arrays that each broadcast to the same shape, which is never formed.
Factors: TypeAlias = Sequence[NDArray]
#: Adds the projections of some rows of the table and one band of the image to an array.
Project: TypeAlias = Callable[[NDArray, Pair, NDArray], None]

#: Past this many bins per pixel, on the axis or next to the source, float32 cannot place a pixel
#: within its tile to 1e-5 of a bin.
WIDEST_IN_FLOAT32 = 3.0, 10.0
#: What padding or folding one bin costs, in pixel-views.
BIN_COST = 8

#: Equal specs share one object, and so one numba type.
make_spec = cache(Spec)


@dataclass(frozen=True)
class Options:
    """How to project, apart from the geometry."""

    path: str
    dtype: str
    degree: int
    area: bool
    threads: int | None
    squared: bool = False


class Projector(ABC):
    """Applies the matrix of one table, and its plain transpose, to real arrays of any layout."""

    #: The kind of kernel, for users to see.
    name: str

    def __init__(self, table: Table, options: Options) -> None:
        self.table, self.options, self.dtype = table, options, options.dtype
        self.pixels = math.prod(table.shape)
        #: Why this runs below full speed, for users to see.
        self.slow_paths: list[str] = []
        if options.path == "portable":
            self.slow_paths.append("the portable path has short vectors and no permutes")

    @abstractmethod
    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        """Write the projections of `image` to `out`."""

    @abstractmethod
    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        """Write the transpose, applied to ``weights * sinogram``, to `out`."""

    @property
    def threads(self) -> int:
        """The most threads that a call made now would use."""
        return self.options.threads or default_threads()

    def _keep_accurate(self) -> None:
        pairs = zip(self.table.ratios, WIDEST_IN_FLOAT32, strict=True)
        if self.dtype == "float32" and any(ratio > limit for ratio, limit in pairs):
            self.dtype = "float64"
            self.slow_paths.append(
                "pixels are too wide for float32, on the axis or next to the source, so the "
                "kernels work in float64"
            )

    def _spec(self, registers: int = 1, wide: bool = True, cells: int | None = None) -> Spec:
        """Return a spec, by default with no more cells than one pixel needs."""
        options = self.options
        if cells is None:
            widest = math.ceil(min(self.table.ratios[1], 4) - 1e-9)
            cells = min(1 + max(widest, 1), 4 - options.degree) if options.area else 1
        choices = options.path, self.dtype, self.table.beam, options.degree, options.area
        return make_spec(*choices, cells, options.squared, registers, wide)

    def _scatter(self, spec: Spec, slots: int) -> Scatter:
        quads, targets = zeros(8 * spec.lanes, self.dtype), zeros(2 * spec.lanes, np.int32)
        return Scatter(zeros(4 * slots, self.dtype), quads, targets)

    def _project_views(
        self, make: Callable[[], Project], tiles: int, out: NDArray, tick: Tick, grain: int = 1
    ) -> None:
        """Share out the views, and where they are few, bands of the image's `tiles` too.

        The bands depend on the problem alone, so any number of threads adds up alike.
        """
        views, bins = len(out), math.prod(self.table.bins)
        bands = min(256 // views, self.pixels // max(2**17, 32 * bins), self.pixels // out.size)
        bands = max(bands, 1)
        parts = out[None] if bands == 1 else np.empty((bands, *out.shape), self.dtype)

        def make_work() -> Work:
            project = make()

            def work(start: int, stop: int) -> None:
                for band, some in unravel(start, stop, views):
                    target = parts[band, some]
                    sums = np.zeros(target.shape, self.dtype)
                    span = tiles * band // bands, tiles * (band + 1) // bands
                    project(self.table.views[some], span, sums)
                    scale(sums, [self.table.factor(some)], target)

            return work

        cost = self.pixels / bands + BIN_COST * bins
        tick = rescaled(tick, self.pixels / bands / cost)
        run(make_work, bands * views, cost, self.threads, tick, grain)
        if bands > 1:
            with np.errstate(all="ignore"):
                np.sum(parts, axis=0, out=out)

    def _padded(self, sinogram: NDArray, weights: Factors, views: slice) -> NDArray:
        """Return some weighted views as the kernels read them: flat, with zeros around each."""
        given = sinogram[views]
        shape = (len(given), *(n + 2 * PAD for n in self.table.bins))
        data = zeros(math.prod(shape) + 2 * MARGIN, self.dtype)
        inner = data[MARGIN:-MARGIN].reshape(shape)[:, *(slice(PAD, -PAD) for _ in shape[1:])]
        self._weigh(given, weights, views.start, inner)
        return data

    def _weigh(self, given: NDArray, weights: Factors, first: int, out: NDArray) -> None:
        """Write the views from number `first`, times the table's factor and `weights`, to `out`."""

        def work(start: int, stop: int) -> None:
            views = slice(first + start, first + stop)
            factor = self.table.factor(views)
            factor = factor.reshape(factor.shape + (1,) * (given.ndim - factor.ndim))
            scale(given[start:stop], [factor, *(part(w, views) for w in weights)], out[start:stop])

        run(lambda: work, len(given), given[0].size, self.threads)


def scale(values: NDArray, factors: Factors, out: NDArray) -> None:
    """Write `values` times all `factors` to `out`, passing NaN and infinity on in silence."""
    with np.errstate(all="ignore"):
        # The first factor takes in the scalars, which may be huge and tiny to its own tiny or huge.
        first, *others = factors
        first = first * math.prod(w.item() for w in others if w.size == 1)
        np.multiply(values, first.astype(out.dtype), out=out)
        for factor in others:
            if factor.size > 1:
                out *= factor.astype(out.dtype, copy=False)


def part(factor: NDArray, *index: slice) -> NDArray:
    """Slice a factor as the array that it broadcasts to would be sliced."""
    pairs = zip(factor.shape, index, strict=False)
    return factor[tuple(slice(None) if n == 1 else some for n, some in pairs)]


def unravel(start: int, stop: int, length: int) -> list[tuple[int, slice]]:
    """Return the rows, and the part of each, that a range of items in rows of `length` covers."""
    return [
        (row, slice(max(start - row * length, 0), min(stop - row * length, length)))
        for row in range(start // length, (stop - 1) // length + 1)
    ]


def rescaled(tick: Tick, ratio: float) -> Tick:
    """Return a `tick` that counts `ratio` for every unit of cost."""
    return None if tick is None else lambda amount: tick(amount * ratio)


def zeros(shape: Any, dtype: DTypeLike) -> NDArray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    spare = np.zeros(size + 16, dtype)
    skip = -spare.__array_interface__["data"][0] % 64 // spare.itemsize
    return spare[skip : skip + size].reshape(shape)


def read_only(array: NDArray) -> NDArray:
    """Return a view that kernels cannot write to; one compiled version then serves all input."""
    view = array.view()
    view.flags.writeable = False
    return view
