"""From measured views to filtered ones on the flat detector, and the transpose."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._projection.projectors.arrays import part, scale
from ..._projection.threads import CHUNK, FFT_COST, default_threads, in_chunks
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
        detector = scan.detector
        self._positions = detector.positions(slice(1)) if detector.rigid and self._rebins else None

    @property
    def _rebins(self) -> bool:
        return self.scan.detector.rays is not self.scan.detector.measured

    def _convolution_for(self, choice: Filter, dtype: str) -> Convolution:
        from scipy import fft  # not needed at start-up

        before, after = self.scan.margins
        extrapolated = self.scan.extrapolated
        width = self.scan.detector.rays.bins.shape[0]
        size = before + width + after
        if choice.padding:
            size = fft.next_fast_len(2 * (width + max(before, after) + extrapolated), real=True)
        phases = np.pi / 2 * (np.arange(extrapolated) + 1) / (extrapolated + 1)
        taper = (np.cos(phases) ** 2).astype(dtype)
        # Areas are backprojected with the box, which is quicker than the hat and one box sharper.
        blur = np.sinc(np.fft.rfftfreq(size)) if self.scan.area else 1.0
        if self.scan.orbit.feed:  # its derivatives lie halfway between the columns
            factors = hilbert_response(size, choice.kind, choice.cutoff) * blur
            factors = factors.astype(np.result_type(dtype, 1j))
            return Convolution(width - 1, (before, after + 1), taper, size, factors)
        factors = response(size, choice.kind, choice.cutoff) * blur
        return Convolution(width, (before, after), taper, size, factors.astype(dtype))

    def _by_batches(self, function: Callable[[slice], None]) -> None:
        size = self._convolution.size * math.prod(self.shape[2:])
        batch = max(CHUNK // size, 1)
        cost = FFT_COST * size
        in_chunks(function, self.shape[0], batch, cost, self._threads or default_threads())

    def _positions_of(self, views: slice) -> NDArray:
        return self.scan.detector.positions(views) if self._positions is None else self._positions

    def _rebinned(self, sinogram: NDArray, views: slice) -> NDArray:
        """Return some views on the flat detector, weighted."""
        data = sinogram[views]
        if self._rebins:
            data = self.scan.detector.rebin(data, self._positions_of(views))
        weighted = np.empty_like(data)
        scale(data, [part(w, views) for w in self.scan.weights], weighted)
        return weighted

    def _rebinned_transposed(self, flat: NDArray, views: slice, out: NDArray) -> None:
        scale(flat, [part(w, views) for w in self.scan.weights], flat)
        if self._rebins:
            flat = self.scan.detector.rebin_transposed(flat, self._positions_of(views))
        out[views] = flat

    def apply(self, sinogram: NDArray, out: NDArray) -> None:
        """Write the filtered views to `out`."""

        def work(views: slice) -> None:
            filtered = self._convolution.apply(self._rebinned(sinogram, views))
            if any(self.scan.extra_rows):
                filtered = np.pad(filtered, ((0, 0), (0, 0), self.scan.extra_rows), mode="edge")
            out[views] = filtered

        self._by_batches(work)

    def transposed(self, projected: NDArray, out: NDArray) -> None:
        """Write the plain transpose to `out`, and overwrite `projected`."""

        def work(views: slice) -> None:
            rows = projected[views]
            if any(self.scan.extra_rows):
                first = self.scan.extra_rows[0]
                stop = rows.shape[2] - self.scan.extra_rows[1]
                rows[..., first] += rows[..., :first].sum(axis=2)
                rows[..., stop - 1] += rows[..., stop:].sum(axis=2)
                rows = rows[..., first:stop]
            self._rebinned_transposed(self._convolution.transposed(rows), views, out)

        self._by_batches(work)


class HelixFiltering(Filtering):
    """Filters those of a helical scan, as `helix` describes."""

    def __init__(self, scan: Scan, choice: Filter, dtype: str, threads: int | None) -> None:
        super().__init__(scan, choice, dtype, threads)
        self._difference = helix.neighbours_difference(scan.orbit.angles).astype(dtype)
        bins = scan.detector.rays.bins, scan.rays.bins
        *matrices, self._lines = helix.steps_for(
            *bins, scan.fan.source_radius, scan.orbit.feed, scan.orbit.step
        )
        self._within, self._between, self._back = (m.tocsr().astype(dtype) for m in matrices)

    def apply(self, sinogram: NDArray, out: NDArray) -> None:
        """Write the filtered views to `out`."""
        flat = np.empty((len(out), self._within.shape[1]), out.dtype)

        def rebin(views: slice) -> None:
            flat[views] = self._rebinned(sinogram, views).reshape(-1, flat.shape[1])

        def work(views: slice) -> None:
            along_detector = _times_each_view(self._within, flat[views])
            along_orbit = _times_each_view(self._between, self._difference[views] @ flat)
            lines = along_detector + along_orbit
            lines = self._convolution.apply(lines.reshape(len(lines), -1, self._lines))
            out[views] = _times_each_view(self._back, lines).reshape(-1, *self.shape[1:])

        self._by_batches(rebin)
        self._by_batches(work)

    def transposed(self, projected: NDArray, out: NDArray) -> None:
        """Write the plain transpose to `out`, and overwrite `projected`."""
        direct, from_neighbours = np.empty((2, len(out), self._within.shape[1]), out.dtype)
        difference = self._difference.T.tocsr()

        def work(views: slice) -> None:
            lines = _times_each_view(self._back.T, projected[views])
            lines = self._convolution.transposed(lines.reshape(len(lines), -1, self._lines))
            direct[views] = _times_each_view(self._within.T, lines)
            from_neighbours[views] = _times_each_view(self._between.T, lines)

        def rebin_transposed(views: slice) -> None:
            flat = direct[views] + difference[views] @ from_neighbours
            flat = flat.reshape(-1, *self.scan.detector.rays.bins.shape)
            self._rebinned_transposed(flat, views, out)

        self._by_batches(work)
        self._by_batches(rebin_transposed)


def _times_each_view(matrix: Any, views: NDArray) -> NDArray:
    """Multiply each view, flattened, by a sparse matrix."""
    return (matrix @ views.reshape(len(views), -1).T).T


def filtering_for(scan: Scan, choice: Filter, dtype: str, threads: int | None) -> Filtering:
    """Return the filtering that suits a scan."""
    return (HelixFiltering if scan.orbit.feed else Filtering)(scan, choice, dtype, threads)
