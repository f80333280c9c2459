"""The projector for volumes that are not stacks."""

import math
from dataclasses import replace

from numpy.typing import NDArray

from .._geometry.table import Table
from .._kernels import volume
from .._kernels.footprint import PAD
from .._kernels.tiles import VIEWS_PER_SUM, Pair
from .._kernels.volume import DEPTH, TILE
from .base import Factors, Options, Project, Projector, read_only, rescaled, zeros
from .threads import Tick, Work, run

BRICK = TILE, TILE, DEPTH


class VolumeProjector(Projector):
    """Drives `_kernels.volume`."""

    name = "3D"

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        self._keep_accurate()
        self._bricks = math.prod(-(-n // m) for n, m in zip(table.shape, BRICK, strict=True))
        self._padded_bins = math.prod(n + 2 * PAD for n in table.bins)
        # Forms are B, U, V; the third number of each is its step along the lanes.
        upright = bool(abs(table.views[:, [2, 6]]).max() * DEPTH < 1e-13)
        self._volume_spec = replace(self._spec(), upright=upright)
        if not upright:
            self.slow_paths.append(
                "the detector's second axis is not along z, so the backprojection gathers"
            )

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        spec, image = self._volume_spec, read_only(image)
        copies = 4 if self.table.ratios[0] < 0.5 and self._padded_bins < 2**20 else 1
        slots = copies * self._padded_bins
        # Views share a brick while it is in the cache, as far as memory and Ctrl-C allow.
        spare, longest = (image.size + out.size) // 2, 2**26 if spec.taps > 2 else 2**28
        batch = max(
            min(spare // (5 * slots * self.threads), longest // max(image.size, slots), 8), 1
        )

        def make() -> Project:
            voxels, scatter = zeros(BRICK, self.dtype), self._scatter(spec, batch * slots)

            def project(views: NDArray, band: Pair, sums: NDArray) -> None:
                for q in range(0, len(views), batch):
                    some = slice(q, q + batch)
                    volume.forward(
                        spec,
                        views[some],
                        image,
                        self.table.spans,
                        band,
                        copies,
                        voxels,
                        scatter,
                        sums[some],
                    )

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
            voxels = zeros(BRICK, self.dtype)
            return lambda *band: volume.back(spec, rows, bins, data, table.spans, band, voxels, out)

        tick = rescaled(tick, self.pixels / (self._bricks * math.prod(BRICK)))
        run(make_work, self._bricks, math.prod(BRICK) * len(rows), self.threads, tick)
