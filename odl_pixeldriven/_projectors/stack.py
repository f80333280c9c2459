"""The projectors for stacks of slices."""

import math

import numpy as np
from numpy.typing import NDArray

from .._geometry.table import Table
from .._kernels import stack
from .._kernels.footprint import PAD
from .._kernels.scatter import PIXELS_PER_FOLD
from .base import Factors, Options, Projector, part, read_only, rescaled, scale, unravel, zeros
from .plane import PlaneProjector
from .threads import Tick, Work, run

#: Thinner stacks would leave lanes empty, and go slice by slice.
FEWEST_SLICES = 16
#: Views that share one copy of a tile, forward and back.
FORWARD_VIEWS, BACK_VIEWS = 32, 64

ALL = slice(None)


class SliceBySliceProjector(PlaneProjector):
    """Runs the 2D kernels on each slice of a thin stack."""

    name = "stack, slice by slice"

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        for k in range(self.table.slices):
            super().forward(image[..., k], out[..., k], tick)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        for k in range(self.table.slices):
            of_slice = [part(w, ALL, ALL, slice(k, k + 1))[..., 0] for w in weights]
            super().back(sinogram[..., k], of_slice, out[..., k], tick)


class StackProjector(Projector):
    """Drives `_kernels.stack`."""

    name = "stack"

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        self._keep_accurate()
        # A pixel costs about as much to set up as two registers of slices cost to move.
        self._slab_spec = min(
            (
                self._spec(registers)
                for registers in (8, 4, 2, 1)
                if self._spec(registers).lanes <= 64
            ),
            key=lambda spec: -(-table.slices // spec.lanes) * (spec.registers + 2),
        )
        lanes = self._slab_spec.lanes
        # A tile's voxels should stay in the first-level cache.
        self._edge = 8 if lanes * np.dtype(self.dtype).itemsize > 128 else 16
        self._tiles = math.prod(-(-n // self._edge) for n in table.shape)
        self._slabs = [
            slice(k, min(k + lanes, table.slices)) for k in range(0, table.slices, lanes)
        ]

    def _scratch(self) -> tuple[NDArray, NDArray, NDArray]:
        spec = self._slab_spec
        voxels = zeros((self._edge, self._edge, spec.lanes), self.dtype)
        return voxels, zeros(4 * spec.native, self.dtype), zeros(2 * spec.native, np.int32)

    def _sinogram(self, views: int) -> NDArray:
        return zeros((views, self.table.bins[0] + 2 * PAD, self._slab_spec.lanes), self.dtype)

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        spec, table, image = self._slab_spec, self.table, read_only(image)
        per_sum = PIXELS_PER_FOLD * table.bins[0] // self._edge**2
        # Views share a tile, as far as memory and Ctrl-C allow.
        per_view = (table.bins[0] + 2 * PAD) * spec.lanes
        spare = (image.size + out.size) // (4 * self.threads * per_view)
        batch = max(min(spare, 2**31 // (self.pixels * spec.lanes * spec.taps), FORWARD_VIEWS), 1)

        def make_work() -> Work:
            scratch = self._scratch()

            def project(slab: slice, views: slice) -> None:
                rows, target = table.views[views], out[views, :, slab]
                total = None
                for first in range(0, self._tiles, per_sum):
                    data, band = (
                        self._sinogram(len(rows)),
                        (first, min(first + per_sum, self._tiles)),
                    )
                    stack.forward(spec, rows, image, slab.start, band, *scratch, data)
                    with np.errstate(all="ignore"):
                        total = data if total is None else np.add(total, data, out=total)
                assert total is not None
                sums = total[:, PAD:-PAD, : target.shape[2]]
                scale(sums, [table.factor(views)[..., None]], target)

            def work(start: int, stop: int) -> None:
                for slab, views in unravel(start, stop, len(out)):
                    for q in range(views.start, views.stop, batch):
                        project(self._slabs[slab], slice(q, min(q + batch, views.stop)))

            return work

        count, cost = len(self._slabs) * len(out), image.size / len(self._slabs)
        run(make_work, count, cost, self.threads, tick, batch)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        out[...] = 0
        for slab in self._slabs:
            of_slab = [part(w, ALL, ALL, slab) for w in weights]
            for q in range(0, len(sinogram), BACK_VIEWS):
                self._back_batch(sinogram, of_slab, slice(q, q + BACK_VIEWS), slab, out, tick)

    def _back_batch(
        self,
        sinogram: NDArray,
        weights: Factors,
        views: slice,
        slab: slice,
        out: NDArray,
        tick: Tick,
    ) -> None:
        given, rows = sinogram[views, :, slab], self.table.views[views]
        data = self._sinogram(len(given))
        self._weigh(given, weights, views.start, data[:, PAD:-PAD, : given.shape[2]])

        def make_work() -> Work:
            scratch = self._scratch()
            return lambda *band: stack.back(
                self._slab_spec, rows, data, slab.start, band, *scratch, out
            )

        tick = rescaled(tick, self.pixels / (self._tiles * self._edge**2))
        run(make_work, self._tiles, self._edge**2 * len(given) * given.shape[2], self.threads, tick)
