"""The projector for 2D images."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels.beams.footprint import PAD
from ..kernels.beams.line_detector import WIDEST_ANGLE
from ..kernels.plane import back, forward, forward_strip
from ..kernels.spec import ARC, PARALLEL, Spec
from ..kernels.tiles import Pair
from ..threads import CHUNK, Tick, Work, run
from . import plan
from .arrays import Factors, empty, read_only
from .base import Options, Project, Projector, tile_count

#: Bins per pixel up to which float32 places a point on an arc well enough for 1e-5.
WIDEST_ON_ARC = 8.0


class PlaneProjector(Projector):
    """Drives `kernels.plane`."""

    name = "2D"

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        self._keep_accurate()
        if table.beam == ARC and not options.area and table.steps.longest.max() > WIDEST_ON_ARC:
            self._use_float64("pixels next to the source are too wide for float32 on an arc")
        self.effort = 1 if table.beam == PARALLEL else plan.FAN_COST
        self._edge = plan.tile_edge(table)
        self._centred = table.beam == ARC and self.dtype == "float32" and self._is_centred()
        self._strip_spec = self._strips()
        self._block_spec = self._largest_block()

    def _is_centred(self) -> bool:
        """Tell whether an arc suits the kernels' short cut, and note why if not."""
        views = self.table.views
        # Moving the source off the arc's centre moves a shadow by about ``A + C`` over ``B``.
        lever = np.array([*self.table.shape, 1])
        off = np.abs(views[:, :3] + views[:, 6:9]) @ lever / (np.abs(views[:, 3:6]) @ lever)
        farthest = max(plan.band_height(self.table, 16) / 2 + 9, 0.71 * self._edge)
        if off.max() * views[0, 10] > 1e-8:
            self.slow_paths.append("the arc is not centred on the source")
        elif 2 * farthest * self.table.steps.longest.max() > WIDEST_ANGLE * views[0, 10]:
            self.slow_paths.append("the arc's source is near the image")
        else:
            return True
        return False

    def _strips(self) -> Spec:
        """Choose the taps for what a lane sweeps where pixels are as wide as bins."""
        options = self.options
        native = self._spec().native
        sweep = 1 + options.area + (self.table.beam != PARALLEL)  # in pixels, with a fan's drift
        taps = options.degree + 1 + sweep
        # A fan's rays drift apart, so its strips are narrower.
        registers = 2 if self.table.beam == PARALLEL else 16 // native
        return self._spec(taps, registers=registers, centred=self._centred)

    def _blocks(self) -> Iterator[Spec]:
        """Yield the vectors of the backprojection, from the fastest to the widest in bins."""
        if self.options.path == "portable":
            yield self._spec(registers=4, centred=self._centred)
            return
        usual = 4 if self._spec().native == 16 else 2
        for registers, wide in (usual, False), (usual, True), (2, True), (1, True):
            yield self._spec(registers=registers, wide=wide, centred=self._centred)

    def _largest_block(self) -> Spec:
        """Choose the vector of the backprojection so that its bins fit one window."""
        steps = self.table.steps
        # Few tiles have the longest steps, but those whose windows do not fit are far slower.
        step = min((2 * steps.longest.max() + steps.typical[0]) / 3, 2 * steps.typical[0])
        for spec in self._blocks():
            span = math.hypot(spec.block_height - 1, spec.block_width - 1)
            if span * step <= spec.window - 1.01 or not spec.permutes:
                return spec
        if span * steps.typical[0] > spec.window - 1.01:
            self.slow_paths.append(
                "pixels are too wide for permutes, so the backprojection gathers"
            )
        return spec

    def _fit_for_kernels(self, out: NDArray) -> NDArray:
        """Return `out` if the kernels can write to it, and else an array that they can."""
        fit = out.flags.c_contiguous and out.dtype == self.dtype
        return out if fit else np.empty(out.shape, self.dtype)

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        spec = self._strip_spec
        table = self.table
        image = read_only(image)
        shapes = [
            (m, plan.odd_pitch(n + 2 * spec.lanes)) for m, n in (table.shape, table.shape[::-1])
        ]
        both = empty(sum(map(math.prod, shapes)), self.dtype)
        split = math.prod(shapes[0])
        copies = both[:split].reshape(shapes[0]), both[split:].reshape(shapes[1])
        slots = table.bins[0] + 2 * PAD
        height = plan.band_height(table, spec.lanes)
        # A slot is four float64.
        batch = plan.views_per_pass(table, 8 * slots, self.threads)

        def pack(start: int, stop: int) -> None:
            forward.pack(image, table.spans, spec.lanes, copies, (start, stop))

        def make() -> Project:
            steepness = np.zeros(max(table.shape) + 3 * spec.lanes, self.dtype)
            scatter = self._scatter(spec, batch * slots, float)
            scratch = forward_strip.Scratch(
                forward_strip.RowTable.new(self.dtype), steepness, scatter
            )

            def project(views: NDArray, part: Pair, target: NDArray) -> NDArray:
                sums = self._fit_for_kernels(target)
                sums[...] = 0
                forward.forward(spec, views, copies, height, part, scratch, sums)
                return sums

            return project

        run(lambda: pack, table.shape[0], 8 * table.shape[1], self.threads, batch=forward.SQUARE)
        self._project_views(make, max(CHUNK // slots // batch, 1) * batch, out, tick)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        spec = self._block_spec
        table = self.table
        edge = self._edge
        data = np.zeros((len(sinogram) + 1, back.GAP + table.bins[0]), self.dtype)
        self._weigh(sinogram, weights, 0, data[:-1, back.GAP :])
        image = self._fit_for_kernels(out)

        def make_work() -> Work:
            sums = empty(edge * edge, self.dtype)
            totals = np.empty((edge, edge))
            scratch = back.Scratch(back.BlockTable.new(self.dtype), sums, totals)
            return lambda *tiles: back.back(
                spec, table.views, data, table.spans, tiles, scratch, image
            )

        self._run_tiles(
            make_work, tile_count(table.shape, (edge, edge)), edge**2, len(sinogram), tick
        )
        if image is not out:
            with np.errstate(all="ignore"):
                out[...] = image
