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

from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays
from .._projection.geometry.windows import Window, cut, rays_in
from .._projection.projectors import Options, Projector
from .._projection.projectors.arrays import ALL, part
from .._projection.threads import default_threads
from .._solvers import primal_dual
from .._solvers.data_terms.least_squares import LeastSquares
from .._solvers.margin import inner_part
from .._solvers.measurement import Measurement
from .._solvers.primal_dual import Step
from .._solvers.tv.problem import Norms, Regularisation, squared_norms
from .._solvers.visibility import FieldOfView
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
    row_weights: NDArray
    regularisation: Regularisation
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
        return squared_norms(self._measurement(tile), ALL, self._projections(tile))

    def write_visibility(self, slab: int, field: FieldOfView) -> None:
        """Write the voxels' weights in the stopping rule."""
        is_in_image = self._image_mask(slab)
        weights = np.empty(is_in_image.shape, np.uint8)
        field.write_weights(self.grid.cut(self.slabs[slab]), np.moveaxis(weights, 0, 2))
        self.new["visibility"][self.slabs[slab]] = weights * is_in_image

    def project_relaxed(self, slab: int) -> None:
        """Project the relaxed image, as the previous iteration would have."""
        self._project(slab, self.old["relaxed"][self.slabs[slab]])

    def start_slack(self, tile: Tile, norms: Norms, has_image: bool) -> None:
        """Write the first slack variable."""
        term = self._data_term(tile, norms)
        term.start_slack(self._scaled_projections(tile, norms) if has_image else None)
        self.new["slack"][tile] = np.asarray(term.slack)

    def backproject_dual(self, slab: int, norms: Norms) -> None:
        """Write the backprojection of the dual variable."""
        self.new["backprojection"][self.slabs[slab]] = self._adjoint(slab, "dual", norms)

    # ---- The four rounds of an iteration

    def propose(self, tile: Tile, norms: Norms, ramp: NDArray, step: Step) -> NDArray:
        """Write the change of the dual variable. Return its and the residual's squared norms."""
        term = self._data_term(tile, norms)
        sinogram = self._scaled_projections(tile, norms)
        squared_change = term.propose(ALL, sinogram, ramp, step)
        self.new["sinogram"][tile] = sinogram
        return np.array([squared_change, term.squared_residuals.sum()])

    def backproject_change(self, slab: int, norms: Norms) -> float:
        """Write the backprojection of that change, and return its squared norm."""
        change = self._adjoint(slab, "sinogram", norms)
        self.new["change"][self.slabs[slab]] = change
        return primal_dual.squared_norm(change, self._threads)

    def accept(self, tile: Tile, norms: Norms, ramp: NDArray, step: Step, fraction: float) -> None:
        """Update the data term's variables by a fraction of that change."""
        term = self._data_term(tile, norms, with_data=False)
        term.accept(ALL, self.old["sinogram"][tile] * fraction, ramp, step)
        self.new["dual"][tile] = term.dual
        if term.slack is not None:
            self.new["slack"][tile] = term.slack

    def primal_step(self, slab: int, step: Step, fraction: float) -> NDArray:
        """Write and project the new image, and return the sums of `primal_dual.relax`."""
        slices = self.slabs[slab]
        halo = self.regularisation.sweeps + 1  # the error at its ends travels one slice per sweep
        extended = slice(max(slices.start - halo, 0), min(slices.stop + halo, self.grid.shape[2]))
        interior = slice(slices.start - extended.start, slices.stop - extended.start)
        noisy, total, x = (
            self.old[name][extended] for name in ("change", "backprojection", "relaxed")
        )
        primal_dual.gradient_step(noisy, total, x, step, fraction, self._threads)
        self.new["backprojection"][slices] = total[interior]
        del total

        along_z, along_x, along_y = (self.old[name][extended] for name in TV_DUAL)
        along_z[-1] = 0  # the boundary condition
        prior = self.regularisation.prior((along_z, along_x, along_y), (2, 0, 1), self._threads)
        prior.denoise(noisy, step.primal, x)
        for name, values in zip(TV_DUAL, prior.dual, strict=True):
            self.new[name][slices] = values[interior]
        del noisy, prior, along_z, along_x, along_y, values

        x = x[interior]
        self.new["image"][slices] = x
        relaxed = self.old["relaxed"][slices]
        weights = self.old["visibility"][slices]
        x, moved, weights = (np.moveaxis(each, 0, 2) for each in (x, relaxed, weights))
        sums = primal_dual.relax(x, moved, weights, step.relaxation, self._threads, slices.start)
        del x, moved
        self._write_and_project(slab, "relaxed", relaxed)
        return sums

    # ---- Slabs and their windows

    def _image_mask(self, slab: int) -> NDArray:
        """Return where a slab lies in the user's image."""
        x, y, z = (np.zeros(count, bool) for count in self.grid.shape)
        for mask, inside in zip((x, y, z), inner_part(self.margins), strict=True):
            mask[inside] = True
        return z[self.slabs[slab], None, None] & x[:, None] & y

    @property
    def _threads(self) -> int:
        return self.options.threads or default_threads()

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

    def _scaled_projections(self, tile: Tile, norms: Norms) -> NDArray:
        projections = self._projections(tile)
        projections *= projections.dtype.type(1 / norms.operator_scale(self.regularisation.image))
        return projections

    def _adjoint(self, slab: int, name: str, norms: Norms) -> NDArray:
        """Apply the adjoint of the scaled operator to a stored sinogram."""
        weights = self.row_weights / norms.operator_scale(self.regularisation.image)
        total, term = np.zeros((2, *self.grid.cut(self.slabs[slab]).shape), self.options.dtype)
        for views, window, projector in self._batches(slab):
            values = self.old[name][views, :, window.rows]
            if len(values) > len(window.views):
                values = values[window.views - views.start]
            projector.back(values, [part(weights, window.views, ALL, window.rows)], term)
            total += term
        return np.ascontiguousarray(np.moveaxis(total, 2, 0))

    def _measurement(self, tile: Tile, with_data: bool = True) -> Measurement:
        views, _, rows = tile
        numbers = np.arange(views.start, views.stop)
        return Measurement(
            rays=rays_in(self.rays, Window(numbers, rows)),
            data=self.old["data"][tile] if with_data else np.empty(0, self.old["data"].dtype),
            row_weights=part(self.row_weights, ALL, ALL, rows)[views],
            ray_weights=self.old["weights"][tile] if self.old["weights"].path else None,
            peaks=np.ones((1, 1, 1)),
            ranks=numbers,
            numbers=numbers,
        )

    def _data_term(self, tile: Tile, norms: Norms, with_data: bool = True) -> LeastSquares:
        measurement = self._measurement(tile, with_data)
        return LeastSquares(
            measurement=measurement,
            unit=norms.data_scale(self.regularisation.image),
            dual=self.old["dual"][tile],
            slack=None if measurement.ray_weights is None else self.old["slack"][tile],
            threads=1,
        )
