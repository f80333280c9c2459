"""The tasks of total variation on a store: each works on one slab, or on one tile of the sinogram.

A task reads arrays that an earlier round has finished, and writes arrays that are new in its own
round. So it may run twice, or late. Volumes are stored slice by slice, as ``[z, x, y]``, so that a
task can read a few slices of its neighbours. The projections of a volume are stored as one part per
slab, and are added up where they are read.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._operators.norm import inner
from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays
from .._projection.geometry.windows import Window, cut, rays_in
from .._projection.projectors import Options, Projector
from .._projection.projectors.arrays import ALL, Factors, part
from .._projection.threads import default_threads
from .._solvers.margin import inner_part
from .._solvers.primal_dual import PrimalDual, lanczos_start
from .._solvers.ramp import cosine_filtered
from .._solvers.stopping import visibility
from .stored_array import StoredArray
from .workers import projector_for

#: An index into the sinogram: some views, all columns, and some rows.
Tile: TypeAlias = tuple[slice, slice, slice]
Arrays: TypeAlias = Mapping[str, StoredArray]

#: The components of the denoiser's dual variable, in the stored order of the axes.
TV_DUAL = "tv_dual_z", "tv_dual_x", "tv_dual_y"


@dataclass(frozen=True, kw_only=True)
class Tasks:
    """What the tasks of one round share. It holds nothing as large as a slab."""

    grid: Grid  #: with its margins
    margins: NDArray
    rays: Rays
    options: Options
    is_stack: bool
    view_weights: Factors
    slabs: list[slice]
    windows: list[Window | None]
    tile_shape: tuple[int, int]  #: its views and rows
    old: Arrays  #: to read
    new: Arrays  #: to write

    def tiles(self) -> list[Tile]:
        """Return all tiles."""
        views = cut(len(self.rays.origin), self.tile_shape[0])
        rows = cut(self.rays.bins.shape[1], self.tile_shape[1])
        return [(some_views, ALL, some_rows) for some_views in views for some_rows in rows]

    # ---- Setting up

    def project_ones(self, slab: int) -> None:
        """Project the user's image of ones."""
        self._project(slab, self._image_mask(slab).astype(self.options.dtype))

    def squared_norms(self, tile: Tile) -> NDArray:
        """Return the weighted squared norms of the projections and of the data."""
        data, weights = self._data(tile)
        factors = [weights, *self._view_weights(tile[0])]
        return np.array([inner(x, x, factors) for x in (self._projections(tile), data)])

    def start_lanczos(self, slab: int) -> float:
        """Write and project the first Lanczos vector, and return its squared norm."""
        slices = range(self.slabs[slab].start, self.slabs[slab].stop)
        x = np.moveaxis(lanczos_start(self.grid.shape, slices, self.options.dtype), 2, 0)
        self._write_and_project(slab, "vector", x)
        return inner(x, x, ())

    def filter_projections(self, tile: Tile, response: NDArray) -> float:
        """Filter the projections, and return their inner product with the unfiltered ones."""
        projections = self._projections(tile)
        filtered = cosine_filtered(projections.copy(), response)
        self.new["sinogram"][tile] = filtered
        return inner(projections, filtered, self._view_weights(tile[0]))

    def advance_lanczos(self, slab: int, factor: float, coefficients: dict[str, float]) -> float:
        """Write and project the next Lanczos vector, and return its squared norm."""
        x = self._backprojection(slab, factor)
        for name, coefficient in coefficients.items():
            x += coefficient * self.old[name][self.slabs[slab]]
        self._write_and_project(slab, "vector", x)
        return inner(x, x, ())

    def write_sensitivity(self, slab: int, factor: float) -> NDArray:
        """Write the backprojection of ones in the user's image, and return its two moments."""
        backprojection = self._backprojection(slab, factor, of_ones=True)
        sensitivity = np.where(self._image_mask(slab), backprojection, 0)
        self.new["sensitivity"][self.slabs[slab]] = sensitivity
        return np.array([inner(sensitivity, sensitivity, ()), sensitivity.sum(dtype=float)])

    def write_visibility(self, slab: int, typical: float) -> None:
        """Turn the sensitivity into the voxels' weights in the stopping rule."""
        slices = self.slabs[slab]
        self.new["visibility"][slices] = visibility(self.old["sensitivity"][slices], typical)

    def project_relaxed(self, slab: int) -> None:
        """Project the relaxed image, as the previous iteration would have."""
        self._project(slab, self.old["relaxed"][self.slabs[slab]])

    def start_slack(self, tile: Tile, method: PrimalDual) -> None:
        """Write the slack variable that suits an initial image."""
        self.new["slack"][tile] = method.initial_slack(self._projections(tile), *self._data(tile))

    # ---- The three rounds of an iteration

    def dual_step(self, tile: Tile, method: PrimalDual, iteration: int) -> float:
        """Update the dual variables, write what to backproject, and return the squared residual."""
        sinogram = self._projections(tile)
        dual = self.old["dual"][tile]
        slack = self.old["slack"][tile] if method.has_slack else dual
        view_weights = self._view_weights(tile[0])
        squares = method.dual_step(
            iteration, sinogram, *self._data(tile), view_weights, dual, slack
        )
        self.new["sinogram"][tile] = sinogram
        self.new["dual"][tile] = dual
        if method.has_slack:
            self.new["slack"][tile] = slack
        return squares

    def gradient_step(self, slab: int, method: PrimalDual, iteration: int) -> None:
        """Write the image that is to be denoised."""
        noisy = self._backprojection(slab, method.backprojection_factor(iteration))
        noisy += self.old["relaxed"][self.slabs[slab]]
        self.new["noisy"][self.slabs[slab]] = noisy

    def denoise(self, slab: int, method: PrimalDual, iteration: int) -> NDArray:
        """Write and project the new image, and return the sums of `PrimalDual.relax`."""
        slices = self.slabs[slab]
        halo = method.sweeps + 1  # the error at the halo's ends travels one slice per sweep
        extended = slice(max(slices.start - halo, 0), min(slices.stop + halo, self.grid.shape[2]))
        interior = slice(slices.start - extended.start, slices.stop - extended.start)
        noisy = self.old["noisy"][extended]
        along_z, along_x, along_y = (self.old[name][extended] for name in TV_DUAL)
        along_z[-1] = 0  # the boundary condition
        x = np.empty_like(noisy)
        threads = self.options.threads or default_threads()
        method.denoise(iteration, noisy, (along_z, along_x, along_y), x, (2, 0, 1), threads)
        for name, values in zip(TV_DUAL, (along_z, along_x, along_y), strict=True):
            self.new[name][slices] = values[interior]
        del noisy, along_z, along_x, along_y, values

        x = x[interior]
        self.new["image"][slices] = x
        relaxed = self.old["relaxed"][slices]
        weights = self.old["visibility"][slices]
        sums = sum(method.relax(iteration, x[n], relaxed[n], weights[n]) for n in range(len(x)))
        del x
        self._write_and_project(slab, "relaxed", relaxed)
        return np.asarray(sums)

    # ---- Slabs and their windows

    def _image_mask(self, slab: int) -> NDArray:
        """Return where a slab lies in the user's image."""
        x, y, z = (np.zeros(count, bool) for count in self.grid.shape)
        for mask, inside in zip((x, y, z), inner_part(self.margins), strict=True):
            mask[inside] = True
        return z[self.slabs[slab], None, None] & x[:, None] & y

    def _view_weights(self, views: slice | NDArray) -> Factors:
        return [part(weights, views) for weights in self.view_weights]

    def _batches(self, slab: int) -> Iterator[tuple[slice, Window, Projector]]:
        """Yield the views of each row of tiles, the slab's window in them, and its projector."""
        grid = self.grid.cut(self.slabs[slab])
        whole = self.windows[slab]
        for views in cut(len(self.rays.origin), self.tile_shape[0]):
            window = whole and whole.within(views, whole.rows)
            if window:
                rays = rays_in(self.rays, window)
                yield views, window, projector_for(grid, rays, self.options, self.is_stack)

    def _write_and_project(self, slab: int, name: str, x: NDArray) -> None:
        self.new[name][self.slabs[slab]] = x
        self._project(slab, x)

    def _project(self, slab: int, x: NDArray) -> None:
        """Write a slab's part of the projections, in whole tiles."""
        x = np.ascontiguousarray(np.moveaxis(x, 0, 2))
        columns, rows = self.rays.bins.shape
        height = self.tile_shape[1]
        for views, window, projector in self._batches(slab):
            projections = np.empty(window.shape(columns), x.dtype)
            projector.forward(x, projections)
            start = window.rows.start // height * height
            stop = min(-(-window.rows.stop // height) * height, rows)
            tiles = np.zeros((views.stop - views.start, columns, stop - start), x.dtype)
            within = window.relative_to(views.start, start)
            tiles[within.views, :, within.rows] = projections
            self.new["projections"][slab : slab + 1, views, :, start:stop] = tiles[None]

    def _projections(self, tile: Tile) -> NDArray:
        """Return the sum of the slabs' parts."""
        views, _, rows = tile
        shape = views.stop - views.start, self.rays.bins.shape[0], rows.stop - rows.start
        total = np.zeros(shape, self.options.dtype)
        for slab, window in enumerate(self.windows):
            if window is not None and window.within(views, rows):
                total += self.old["projections"][slab : slab + 1, *tile][0]
        return total

    def _backprojection(self, slab: int, factor: float, of_ones: bool = False) -> NDArray:
        total, term = np.zeros((2, *self.grid.cut(self.slabs[slab]).shape), self.options.dtype)
        for views, window, projector in self._batches(slab):
            if of_ones:
                values = np.ones(window.shape(self.rays.bins.shape[0]), total.dtype)
            else:
                values = self.old["sinogram"][views, :, window.rows]
                if len(values) > len(window.views):
                    values = values[window.views - views.start]
            weights = [np.full((1, 1, 1), factor), *self._view_weights(window.views)]
            projector.back(values, weights, term)
            total += term
        return np.ascontiguousarray(np.moveaxis(total, 2, 0))

    def _data(self, tile: Tile) -> tuple[NDArray, NDArray]:
        """Return a tile's data, with zeros where they have no weight, and its weights per ray."""
        data = self.old["data"][tile]
        if self.old["weights"].path is None:
            return data, np.ones((1, 1, 1), data.dtype)
        weights = self.old["weights"][tile]
        return np.where(weights > 0, data, 0), weights
