"""The projectors for volumes that are not stacks."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels.beams.footprint import PAD
from ..kernels.cone import general_forward_back as general
from ..kernels.cone import layers, line_table
from ..kernels.cone import lines_forward_back as lines
from ..kernels.cone.line_table import SIDE
from ..kernels.cone.piece_table import PieceTable
from ..kernels.simd.cpu import has_neon
from ..kernels.spec import ARC, Spec
from ..kernels.tiles import Pair
from ..threads import Tick, Work
from . import plan
from .arrays import Factors, read_only, zeros
from .base import Options, Project, Projector, Sums, batches, tile_count

Add: TypeAlias = Callable[[NDArray, NDArray, NDArray], None]

#: Rows per voxel for which lines pay. Outside, most lanes of their permutes would stay empty.
LINE_STEPS = 0.15, 64.0
#: A step along z of this share of the others is rounding: over a line, it is below the tolerance.
ROUNDING = {"float32": 1e-9, "float64": 2e-15}
#: Columns per voxel by which a line may drift across a panel.
MOST_DRIFT = 0.3
#: How many times as many rows a step across the lines may cover as one along them.
MOST_SIDEWAYS = 2.0
#: Rows per voxel up to which a tilted panel is better read by windows of one register, on AVX2.
NARROW = 1.1
#: Bins per voxel up to which float32 is good for 1e-5, for points and for areas, and up to which
#: a vector's positions fit the kernels' fixed point.
WIDEST_LINES_IN_FLOAT32 = 6.0, 16.0


class _BrickProjector(Projector):
    """Cuts a volume into bricks, and the views into batches."""

    name = "3D"
    effort = plan.TILTED_COST
    _brick: tuple[int, int, int]
    #: Of one view, as the backprojection reads it, and where its bins lie.
    _padded: tuple[int, ...]
    _inner: tuple[slice | int, ...]
    #: Of one view, as the projection writes it, and where its bins lie.
    _panel: Pair
    _on_panel: tuple[slice, slice]
    #: Numbers that the projection needs beside each panel.
    _scratch_per_view = 0
    #: Views per pass that the kernel's indices allow.
    _most_views = plan.MOST_VIEWS

    @abstractmethod
    def _projection(self, image: NDArray, batch: int) -> Add:
        """Return one thread's function that adds some views of some bricks to panels."""

    @abstractmethod
    def _backprojection(self, views: NDArray, data: NDArray, fresh: bool, out: NDArray) -> Work:
        """Return one thread's function that adds `data` to some bricks of `out`, or writes it."""

    @property
    def _bins(self) -> Pair:
        return self.table.bins[0], self.table.bins[1]

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        table = self.table
        bricks = tile_count(self.table.shape, self._brick)
        per_sum = plan.tiles_per_sum(table, math.prod(self._brick))
        order = plan.tile_order(bricks, per_sum)
        per_view = self._scratch_per_view + math.prod(self._panel) * (1 + (bricks > per_sum))
        batch = min(plan.views_per_pass(table, per_view, self.threads), self._most_views, len(out))

        def make() -> Project:
            add = self._projection(read_only(image), batch)
            sums = Sums((batch, *self._panel), self.dtype, order, per_sum)
            return lambda views, part, _: sums.of(partial(add, views), len(views), part)[
                :, *self._on_panel
            ]

        self._project_views(make, batch, out, tick)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        table = self.table
        bricks = tile_count(self.table.shape, self._brick)
        batch = min(plan.views_per_pass_back(table, math.prod(self._padded)), len(sinogram))
        data = zeros((batch, *self._padded), self.dtype)
        for some in batches(slice(0, len(sinogram)), batch):
            views = table.views[some]
            self._weigh(sinogram[some], weights, some.start, data[: len(views), *self._inner])
            if data.ndim == 4:
                data[: len(views), :-1, :, 1] = data[: len(views), 1:, :, 0]
            make_work = partial(self._backprojection, views, data, some.start == 0, out)
            self._run_tiles(make_work, bricks, math.prod(self._brick), len(views), tick)


