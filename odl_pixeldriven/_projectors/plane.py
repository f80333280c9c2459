"""The projector for 2D images."""

import math

import numpy as np
from numpy.typing import NDArray

from .._geometry.table import Table
from .._kernels import plane
from .._kernels.footprint import PAD
from .._kernels.plane import COPIES, NOTES, TILE
from .._kernels.spec import Spec
from .base import Factors, Options, Project, Projector, read_only, rescaled, zeros
from .threads import Tick, Work, run


class PlaneProjector(Projector):
    """Drives `_kernels.plane`."""

    name = "2D"

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        self._keep_accurate()
        self._tiles = math.prod(-(-n // TILE) for n in table.shape)
        self._forward_spec = self._spec(registers=2, cells=4 - options.degree)
        self._back_spec = self._largest_block()

    def _largest_block(self) -> Spec:
        """Choose the vector of the backprojection so that its bins fit one permute."""
        cells = 4 - self.options.degree if self.options.area else 1
        if self.options.path == "portable":
            return self._spec(registers=2, cells=cells)
        choices = [(4, True), (2, True)]
        if (self.options.path, self.dtype) == ("avx2", "float32"):
            choices[0] = 2, False  # AVX2's permute of two registers takes three instructions
        typical, largest = self.table.ratios
        for registers, wide in choices:
            spec = self._spec(registers, wide, cells)
            diagonal = math.hypot(spec.block_height - 1, spec.block_width - 1)
            if diagonal * min(largest, 1.25 * typical) <= spec.window - 1:
                return spec
        self.slow_paths.append("pixels are too wide for permutes, so the backprojection gathers")
        return spec

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        spec, table, image = self._forward_spec, self.table, read_only(image)
        tiles = zeros((self._tiles, 2, TILE, TILE), self.dtype)

        def pack(start: int, stop: int) -> None:
            plane.pack(image, table.spans, tiles, start, stop)

        def make() -> Project:
            notes = zeros(NOTES, self.dtype)
            scatter = self._scatter(spec, batch * COPIES * (table.bins[0] + 2 * PAD))
            return lambda views, band, sums: plane.forward(
                spec, views, tiles, (table.shape[0], table.shape[1]), band, notes, scatter, sums
            )

        # Views share a tile while it is in the cache, as far as memory and Ctrl-C allow.
        spare = image.size // (64 * table.bins[0] * self.threads)
        batch = max(min(spare, 2**28 // image.size, 8), 1)
        run(lambda: pack, self._tiles, 4 * TILE * TILE, self.threads)
        self._project_views(make, self._tiles, out, tick, batch)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        spec, table = self._back_spec, self.table
        data = self._padded(sinogram, weights, slice(0, len(sinogram)))
        direct = out.flags.c_contiguous and out.dtype == self.dtype
        image = out if direct else np.empty(out.shape, self.dtype)

        def make_work() -> Work:
            notes, sums = zeros(NOTES, self.dtype), zeros(TILE * TILE, self.dtype)
            totals = np.empty(TILE * TILE)
            return lambda *band: plane.back(
                spec,
                table.views,
                table.bins[0],
                data,
                table.spans,
                band,
                notes,
                sums,
                totals,
                image,
            )

        tick = rescaled(tick, self.pixels / (self._tiles * TILE * TILE))
        run(make_work, self._tiles, TILE * TILE * len(sinogram), self.threads, tick)
        if not direct:
            with np.errstate(all="ignore"):
                out[...] = image
