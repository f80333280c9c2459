"""Filtered backprojection on NumPy arrays, and its plain transpose."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.table import build_table, typical_depth
from .._projectors import Options, make_projector, period_of, plan
from .._projectors.arrays import part, scale
from .._projectors.threads import Tick, in_chunks
from . import helix
from .filters import Convolution, FilterType, hilbert_response, response
from .scan import Scan


@dataclass(frozen=True, kw_only=True)
class Filter:
    """The user's choice of filter."""

    padding: bool | str
    kind: FilterType
    cutoff: float


class Inversion:
    """Inverts a circular scan, for one image grid."""

    def __init__(self, image: Grid, scan: Scan, choice: Filter, options: Options) -> None:
        rays, self._views, gains = scan.backprojected()
        self.scan, self.shape = scan, (len(scan.gains), *rays.bins.shape)
        degree = 0 if options.period else 1  # the band's limit smooths about as much as the hat
        table = build_table(image, rays, degree, False)
        if rays.source is not None:  # the kernels' depths have a unit of their own
            gains = gains / typical_depth(image, rays) ** (1 if scan.orbit.climb else 2)
        gains = gains.reshape(-1, *(1,) * (len(table.shape) - 1))
        factor = gains[:1] if np.ptp(gains) <= 1e-12 * gains.max() else gains.__getitem__
        inverting = rays.source is not None and (len(table.shape) == 2 or scan.orbit.climb > 0)
        period = period_of(image, rays) if options.period else None
        options = replace(options, degree=degree, area=False, inverting=inverting, period=period)
        self.projector = make_projector(replace(table, factor=factor), options)
        self._convolution = self._convolution_for(choice, options.dtype)
        upright = scan.upright
        self._places = upright.places(slice(1)) if upright.rigid and self._resamples else None

    @property
    def _resamples(self) -> bool:
        return self.scan.upright.rays is not self.scan.upright.measured

    def _convolution_for(self, choice: Filter, dtype: str) -> Convolution:
        from scipy import fft  # not needed at start-up

        (before, after), run_out = self.scan.margins, self.scan.run_out
        width = self.scan.upright.rays.bins.shape[0]
        size = before + width + after
        if choice.padding:
            size = fft.next_fast_len(2 * (width + max(before, after) + run_out), real=True)
        fade = (np.cos(np.pi / 2 * (np.arange(run_out) + 1) / (run_out + 1)) ** 2).astype(dtype)
        if self.scan.orbit.climb:  # its derivatives lie halfway between the columns
            factors = hilbert_response(size, choice.kind, choice.cutoff).astype(
                np.result_type(dtype, 1j)
            )
            return Convolution(width - 1, (before, after + 1), fade, size, factors)
        return Convolution(
            width,
            (before, after),
            fade,
            size,
            response(size, choice.kind, choice.cutoff).astype(dtype),
        )

    def _by_batches(self, function: Callable[[slice], None]) -> None:
        size = self._convolution.size * math.prod(self.shape[2:])
        batch, cost = max(plan.CHUNK // size, 1), plan.FFT_COST * size
        in_chunks(function, self.shape[0], batch, cost, self.projector.threads)

    def _places_of(self, views: slice) -> NDArray:
        return self.scan.upright.places(views) if self._places is None else self._places

    def _flat(self, sinogram: NDArray, views: slice) -> NDArray:
        """Return some views on the flat detector, weighted."""
        data = sinogram[views]
        if self._resamples:
            data = self.scan.upright.flatten(data, self._places_of(views))
        weighted = np.empty_like(data)
        scale(data, [part(w, views) for w in self.scan.weights], weighted)
        return weighted

    def _flat_transposed(self, flat: NDArray, views: slice, out: NDArray) -> None:
        scale(flat, [part(w, views) for w in self.scan.weights], flat)
        if self._resamples:
            flat = self.scan.upright.flatten_transposed(flat, self._places_of(views))
        out[views] = flat

    def _filter(self, sinogram: NDArray, out: NDArray) -> None:
        def work(views: slice) -> None:
            filtered = self._convolution.apply(self._flat(sinogram, views))
            if self.scan.rim:
                filtered = np.concatenate([filtered[..., :1], filtered, filtered[..., -1:]], axis=2)
            out[views] = filtered

        self._by_batches(work)

    def _filter_transposed(self, projected: NDArray, out: NDArray) -> None:
        def work(views: slice) -> None:
            rows = projected[views]
            if self.scan.rim:
                rows[..., 1] += rows[..., 0]
                rows[..., -2] += rows[..., -1]
                rows = rows[..., 1:-1]
            self._flat_transposed(self._convolution.transposed(rows), views, out)

        self._by_batches(work)

    def apply(self, sinogram: NDArray, out: NDArray, tick: Tick = None) -> None:
        """Write the reconstruction to `out`."""
        filtered, count = (
            np.empty((len(self._views), *self.shape[1:]), sinogram.dtype),
            self.shape[0],
        )
        self._filter(sinogram, filtered[:count])
        filtered[count:] = filtered[self._views[count:]]
        self.projector.back(filtered, (), out, tick)

    def transposed(self, image: NDArray, out: NDArray, tick: Tick = None) -> None:
        """Write the plain transpose, applied to `image`, to `out`."""
        projected, count = np.empty((len(self._views), *self.shape[1:]), image.dtype), self.shape[0]
        self.projector.forward(image, projected, tick)
        np.add.at(projected, self._views[count:], projected[count:].copy())
        self._filter_transposed(projected[:count], out)


class HelixInversion(Inversion):
    """Inverts a helical scan."""

    def __init__(self, image: Grid, scan: Scan, choice: Filter, options: Options) -> None:
        super().__init__(image, scan, choice, options)
        self._difference = helix.neighbours_difference(scan.orbit.angles).astype(options.dtype)
        bins = scan.upright.rays.bins, scan.rays.bins
        *matrices, self._lines = helix.steps_for(
            *bins, scan.fan.radius, scan.orbit.climb, scan.orbit.step
        )
        self._within, self._between, self._back = (
            m.tocsr().astype(options.dtype) for m in matrices
        )

    def _filter(self, sinogram: NDArray, out: NDArray) -> None:
        flat = np.empty((len(out), self._within.shape[1]), out.dtype)

        def flatten(views: slice) -> None:
            flat[views] = self._flat(sinogram, views).reshape(-1, flat.shape[1])

        def work(views: slice) -> None:
            lines = _each(self._within, flat[views]) + _each(
                self._between, self._difference[views] @ flat
            )
            lines = self._convolution.apply(lines.reshape(len(lines), -1, self._lines))
            out[views] = _each(self._back, lines).reshape(-1, *self.shape[1:])

        self._by_batches(flatten)
        self._by_batches(work)

    def _filter_transposed(self, projected: NDArray, out: NDArray) -> None:
        own, others = np.empty((2, len(out), self._within.shape[1]), out.dtype)
        difference = self._difference.T.tocsr()

        def work(views: slice) -> None:
            lines = _each(self._back.T, projected[views])
            lines = self._convolution.transposed(lines.reshape(len(lines), -1, self._lines))
            own[views], others[views] = _each(self._within.T, lines), _each(self._between.T, lines)

        def unflatten(views: slice) -> None:
            flat = own[views] + difference[views] @ others
            self._flat_transposed(flat.reshape(-1, *self.scan.upright.rays.bins.shape), views, out)

        self._by_batches(work)
        self._by_batches(unflatten)


def _each(matrix: Any, views: NDArray) -> NDArray:
    """Multiply each view, flattened, by a sparse matrix."""
    return (matrix @ views.reshape(len(views), -1).T).T


def inversion_for(image: Grid, scan: Scan, choice: Filter, options: Options) -> Inversion:
    """Return the inversion that suits a scan."""
    return (HelixInversion if scan.orbit.climb else Inversion)(image, scan, choice, options)