class LineProjector(_BrickProjector):
    """Drives `kernels.cone.lines_forward_back`."""

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        level, upright = _stance(table, options)
        if upright:
            self.effort = plan.UPRIGHT_COST
        else:
            self.slow_paths.append(
                "the panel is rolled, so each voxel has its own columns"
                if level
                else "the panel is tipped, so each voxel has its own depth and columns"
            )
        if table.steps.longest.max() > WIDEST_LINES_IN_FLOAT32[options.area]:
            self._use_float64("voxels are too wide for float32")
        spec = self._forth = self._back = self._spec(level=level, upright=upright)
        if not upright and spec.reloads and not spec.double and table.steps.typical[1] <= NARROW:
            self._back = self._spec(level=level, wide=False)
        depth = plan.line_length(table.shape[2], plan.LINE, spec.lanes)
        self._brick = line_table.ROWS if upright else layers.ROWS, line_table.COLUMNS, depth
        columns, rows = self._bins
        margin = self._back.window + (0 if upright else layers.GROUP_BACK)
        self._padded = columns + 2 * SIDE + 1, plan.odd_pitch(margin + rows)
        self._inner = np.s_[SIDE : SIDE + columns, margin : margin + rows]
        self._panel = columns + 2 * SIDE, plan.odd_pitch(rows if upright else rows + spec.lanes)
        self._on_panel = np.s_[SIDE:-SIDE, :rows]

    def _scratch(self, spec: Spec) -> line_table.Scratch:
        count = self._brick[0] * self._brick[1]
        voxels = zeros((count + 1, spec.window + self._brick[2]), self.dtype)
        shares = zeros((self._padded[0], count), self.dtype)
        kind = line_table.LineTable if spec.upright else PieceTable
        return line_table.Scratch(voxels, kind.new(self.dtype), shares)

    def _projection(self, image: NDArray, batch: int) -> Add:
        spec = self._forth
        scratch = self._scratch(self._forth)
        spans = self.table.spans

        return lambda views, bricks, panels: lines.forward(
            spec, views, self._bins, image, spans, bricks, scratch, panels
        )

    def _backprojection(self, views: NDArray, data: NDArray, fresh: bool, out: NDArray) -> Work:
        spec = self._back
        scratch = self._scratch(self._back)
        spans = self.table.spans
        return lambda *bricks: lines.back(
            spec, views, self._bins, data, spans, bricks, fresh, scratch, out
        )


class VolumeProjector(_BrickProjector):
    """Drives `kernels.cone.general_forward_back`."""

    def __init__(self, table: Table, options: Options) -> None:
        super().__init__(table, options)
        self.slow_paths.append(
            "no axis of the volume runs along the panel's bins closely enough for this CPU, or the "
            "bins are far from the voxels' size, so each voxel scatters and gathers by itself"
        )
        self._keep_accurate()
        if table.beam == ARC:
            self._use_float64("the panel is curved")
        self._voxels = self._spec()
        longest = plan.GENERAL_LINE // (1 + int(min(table.steps.longest.max() / 2, 3)))
        self._brick = general.EDGE, general.EDGE, plan.line_length(table.shape[2], longest, 16)
        columns, rows = self._bins
        self._slots = (columns + 2 * PAD) * (rows + 2 * PAD)
        self._padded = columns + 2 * PAD, rows + 2 * PAD, 2
        self._inner = np.s_[PAD:-PAD, PAD:-PAD, 0]
        self._panel = self._bins
        self._on_panel = np.s_[:, :]
        self._scratch_per_view = 4 * self._slots
        self._most_views = (2**31 - 1) // (4 * self._slots)  # int32

    def _lines(self) -> NDArray:
        return zeros((general.EDGE**2, self._brick[2]), self.dtype)

    def _projection(self, image: NDArray, batch: int) -> Add:
        spec = self._voxels
        spans = self.table.spans
        voxels = self._lines()
        scatter = self._scatter(spec, batch * self._slots, self.dtype)

        return lambda views, bricks, panels: general.forward(
            spec, views, image, spans, bricks, voxels, scatter, panels
        )

    def _backprojection(self, views: NDArray, data: NDArray, fresh: bool, out: NDArray) -> Work:
        spec = self._voxels
        voxels = self._lines()
        spans = self.table.spans
        return lambda *bricks: general.back(
            spec, views, self._bins, data, spans, bricks, fresh, voxels, out
        )


def _keeps_along_z(table: Table, options: Options, form: int) -> bool:
    """Tell whether form 0, the depth, or form 1, that of the columns, is constant along z."""
    steps = np.abs(table.views[:, 4 * form : 4 * form + 3])
    return bool(steps[:, 2].max() <= ROUNDING[options.dtype] * steps.max())


def _stance(table: Table, options: Options) -> tuple[bool, bool]:
    """Tell whether the lines along z are level, and whether they are upright, as in `Spec`."""
    level = _keeps_along_z(table, options, 0) and (table.steps.sideways <= 1 or not options.area)
    return level, level and _keeps_along_z(table, options, 1)


def suits_lines(table: Table, options: Options) -> bool:
    """Tell whether each line along z runs along the panel's second axis, give or take a drift."""
    steps = table.steps
    level, upright = _stance(table, options)
    if not LINE_STEPS[0] <= steps.shortest <= steps.longest.max() <= LINE_STEPS[1]:
        return False
    if upright:
        return True
    # The rows that a kernel looks at, and so all between them, lie on one side of the point where
    # the lines vanish.
    slopes = table.views[:, [10]] - table.views[:, [2]] * [0, table.bins[1] + 2 * PAD]
    return bool(
        table.beam != ARC
        and steps.longest[0, 2] <= MOST_DRIFT
        and (slopes.prod(axis=1) > 0).all()
        and math.prod(n + 2 * PAD + 64 for n in table.bins) < 2**31  # int32
        and (level or steps.sideways <= MOST_SIDEWAYS)
        and _beats_scattering(level, options)
    )


def _beats_scattering(level: bool, options: Options) -> bool:
    """Tell whether casting each tap pays. It takes permutes, and for a tipped line long vectors."""
    if options.path == "portable":
        return level and has_neon()
    return level or options.area or options.path == "avx512"
