"""The tasks of total variation on a store: each works on one slab, or on one tile of the sinogram.

A task reads only what an earlier round has finished, and never writes that. So it may run twice.
Variables have two *copies*, 0 and 1: a step reads one and writes the other. Volumes are stored
slice by slice, as ``[z, x, y]``, so that a task can read a few slices of its neighbours.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays
from .._operators.norm import inner
from .._parallel.threads import default_threads
from .._projectors import Options, Projector
from .._projectors.arrays import Factors, part
from .._sinograms.margin import inner_part
from .._sinograms.ramp import cosine_filtered
from .._tv.primal_dual import PrimalDual, lanczos_start
from .._tv.stopping import visibility
from .slabs import Window, cut, projector_for, rays_in
from .store import Store

Tile = tuple[slice, slice]


@dataclass(frozen=True, kw_only=True)
class Tasks:
    """What the tasks share. It holds nothing as large as a slab."""

    store: Store
    grid: Grid  #: with its margins
    margins: NDArray
    rays: Rays
    options: Options
    stack: bool
    view_weights: Factors
    has_slack: bool
    slabs: list[slice]
    windows: list[Window | None]
    tile: tuple[int, int]  #: its views and rows

    def tiles(self) -> list[Tile]:
        """Return the views and rows of each tile."""
        views = cut(len(self.rays.origin), self.tile[0])
        rows = cut(self.rays.bins.shape[1], self.tile[1])
        return [(some, more) for some in views for more in rows]

    # ---- Setting up

    def project_ones(self, k: int) -> None:
        """Project the user's image of ones."""
        self._project(k, self._inside(k).astype(self.options.dtype))

    def norms(self, tile: Tile) -> NDArray:
        """Return the weighted squares of the projections and of the data."""
        data, weights = self._data(tile)
        factors = [weights, *(part(w, tile[0]) for w in self.view_weights)]
        return np.array([inner(x, x, factors) for x in (self._projections(tile), data)])

    def start_lanczos(self, k: int, name: str) -> float:
        """Write and project the start of the search for the bound, and return its squares."""
        slices = range(self.slabs[k].start, self.slabs[k].stop)
        x = np.moveaxis(lanczos_start(self.grid.shape, slices, self.options.dtype), 2, 0)
        self._write_and_project(k, name, x)
        return inner(x, x, ())

    def filter_projections(self, tile: Tile, response: NDArray) -> float:
        """Filter the projections, and return their product with what they were."""
        found = self._projections(tile)
        self.store["back"][tile[0], :, tile[1]] = sharp = cosine_filtered(found.copy(), response)
        return inner(found, sharp, [part(w, tile[0]) for w in self.view_weights])

    def lanczos(self, k: int, factor: float, terms: dict[str, float], name: str) -> float:
        """Write and project the backprojection plus multiples of volumes; return its squares."""
        x = self._backprojection(k, factor)
        for other, multiple in terms.items():
            x += multiple * self.store[other][self.slabs[k]]
        self._write_and_project(k, name, x)
        return inner(x, x, ())

    def sensitivity(self, k: int, factor: float) -> NDArray:
        """Write the backprojection of ones within the user's image; return its squares and sum."""
        self.store["target"][self.slabs[k]] = seen = self._backprojection(
            k, factor, ones=True
        ) * self._inside(k)
        return np.array([inner(seen, seen, ()), seen.sum(dtype=float)])

    def write_visibility(self, k: int, usual: float) -> None:
        """Turn what `sensitivity` wrote into the voxels' weights."""
        self.store["visible"][self.slabs[k]] = visibility(
            self.store["target"][self.slabs[k]], usual
        )

    def project(self, k: int, copy: int) -> None:
        """Project the point ahead, as the last step would have."""
        self._project(k, self.store[f"ahead{copy}"][self.slabs[k]])

    # ---- The three rounds of a step

    def dual_step(self, tile: Tile, method: PrimalDual, step: int) -> None:
        """Move the dual variables on, and write what to backproject."""
        index = (tile[0], slice(None), tile[1])
        out = self._projections(tile)
        names = ["dual", "slack"][: 1 + self.has_slack]
        state = [self.store[f"{name}{1 - step % 2}"][index] for name in names]
        method.dual_step(step, out, *self._data(tile), state[0], state[-1])
        self.store["back"][index] = out
        for name, values in zip(names, state, strict=True):
            self.store[f"{name}{step % 2}"][index] = values

    def gradient_step(self, k: int, method: PrimalDual, step: int) -> None:
        """Write the image that is to be denoised."""
        target = self._backprojection(k, method.backprojection_factor(step))
        target += self.store[f"ahead{1 - step % 2}"][self.slabs[k]]
        self.store["target"][self.slabs[k]] = target

    def denoise(self, k: int, method: PrimalDual, step: int) -> NDArray:
        """Write and project the new image, and return the sums of `PrimalDual.relax`."""
        own = self.slabs[k]
        old = 1 - step % 2
        new = step % 2
        # What is wrong at the ends of these slices does not get as far as the slab.
        wide = slice(
            max(own.start - method.sweeps - 1, 0),
            min(own.stop + method.sweeps + 1, self.grid.shape[2]),
        )
        within = slice(own.start - wide.start, own.stop - wide.start)
        target = self.store["target"][wide]
        flow = [self.store[f"flow{n}{old}"][wide] for n in "zxy"]
        flow[0][-1] = 0
        x = np.empty_like(target)
        image = method.image
        image = Grid(
            np.roll(image.first, 1), np.roll(image.step, 1), (image.shape[2], *image.shape[:2])
        )
        threads = self.options.threads or default_threads()
        replace(method, image=image).denoise(step, target, (flow[0], flow[1], flow[2]), x, threads)
        del target
        for n in "zxy":
            self.store[f"flow{n}{new}"][own] = flow.pop(0)[within]
        self.store[f"image{new}"][own] = x = x[within]
        ahead = self.store[f"ahead{old}"][own]
        visible = self.store["visible"][own]
        sums = sum(method.relax(step, *planes) for planes in zip(x, ahead, visible, strict=True))
        del x
        self._write_and_project(k, f"ahead{new}", ahead)
        return np.asarray(sums)

    # ---- Slabs and their windows

    def _inside(self, k: int) -> NDArray:
        """Return a slab's mask of the user's image."""
        x, y, z = (
            np.isin(np.arange(n), np.arange(n)[some])
            for n, some in zip(self.grid.shape, inner_part(self.margins), strict=True)
        )
        return z[self.slabs[k], None, None] & x[:, None] & y

    def _batches(self, k: int) -> Iterator[tuple[slice, Window, Projector]]:
        """Yield the views of each row of tiles, what a slab meets of it, and its projector."""
        slab = self.grid.cut(self.slabs[k])
        window = self.windows[k]
        for views in cut(len(self.rays.origin), self.tile[0]):
            if window is not None and (own := window.within(views, window.rows)):
                yield (
                    views,
                    own,
                    projector_for(slab, rays_in(self.rays, own), self.options, self.stack),
                )

    def _write_and_project(self, k: int, name: str, x: NDArray) -> None:
        self.store[name][self.slabs[k]] = x
        self._project(k, x)

    def _project(self, k: int, x: NDArray) -> None:
        """Write a slab's own projections, in whole tiles."""
        x = np.ascontiguousarray(np.moveaxis(x, 0, 2))
        parts = self.store["parts"]
        columns, rows = self.rays.bins.shape
        height = self.tile[1]
        for views, own, projector in self._batches(k):
            found = np.empty((len(own.views), columns, own.rows.stop - own.rows.start), x.dtype)
            projector.forward(x, found)
            first = own.rows.start // height * height
            stop = min(-(-own.rows.stop // height) * height, rows)
            tiles = np.zeros((views.stop - views.start, columns, stop - first), x.dtype)
            tiles[own.views - views.start, :, own.rows.start - first : own.rows.stop - first] = (
                found
            )
            parts[k : k + 1, views, :, first:stop] = tiles[None]

    def _projections(self, tile: Tile) -> NDArray:
        """Return the sum of the slabs' projections."""
        views, rows = tile
        parts = self.store["parts"]
        shape = views.stop - views.start, self.rays.bins.shape[0], rows.stop - rows.start
        total = np.zeros(shape, self.options.dtype)
        for k, window in enumerate(self.windows):
            if window is not None and window.within(views, rows):
                total += parts[k : k + 1, views, :, rows][0]
        return total

    def _backprojection(self, k: int, factor: float, ones: bool = False) -> NDArray:
        total, found = np.zeros((2, *self.grid.cut(self.slabs[k]).shape), self.options.dtype)
        for views, own, projector in self._batches(k):
            shape = len(own.views), self.rays.bins.shape[0], own.rows.stop - own.rows.start
            values = np.ones(shape, total.dtype) if ones else self.store["back"][views, :, own.rows]
            values = values if len(values) == shape[0] else values[own.views - views.start]
            projector.back(
                values,
                [np.full((1, 1, 1), factor), *(part(w, own.views) for w in self.view_weights)],
                found,
            )
            total += found
        return np.ascontiguousarray(np.moveaxis(total, 2, 0))

    def _data(self, tile: Tile) -> tuple[NDArray, NDArray]:
        """Return a tile's data, with zeros where they have no weight, and its weights."""
        data = self.store["data"][tile[0], :, tile[1]]
        if not self.has_slack:
            return data, np.ones((1, 1, 1), data.dtype)
        weights = self.store["weights"][tile[0], :, tile[1]]
        return np.where(weights > 0, data, 0), weights
