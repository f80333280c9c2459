"""The kernels for lines, along another axis of the volume or of the panel."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..geometry.grid import Grid
from ..geometry.rays import Fronts, Rays
from ..geometry.table import Table
from ..threads import Tick, run_plainly
from .arrays import Factors
from .base import Options, Projector
from .volume import LineProjector, suits_lines


class TransposedProjector(Projector):
    """Hands transposed views of the arrays to the projector of the transposed scan."""

    def __init__(self, table: Table, inner: Projector, axes: list[int], swap: bool) -> None:
        super().__init__(table, inner.options)
        self._inner = inner
        self._axes = axes
        self._swap = swap
        self.name = inner.name
        self.effort = inner.effort
        self.dtype = inner.dtype
        self.slow_paths = inner.slow_paths

    def _panels(self, array: NDArray) -> NDArray:
        return array.mT if self._swap else array

    def forward(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        lines = image.transpose(self._axes)
        if self._copies(lines):
            lines = self._copy(lines, np.empty(lines.shape, lines.dtype))
        self._inner.forward(lines, self._panels(out), tick)

    def back(self, sinogram: NDArray, weights: Factors, out: NDArray, tick: Tick = None) -> None:
        target = out.transpose(self._axes)
        lines = np.empty(target.shape, out.dtype) if self._copies(target) else target
        self._inner.back(self._panels(sinogram), [self._panels(w) for w in weights], lines, tick)
        if lines is not target:
            self._copy(lines, target)

    def _copies(self, lines: NDArray) -> bool:
        """Tell whether to copy a volume: the kernels read it once for each few views."""
        return lines.strides[-1] > 2 * lines.itemsize and len(self.table.views) > 8

    def _copy(self, given: NDArray, out: NDArray) -> NDArray:
        def work(start: int, stop: int) -> None:
            for first in range(0, given.shape[2], 16):  # few enough lines to stay in the cache
                some = np.s_[start:stop, :, first : first + 16]
                out[some] = given[some]

        run_plainly(work, len(given), 8 * given[0].size, self.threads)
        return out


def along_other_axes(
    image: Grid, rays: Rays, tabulate: Callable[[Grid, Rays], Table], table: Table, options: Options
) -> Projector | None:
    """Return a projector of lines for a volume, if some order of the axes allows one."""
    found = []
    for axes, swap in _orders(image, rays):
        other = tabulate(*_transposed(image, rays, axes, swap))
        if suits_lines(other, options):
            found.append(TransposedProjector(table, LineProjector(other, options), axes, swap))
    return min(found, key=lambda projector: len(projector.slow_paths), default=None)


def _orders(image: Grid, rays: Rays) -> Iterator[tuple[list[int], bool]]:
    """Yield each order that ends in an axis along the panel, the longest first.

    The orders are cyclic, so an arc keeps its handedness.
    """
    along = np.abs(rays.axes / np.linalg.norm(rays.axes, axis=2, keepdims=True)).min(axis=0)
    for axis in np.argsort(image.shape, kind="stable")[::-1].tolist():
        swap = bool(along[0, axis] > along[1, axis])
        if along[:, axis].max() > 0.5 and (swap or axis != 2) and not (swap and rays.curvature):
            yield [(axis + 1) % 3, (axis + 2) % 3, axis], swap


def _transposed(image: Grid, rays: Rays, axes: list[int], swap: bool) -> tuple[Grid, Rays]:
    def ordered(grid: Grid, order: list[int]) -> Grid:
        return Grid(grid.first[order], grid.step[order], tuple(grid.shape[n] for n in order))

    bins = [1, 0] if swap else [0, 1]
    field = rays.field
    if isinstance(field, Fronts):
        field = Fronts(field.sources[:, axes], field.headings[:, axes])
    return ordered(image, axes), replace(
        rays,
        origin=rays.origin[:, axes],
        axes=rays.axes[:, bins][..., axes],
        bins=ordered(rays.bins, bins),
        source=None if rays.source is None else rays.source[:, axes],
        direction=None if rays.direction is None else rays.direction[:, axes],
        field=field,
    )
