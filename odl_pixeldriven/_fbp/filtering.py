"""From measured views to filtered ones on the flat detector, and the transpose."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._parallel.threads import CHUNK, FFT_COST, default_threads, in_chunks
from .._projectors.arrays import part, scale
from . import helix
from .filters import Convolution, FilterType, hilbert_response, response
from .scan import Scan


@dataclass(frozen=True, kw_only=True)
class Filter:
    """The user's choice of filter."""

    padding: bool | str
    kind: FilterType
    cutoff: float


class Filtering:
    """Filters the views of a circular scan with a ramp."""

    def __init__(self, scan: Scan, choice: Filter, dtype: str, threads: int | None) -> None:
        self.scan = scan
        self.shape = (len(scan.gains), *scan.rays.bins.shape)
        self._convolution = self._convolution_for(choice, dtype)
        self._threads = threads
        upright = scan.upright
        self._places = upright.places(slice(1)) if upright.rigid and self._resamples else None

    @property
    def _resamples(self) -> bool:
        return self.scan.upright.rays is not self.scan.upright.measured

    def _convolution_for(self, choice: Filter, dtype: str) -> Convolution:
        from scipy import fft  # not needed at start-up

        before, after = self.scan.margins
        run_out = self.scan.run_out
        width = self.scan.upright.rays.bins.shape[0]
        size = before + width + after
        if choice.padding:
            size = fft.next_fast_len(2 * (width + max(before, after) + run_out), real=True)
        fade = (np.cos(np.pi / 2 * (np.arange(run_out) + 1) / (run_out + 1)) ** 2).astype(dtype)
        # Areas are backprojected with the box, which is quicker than the hat and one box sharper.
        blur = np.sinc(np.fft.rfftfreq(size)) if self.scan.area else 1.0
        if self.scan.orbit.climb:  # its derivatives lie halfway between the columns
            factors = hilbert_response(size, choice.kind, choice.cutoff) * blur
            factors = factors.astype(np.result_type(dtype, 1j))
            return Convolution(width - 1, (before, after + 1), fade, size, factors)
        factors = response(size, choice.kind, choice.cutoff) * blur
        return Convolution(width, (before, after), fade, size, factors.astype(dtype))

    def _by_batches(self, function: Callable[[slice], None]) -> None:
        size = self._convolution.size * math.prod(self.shape[2:])
        batch = max(CHUNK // size, 1)
        cost = FFT_COST * size
        in_chunks(function, self.shape[0], batch, cost, self._threads or default_threads())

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

    def apply(self, sinogram: NDArray, out: NDArray) -> None:
        """Write the filtered views to `out`."""

        def work(views: slice) -> None:
            filtered = self._convolution.apply(self._flat(sinogram, views))
            if any(self.scan.rim):
                filtered = np.pad(filtered, ((0, 0), (0, 0), self.scan.rim), mode="edge")
            out[views] = filtered

        self._by_batches(work)

    def transposed(self, projected: NDArray, out: NDArray) -> None:
        """Write the plain transpose to `out`, and spoil `projected`."""

        def work(views: slice) -> None:
            rows = projected[views]
            if any(self.scan.rim):
                first, stop = self.scan.rim[0], rows.shape[2] - self.scan.rim[1]
                rows[..., first] += rows[..., :first].sum(axis=2)
                rows[..., stop - 1] += rows[..., stop:].sum(axis=2)
                rows = rows[..., first:stop]
            self._flat_transposed(self._convolution.transposed(rows), views, out)

        self._by_batches(work)


class HelixFiltering(Filtering):
    """Filters those of a helical scan, as `helix` describes."""

    def __init__(self, scan: Scan, choice: Filter, dtype: str, threads: int | None) -> None:
        super().__init__(scan, choice, dtype, threads)
        self._difference = helix.neighbours_difference(scan.orbit.angles).astype(dtype)
        bins = scan.upright.rays.bins, scan.rays.bins
        *matrices, self._lines = helix.steps_for(
            *bins, scan.fan.radius, scan.orbit.climb, scan.orbit.step
        )
        self._within, self._between, self._back = (m.tocsr().astype(dtype) for m in matrices)

    def apply(self, sinogram: NDArray, out: NDArray) -> None:
        """Write the filtered views to `out`."""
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

    def transposed(self, projected: NDArray, out: NDArray) -> None:
        """Write the plain transpose to `out`, and spoil `projected`."""
        own, others = np.empty((2, len(out), self._within.shape[1]), out.dtype)
        difference = self._difference.T.tocsr()

        def work(views: slice) -> None:
            lines = _each(self._back.T, projected[views])
            lines = self._convolution.transposed(lines.reshape(len(lines), -1, self._lines))
            own[views] = _each(self._within.T, lines)
            others[views] = _each(self._between.T, lines)

        def unflatten(views: slice) -> None:
            flat = own[views] + difference[views] @ others
            self._flat_transposed(flat.reshape(-1, *self.scan.upright.rays.bins.shape), views, out)

        self._by_batches(work)
        self._by_batches(unflatten)


def _each(matrix: Any, views: NDArray) -> NDArray:
    """Multiply each view, flattened, by a sparse matrix."""
    return (matrix @ views.reshape(len(views), -1).T).T


def filtering_for(scan: Scan, choice: Filter, dtype: str, threads: int | None) -> Filtering:
    """Return the filtering that suits a scan."""
    return (HelixFiltering if scan.orbit.climb else Filtering)(scan, choice, dtype, threads)
