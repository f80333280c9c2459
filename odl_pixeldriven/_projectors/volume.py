"""The projector for volumes that are not stacks."""

import math
from dataclasses import replace

from numpy.typing import NDArray

from .._geometry.table import Table
from .._kernels import volume
from .._kernels.footprint import PAD
from .._kernels.tiles import VIEWS_PER_SUM, Pair
from .._kernels.volume import TILE
from .base import Factors, Options, Project, Projector, read_only, rescaled, zeros
from .threads import Tick, Work, run


class VolumeProjector(Projector):
    """Drives `_kernels.volume`."""

    name = "3D"

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        self._keep_accurate()
        # Long lines stream well, but float32 must place their ends to 1e-5 of a bin.
        depth = 64 if table.ratios[1] < 2 else 32 if table.ratios[1] < 4 else 16
        self._brick = TILE, TILE, min(depth, -(-table.shape[2] // 16) * 16)
        self._bricks = math.prod(-(-n // m) for n, m in zip(table.shape, self._brick, strict=True))
        self._padded_bins = math.prod(n + 2 * PAD for n in table.bins)
        # Forms are B, U, V; the third number of each is its step along the lanes.
        upright = bool(abs(table.views[:, [2, 6]]).max() * depth < 1e-13)
        self._volume_spec = replace(self._spec(), upright=upright)
        if not upright:
            self.slow_paths.append(
                "the detector's second axis is not along z, so the backprojection gathers"
            )

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        spec, image, spans = self._volume_spec, read_only(image), self.table.spans
        copies = 4 if self.table.ratios[0] < 0.5 and self._padded_bins < 2**20 else 1
        slots = copies * self._padded_bins
        # Views share a brick while it is in the cache, as far as memory and Ctrl-C allow.
        spare, longest = (image.size + out.size) // 2, 2**26 if spec.taps > 2 else 2**28
        batch = max(
            min(spare // (5 * slots * self.threads), longest // max(image.size, slots), 8), 1
        )

        def make() -> Project:
            voxels, scatter = zeros(self._brick, self.dtype), self._scatter(spec, batch * slots)

            def project(views: NDArray, band: Pair, sums: NDArray) -> None:
                for q in range(0, len(views), batch):
                    rows, target = views[q : q + batch], sums[q : q + batch]
                    volume.forward(spec, rows, image, spans, band, copies, voxels, scatter, target)

            return project

        self._project_views(make, self._bricks, out, tick, batch)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        out[...] = 0
        spare = (sinogram.size + out.size) // 2
        batch = max(min(spare // self._padded_bins, VIEWS_PER_SUM // 2), 1)
        for q in range(0, len(sinogram), batch):
            self._back_batch(sinogram, weights, slice(q, q + batch), out, tick)

    def _back_batch(
        self, sinogram: NDArray, weights: Factors, views: slice, out: NDArray, tick: Tick
    ) -> None:
        spec, table = self._volume_spec, self.table
        data, rows = self._padded(sinogram, weights, views), table.views[views]
        bins = table.bins[0], table.bins[1]

        def make_work() -> Work:
            voxels = zeros(self._brick, self.dtype)
            return lambda *band: volume.back(spec, rows, bins, data, table.spans, band, voxels, out)

        tick = rescaled(tick, self.pixels / (self._bricks * math.prod(self._brick)))
        run(make_work, self._bricks, math.prod(self._brick) * len(rows), self.threads, tick)
