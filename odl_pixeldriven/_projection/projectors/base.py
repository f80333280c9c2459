"""What all projectors share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..geometry.table import Factor, Table
from ..kernels.simd.scatter import Scatter
from ..kernels.spec import Spec
from ..kernels.tiles import Pair
from ..threads import (
    CHUNK,
    SMALLEST_SHARED,
    Tick,
    Work,
    default_threads,
    rescaled,
    run,
    run_plainly,
    unravel,
)
from . import plan
from .arrays import ALL, Factors, empty, part, scale, zeros

#: Returns the sums of some rows of the table over part ``n`` of ``m`` of the image. It may form
#: them in the array where they will end up, its last argument.
Project: TypeAlias = Callable[[NDArray, Pair, NDArray], NDArray]

#: Past this many bins per pixel, in the image's middle or anywhere, float32 cannot place a pixel
#: within its tile well enough for 1e-5. An area's shares change far more slowly than a point's.
WIDEST_IN_FLOAT32 = {False: (3.0, 10.0), True: (12.0, 40.0)}

#: Equal specs share one object, and so one numba type.
_shared_spec = cache(replace)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to project, apart from the geometry."""

    path: str
    dtype: str
    degree: int
    area: bool
    threads: int | None
    inverting: bool = False  #: as in `Spec`
    period: int | None = None  #: bins after which the band-limited pixel repeats; None for others


class Projector(ABC):
    """Applies the matrix of one table, and its plain transpose, to real arrays of any layout."""

    #: The kind of kernel, for users to see.
    name: str
    #: What one of its pixel-views costs; this decides when a second thread pays.
    effort = 1

    def __init__(self, table: Table, options: Options) -> None:
        self.table = table
        self.options = options
        self.dtype = options.dtype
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

    def _threads_for(self, cost: float) -> int:
        """Return the threads for a job. Asking the system would take a small job's time."""
        return self.threads if cost >= SMALLEST_SHARED else 1

    def _keep_accurate(self) -> None:
        steps = self.table.steps
        limits = WIDEST_IN_FLOAT32[self.options.area]
        if steps.typical.max() > limits[0] or steps.longest.max() > limits[1]:
            self._use_float64("pixels are too wide for float32, on the axis or next to the source")

    def _use_float64(self, reason: str) -> None:
        if self.dtype == "float32":
            self.dtype = "float64"
            self.slow_paths.append(f"{reason}, so the kernels work in float64")

    def _spec(self, taps: int | None = None, **choices: Any) -> Spec:
        """Return a spec, by default with the taps of a pixel that is no wider than a bin."""
        options = self.options
        taps = taps or options.degree + 1 + options.area
        model: Any = {
            "degree": options.degree,
            "area": options.area,
            "inverting": options.inverting,
        }
        beam = self.table.beam
        return _shared_spec(Spec(options.path, self.dtype, beam, taps=taps, **(model | choices)))

    def _scatter(self, spec: Spec, slots: int, dtype: DTypeLike) -> Scatter:
        quads = zeros(8 * spec.lanes, self.dtype)
        targets = np.zeros(2 * spec.lanes, np.int32)
        return Scatter(zeros(4 * slots, dtype), quads, targets)

    def _project_views(
        self, make: Callable[[], Project], batch: int, out: NDArray, tick: Tick
    ) -> None:
        """Share out the views, a `batch` at a time, and where they are few, the image too."""
        views = len(out)
        count = self._image_parts
        parts = out[None] if count == 1 else np.empty((count, *out.shape), self.dtype)

        def make_work() -> Work:
            project = make()

            def work(start: int, stop: int) -> None:
                for n, run_of_views in unravel(start, stop, views):
                    for some in batches(run_of_views, batch):
                        sums = project(self.table.views[some], (n, count), parts[n, some])
                        if count == 1:
                            self._weigh_alone(sums, (), some.start, out[some])
                        else:
                            parts[n, some] = sums

            return work

        cost = self.effort * self.pixels / count + plan.BIN_COST * math.prod(self.table.bins)
        tick = rescaled(tick, self.pixels / count / cost)
        threads = self._threads_for(count * views * cost)
        run(make_work, count * views, cost, threads, tick, min(batch, plan.MOST_VIEWS))
        if count > 1:
            with np.errstate(all="ignore"):
                self._weigh(np.add.reduce(parts), (), 0, out)

    @cached_property
    def _image_parts(self) -> int:
        return plan.image_parts(self.table)

    @cached_property
    def _factor(self) -> Factor:
        """The table's factor, evaluated once if the sinogram is small."""
        table = self.table
        is_small = len(table.views) * math.prod(table.bins) <= CHUNK
        return table.factor(ALL) if is_small and callable(table.factor) else table.factor

    def _weigh(self, given: NDArray, weights: Factors, first: int, out: NDArray) -> None:
        """Write the views from number `first`, times the table's factor and `weights`, to `out`."""

        def work(start: int, stop: int) -> None:
            self._weigh_alone(given[start:stop], weights, first + start, out[start:stop])

        cost = 2 * given[0].size
        run_plainly(work, len(given), cost, self._threads_for(len(given) * cost))

    def _weigh_alone(self, given: NDArray, weights: Factors, first: int, out: NDArray) -> None:
        source = self._factor
        size = max(CHUNK // (4 * given[0].size), 1) if callable(source) else len(given)
        for some in batches(slice(0, len(given)), size):
            views = slice(first + some.start, first + some.stop)
            factor = source(views) if callable(source) else part(source, views)
            factor = factor.reshape(factor.shape + (1,) * (given.ndim - factor.ndim))
            scale(given[some], [factor, *(part(w, views) for w in weights)], out[some])

    def _run_tiles(
        self, make_work: Callable[[], Work], tiles: int, size: int, layers: int, tick: Tick
    ) -> None:
        """Share out `tiles` of `size` pixels, which each meet `layers` views or slices of views."""
        tick = rescaled(tick, self.pixels / (tiles * size * self.effort))
        cost = size * layers * self.effort
        run(make_work, tiles, cost, self._threads_for(tiles * cost), tick)


def batches(items: slice, size: int) -> list[slice]:
    """Cut a range into as few even pieces as hold at most `size` items each."""
    length = items.stop - items.start
    if 0 < length <= size:
        return [items]
    count = -(-length // size)
    cuts = [items.start + length * n // count for n in range(count + 1)] if count else []
    return list(map(slice, cuts, cuts[1:]))


class Sums:
    """One thread's sums over the tiles of an image, taken in two levels.

    Their arrays serve batch after batch, since new memory is slow to touch.
    """

    def __init__(self, shape: tuple[int, ...], dtype: str, order: NDArray, per_sum: int) -> None:
        self._array = cache(lambda _level: empty(shape, dtype))
        self._order = order
        self._per_sum = per_sum

    def of(self, add: Callable[[NDArray, NDArray], None], views: int, part: Pair) -> NDArray:
        """Return the sums of so many `views` over a `part` of the tiles, until the next call."""
        tiles = len(self._order)
        mine = slice(tiles * part[0] // part[1], tiles * (part[0] + 1) // part[1])
        total = self._array(0)[:views]
        for n, some in enumerate(batches(mine, self._per_sum) or [mine]):
            sums = self._array(min(n, 1))[:views]
            sums[...] = 0
            add(self._order[some], sums)
            if n:
                with np.errstate(all="ignore"):
                    total += sums
        return total


def tile_count(shape: tuple[int, ...], tile: tuple[int, ...]) -> int:
    """Return how many tiles cover an array."""
    return math.prod(-(-n // m) for n, m in zip(shape, tile, strict=True))
