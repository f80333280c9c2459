"""The projector for stacks of slices."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels.beams.footprint import PAD
from ..kernels.spec import PARALLEL, Spec
from ..kernels.stack.back import back
from ..kernels.stack.forward import forward
from ..kernels.stack.weights import COLUMNS, PIXELS, ROWS, PixelTable, Scratch
from ..threads import CHUNK, Tick, Work, in_chunks, run, spread, unravel
from . import plan
from .arrays import ALL, Factors, empty, part, read_only, zeros
from .base import Projector, Sums, batches, tile_count

#: Slices per slab, at most. A tile of more would not stay near the core.
WIDEST_SLAB = 64
#: Cycles per pixel and view to compute its weights, which all slices of a slab share.
WEIGHING = 4.0
#: Cycles per pixel and view to move one register of the slab.
MOVING = 3.5
#: Cycles per register of pixels in the 2D kernels, for parallel beams and for fans.
ALONE = 6.5, 12.0


class StackProjector(Projector):
    """Drives `kernels.stack` on whole slabs, and a 2D projector on the slices that are left."""

    def __init__(self, table: Table, plane: Projector) -> None:
        super().__init__(table, plane.options)
        self._plane = plane
        self.dtype = plane.dtype
        self.slow_paths = plane.slow_paths
        specs = [self._spec(2, registers=registers) for registers in (8, 4, 2, 1)]
        specs = [spec for spec in specs if spec.lanes <= WIDEST_SLAB]
        choices = [(spec, table.slices // spec.lanes + more) for spec in specs for more in (0, 1)]
        if plane.options.period:  # the band-limited pixel has no weights to share
            choices = [(specs[0], 0)]
        self._slab_spec, count = min(choices, key=lambda choice: self._cycles(*choice))
        lanes = self._slab_spec.lanes
        self._slabs = [slice(k * lanes, min((k + 1) * lanes, table.slices)) for k in range(count)]
        self._rest = range(count * lanes, table.slices)
        self._tiles = tile_count(table.shape, (ROWS, COLUMNS))
        self._view = table.bins[0] + 2 * PAD, lanes
        self._per_view = math.prod(self._view)
        self.name = "stack" if count else "stack, slice by slice"

    def _cycles(self, spec: Spec, slabs: int) -> float:
        rest = max(self.table.slices - slabs * spec.lanes, 0)
        per_slice = ALONE[self.table.beam != PARALLEL] / spec.native
        return slabs * (WEIGHING + MOVING * spec.registers) + rest * per_slice

    def _scratch(self) -> Scratch:
        return Scratch(
            zeros((PIXELS, self._slab_spec.lanes), self.dtype),
            PixelTable.new(self.dtype),
            np.full(self.table.bins[0] + 2 * PAD, -1, np.int32),
        )

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        def one_slice(n: int, tick: Tick) -> None:
            self._plane.forward(image[..., self._rest[n]], out[..., self._rest[n]], tick)

        if self._slabs:
            with self._interleaved(image, out) as arrays:
                self._project_slabs(*arrays, tick)
        spread(one_slice, len(self._rest), self.pixels * len(out), self.threads, tick)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        def one_slice(n: int, tick: Tick) -> None:
            k = self._rest[n]
            of_slice = [part(w, ALL, ALL, slice(k, k + 1))[..., 0] for w in weights]
            self._plane.back(sinogram[..., k], of_slice, out[..., k], tick)

        if self._slabs:
            with self._interleaved(sinogram, out) as arrays:
                self._back_slabs(*arrays, weights, tick)
        spread(one_slice, len(self._rest), self.pixels * len(sinogram), self.threads, tick)

    @contextmanager
    def _interleaved(self, given: NDArray, out: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield both arrays, or copies of their slabs where one slice lies after the other."""
        slabs = np.s_[..., : self._slabs[-1].stop]
        source, target = (
            empty(x[slabs].shape, x.dtype) if abs(x.strides[2]) > abs(x.strides[1]) else x
            for x in (given, out)
        )
        if source is not given:
            self._copy_across(given[slabs], source)
        yield source, target
        if target is not out:
            self._copy_across(target, out[slabs])

    def _copy_across(self, source: NDArray, target: NDArray) -> None:
        """Copy between those two layouts. NumPy alone would miss the cache for every number."""
        _, columns, slices = source.shape
        rows = max(CHUNK // (columns * slices), 1)

        def copy(some: slice) -> None:
            size = (some.stop - some.start) * columns
            between = np.empty((slices, plan.odd_pitch(size)), source.dtype)[:, :size]
            between = between.T.reshape(-1, columns, slices)
            between[...] = source[some]
            target[some] = between

        in_chunks(copy, len(source), rows, plan.COPY_COST * columns * slices, self.threads)

    def _project_slabs(self, image: NDArray, out: NDArray, tick: Tick) -> None:
        spec = self._slab_spec
        table = self.table
        image = read_only(image)
        batch = plan.views_per_pass(table, self._per_view, self.threads, self.pixels * spec.lanes)
        batch = min(batch, len(out))
        per_sum = plan.tiles_per_sum(table, PIXELS)
        order = plan.tile_order(self._tiles, per_sum)

        def make_work() -> Work:
            scratch = self._scratch()
            sums = Sums((batch, *self._view), self.dtype, order, per_sum)

            def project(slab: slice, views: slice) -> None:
                rows = table.views[views]

                def add(tiles: NDArray, data: NDArray) -> None:
                    forward(spec, rows, image, table.spans, slab.start, tiles, scratch, data)

                found = sums.of(add, len(rows), (0, 1))[:, PAD:-PAD, : slab.stop - slab.start]
                self._weigh_alone(found, (), views.start, out[views, :, slab])

            def work(start: int, stop: int) -> None:
                for n, views in unravel(start, stop, len(out)):
                    for some in batches(views, batch):
                        project(self._slabs[n], some)

            return work

        cost = self.pixels * self._slabs[-1].stop / len(self._slabs)
        run(make_work, len(self._slabs) * len(out), cost, self.threads, tick, batch)

    def _back_slabs(self, sinogram: NDArray, out: NDArray, weights: Factors, tick: Tick) -> None:
        batch = plan.views_per_pass_back(self.table, self._per_view)
        passes = batches(slice(0, len(sinogram)), batch)  # the last is the longest
        data = empty((passes[-1].stop - passes[-1].start, *self._view), self.dtype)
        data[:, :PAD] = data[:, -PAD:] = 0
        for slab in self._slabs:
            data[..., slab.stop - slab.start :] = 0
            of_slab = [part(w, ALL, ALL, slab) for w in weights]
            for views in passes:
                inner = data[: views.stop - views.start, PAD:-PAD, : slab.stop - slab.start]
                self._weigh(sinogram[views, :, slab], of_slab, views.start, inner)
                self._back_batch(views, data, slab, out, tick)

    def _back_batch(
        self, views: slice, data: NDArray, slab: slice, out: NDArray, tick: Tick
    ) -> None:
        spec = self._slab_spec
        rows = self.table.views[views]
        spans = self.table.spans

        def make_work() -> Work:
            scratch = self._scratch()
            return lambda *tiles: back(
                spec, rows, data, spans, slab.start, tiles, views.start == 0, scratch, out
            )

        layers = len(rows) * (slab.stop - slab.start)
        self._run_tiles(make_work, self._tiles, PIXELS, layers, tick)
