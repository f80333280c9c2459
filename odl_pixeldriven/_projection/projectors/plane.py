"""The projector for 2D images."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels.beams.footprint import PAD
from ..kernels.beams.line_detector import WIDEST_ANGLE
from ..kernels.plane import back, forward, forward_strip
from ..kernels.spec import ARC, PARALLEL, Spec
from ..kernels.tiles import Pair
from ..threads import CHUNK, SMALLEST_SHARED, Tick, run
from . import plan, workspaces
from .arrays import Factors, empty, read_only, scale
from .base import Options, Project, Projector, tile_count

#: Bins per pixel up to which float32 places a point on an arc well enough for 1e-5.
WIDEST_ON_ARC = 8.0
#: The most pixels of an image whose two copies are kept for the next call.
SMALL_IMAGE = 2**17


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
        self._height = plan.band_height(table, self._strip_spec.lanes)
        self._tiles = tile_count(table.shape, (self._edge, self._edge))
        views = len(table.views)
        cost = views * (self.effort * self.pixels + plan.BIN_COST * table.bins[0])
        #: Whether a call is one task of one thread, whose overhead would rival its kernels.
        self._is_small = cost < SMALLEST_SHARED and plan.image_parts(table) == 1
        self._is_small &= views * table.bins[0] < CHUNK and self.pixels <= SMALL_IMAGE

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
        if self._is_small and tick is None:
            return self._forward_at_once(read_only(image), out)
        spec = self._strip_spec
        table = self.table
        image = read_only(image)
        threads = self.threads
        copies = self._padded_copies()
        batch = self._views_per_pass(threads)

        def pack(start: int, stop: int) -> None:
            forward.pack(image, table.spans, spec.lanes, copies, (start, stop))

        def make() -> Project:
            scratch = self._forward_scratch(batch)
            return lambda views, part, target: self._project(views, copies, part, scratch, target)

        run(lambda: pack, table.shape[0], 8 * table.shape[1], threads, batch=forward.SQUARE)
        slots = table.bins[0] + 2 * PAD
        self._project_views(make, max(CHUNK // slots // batch, 1) * batch, out, tick)

    def _forward_at_once(self, image: NDArray, out: NDArray) -> None:
        spec = self._strip_spec
        table = self.table
        key = "forward", self.dtype, spec.lanes, table.shape, table.bins, len(out)
        copies, scratch = workspace = workspaces.take(
            key, lambda: (self._padded_copies(), self._forward_scratch(self._views_per_pass(1)))
        )
        forward.pack(image, table.spans, spec.lanes, copies, (0, table.shape[0]))
        sums = self._project(table.views, copies, (0, 1), scratch, out)
        workspaces.give_back(key, workspace)
        scale(sums, [self._factor], out)

    def _project(
        self,
        views: NDArray,
        copies: tuple[NDArray, NDArray],
        part: Pair,
        scratch: forward_strip.Scratch,
        target: NDArray,
    ) -> NDArray:
        sums = self._fit_for_kernels(target)
        sums[...] = 0
        forward.forward(self._strip_spec, views, copies, self._height, part, scratch, sums)
        return sums

    @cached_property
    def _factor(self) -> NDArray:
        """The table's factor on the whole of a small sinogram."""
        source = self.table.factor
        factor = source(slice(0, len(self.table.views))) if callable(source) else source
        return factor.reshape(factor.shape + (1,) * (2 - factor.ndim))

    def _padded_copies(self) -> tuple[NDArray, NDArray]:
        """Return room for the image and its transpose."""
        shape = self.table.shape
        shapes = [
            (m, plan.odd_pitch(n + 2 * self._strip_spec.lanes)) for m, n in (shape, shape[::-1])
        ]
        both = empty(sum(map(math.prod, shapes)), self.dtype)
        split = math.prod(shapes[0])
        return both[:split].reshape(shapes[0]), both[split:].reshape(shapes[1])

    def _views_per_pass(self, threads: int) -> int:
        slots = self.table.bins[0] + 2 * PAD  # each is four float64
        return min(plan.views_per_pass(self.table, 8 * slots, threads), len(self.table.views))

    def _forward_scratch(self, batch: int) -> forward_strip.Scratch:
        spec = self._strip_spec
        steepness = np.zeros(max(self.table.shape) + 3 * spec.lanes, self.dtype)
        scatter = self._scatter(spec, batch * (self.table.bins[0] + 2 * PAD), float)
        return forward_strip.Scratch(forward_strip.RowTable.new(self.dtype), steepness, scatter)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        table = self.table
        data = np.zeros((len(sinogram) + 1, back.GAP + table.bins[0]), self.dtype)
        image = self._fit_for_kernels(out)
        key = "back", self.dtype, self._edge

        def work(start: int, stop: int) -> None:
            tiles = start, stop
            scratch = workspaces.take(key, lambda: _back_scratch(self.dtype, self._edge))
            back.back(self._block_spec, table.views, data, table.spans, tiles, scratch, image)
            workspaces.give_back(key, scratch)

        if self._is_small and tick is None:
            scale(sinogram, [self._factor, *weights], data[:-1, back.GAP :])
            work(0, self._tiles)
        else:
            self._weigh(sinogram, weights, 0, data[:-1, back.GAP :])
            self._run_tiles(lambda: work, self._tiles, self._edge**2, len(sinogram), tick)
        if image is not out:
            with np.errstate(all="ignore"):
                out[...] = image


def _back_scratch(dtype: str, edge: int) -> back.Scratch:
    sums = empty(edge * edge, dtype)
    return back.Scratch(back.BlockTable.new(dtype), sums, np.empty((edge, edge)))
