"""The projector for 2D images."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels.beams.footprint import PAD
from ..kernels.beams.line_detector import WIDEST_ANGLE
from ..kernels.plane import back, forward, forward_strip
from ..kernels.plane.bands import Source, copy_ahead
from ..kernels.plane.forward import Bands
from ..kernels.simd.memory import TRANSPOSED_ROWS
from ..kernels.spec import ARC, PARALLEL, Spec
from ..kernels.tiles import Pair
from ..threads import CHUNK, Tick, run_plainly
from . import plan, workspaces
from .arrays import Factors, empty, read_only
from .base import Options, Project, Projector, tile_count

#: Bins per pixel up to which float32 places a point on an arc well enough for 1e-5.
WIDEST_ON_ARC = 8.0
#: The most pixels of an image whose scratch memory is kept for the next call: about 2 MB.
SMALL_IMAGE = 2**18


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
        self._slots = table.bins[0] + 2 * PAD  # per view; each is four float64
        self._has_few_views = plan.fits_one_pass(table, 8 * self._slots)
        margins = 2 * self._strip_spec.lanes
        self._pitches = [plan.odd_pitch(_rounded_up(n) + margins) for n in table.shape[::-1]]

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
        if self._has_few_views:
            image = read_only(np.ascontiguousarray(image, self.dtype))
            self._project_views(partial(self._band_by_band, image), len(out), out, tick)
            return
        threads = self.threads
        copies = self._whole_copies(read_only(image), threads)
        batch = min(plan.views_per_pass(self.table, 8 * self._slots, threads), len(out))

        def make() -> Project:
            unused = self._source(read_only(np.empty((0, 0), self.dtype)), self._stage())
            bands = Bands(self.table.shape, self._height, copies, True, unused)
            return partial(self._project, bands, self._forward_scratch(batch))

        self._project_views(make, max(CHUNK // self._slots // batch, 1) * batch, out, tick)

    def _band_by_band(self, image: NDArray) -> Project:
        """Return one thread's projection of all views in one pass, which copies band after band."""
        shape = self.table.shape
        views = len(self.table.views)

        def make() -> tuple[tuple[NDArray, NDArray], NDArray, forward_strip.Scratch]:
            sizes = self._sizes(self._height)
            room = empty(max(sizes), self.dtype)
            straight = room[: sizes[0]].reshape(-1, self._pitches[0])
            turned = room[: sizes[1]].reshape(-1, self._pitches[1])
            return (straight, turned), self._stage(), self._forward_scratch(views)

        key = "forward", self.dtype, self._strip_spec.lanes, self._height, shape, self._slots, views
        is_small = self.pixels <= SMALL_IMAGE
        copies, stage, scratch = workspaces.kept(key, make) if is_small else make()
        bands = Bands(shape, self._height, copies, False, self._source(image, stage))
        return partial(self._project, bands, scratch)

    def _whole_copies(self, image: NDArray, threads: int) -> tuple[NDArray, NDArray]:
        """Return the padded image and its transpose, for many passes to share."""
        shape = self.table.shape
        sizes = self._sizes(_rounded_up(max(shape)))
        both = empty(sum(sizes), self.dtype)
        straight = both[: sizes[0]].reshape(-1, self._pitches[0])
        turned = both[sizes[0] :].reshape(-1, self._pitches[1])
        tops = [(side, top) for side in (0, 1) for top in range(0, shape[side], self._height)]

        def copy(start: int, stop: int) -> None:
            source = self._source(image, self._stage())
            for side, top in tops[start:stop]:
                rows = top, min(top + self._height, shape[side])
                copy_ahead(source, side == 1, rows, (straight, turned)[side][top:])

        run_plainly(copy, len(tops), plan.COPY_COST * self.pixels / len(tops), threads)
        return straight, turned

    def _sizes(self, most_rows: int) -> list[int]:
        """Return the numbers in so many padded rows of the image, and of its transpose."""
        rows = self.table.shape[0], _rounded_up(self.table.shape[1])
        return [min(n, most_rows) * pitch for n, pitch in zip(rows, self._pitches, strict=True)]

    def _project(
        self,
        bands: Bands,
        scratch: forward_strip.Scratch,
        views: NDArray,
        part: Pair,
        target: NDArray,
    ) -> NDArray:
        sums = self._fit_for_kernels(target)
        sums[...] = 0
        forward.forward(self._strip_spec, views, bands, part, scratch, sums)
        return sums

    def _source(self, image: NDArray, stage: NDArray) -> Source:
        return Source(image, self.table.spans, self._strip_spec.lanes, stage)

    def _stage(self) -> NDArray:
        return np.empty((TRANSPOSED_ROWS, self._height), self.dtype)

    def _forward_scratch(self, batch: int) -> forward_strip.Scratch:
        spec = self._strip_spec
        steepness = np.zeros(max(self.table.shape) + 3 * spec.lanes, self.dtype)
        scatter = self._scatter(spec, batch * self._slots, float)
        return forward_strip.Scratch(forward_strip.RowTable.new(self.dtype), steepness, scatter)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        table = self.table
        data = np.zeros((len(sinogram) + 1, back.GAP + table.bins[0]), self.dtype)
        image = self._fit_for_kernels(out)
        key = "back", self.dtype, self._edge

        def work(start: int, stop: int) -> None:
            tiles = start, stop
            scratch = workspaces.kept(key, lambda: _back_scratch(self.dtype, self._edge))
            back.back(self._block_spec, table.views, data, table.spans, tiles, scratch, image)

        self._weigh(sinogram, weights, 0, data[:-1, back.GAP :])
        self._run_tiles(lambda: work, self._tiles, self._edge**2, len(sinogram), tick)
        if image is not out:
            with np.errstate(all="ignore"):
                out[...] = image


def _rounded_up(count: int) -> int:
    return -(-count // TRANSPOSED_ROWS) * TRANSPOSED_ROWS


def _back_scratch(dtype: str, edge: int) -> back.Scratch:
    sums = empty(edge * edge, dtype)
    return back.Scratch(back.BlockTable.new(dtype), sums, np.empty((edge, edge)))
