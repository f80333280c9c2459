"""A table's matrix, written out view by view."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..geometry.table import Table
from ..kernels import entries
from ..kernels.beams.footprint import PAD
from ..kernels.spec import Spec
from ..threads import default_threads, in_chunks
from .base import Options

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Pixels that are worked on at once, few enough for their temporary arrays to stay small.
BATCH = 2**16
#: Views from which the number of entries is estimated, before the memory for all is taken.
SAMPLED_VIEWS = 16
#: What a pixel costs in one view, in the kernels' pixel-views.
COST = 500


class Entries:
    """Works out the entries for the pixels that count. A stack gets those of one slice."""

    def __init__(self, table: Table, options: Options) -> None:
        self._table = table
        self._options = options
        self._spec = Spec(options.path, "float64", table.beam, options.degree, options.area, taps=2)

    def estimated_count(self) -> float:
        """Return about how many entries there are, from a sample."""
        table = self._table
        size = math.prod(self._table.shape)
        pixels = np.random.default_rng(0).integers(size, size=min(size, BATCH // 8))
        views = table.views[:: -(-len(table.views) // SAMPLED_VIEWS)]
        counts = [self._reached(view, pixels)[1].prod(axis=0, dtype=float).mean() for view in views]
        return float(np.mean(counts)) * size * len(table.views)

    def matrix(self) -> "csr_array":
        """Return the matrix, without stored zeros."""
        from scipy import sparse  # not needed at start-up

        table = self._table
        size = math.prod(self._table.shape)
        blocks: list = [None] * len(table.views)

        def work(views: slice) -> None:
            factor = table.factor(views) if callable(table.factor) else table.factor
            factor = np.broadcast_to(factor, (1, *table.bins)).ravel()
            parts = []
            for first in range(0, size, BATCH):
                bins, pixels, values = self._of(
                    table.views[views.start], np.arange(first, min(first + BATCH, size))
                )
                values = (values * factor[bins]).astype(self._options.dtype)
                index = np.int32 if max(size, len(factor)) < 2**31 else np.int64
                parts.append(
                    [x[values != 0] for x in (values, bins.astype(index), pixels.astype(index))]
                )
            values, *places = map(np.concatenate, zip(*parts, strict=True))
            blocks[views.start] = sparse.csr_array((values, tuple(places)), (len(factor), size))

        in_chunks(work, len(blocks), 1, COST * size, self._options.threads or default_threads())
        return sparse.vstack(blocks, format="csr")

    def _whole_vectors(self, values: NDArray) -> NDArray:
        padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % self._spec.lanes)]
        return np.ascontiguousarray(np.pad(values, padding, constant_values=1), float)

    def _reached(self, view: NDArray, pixels: NDArray) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Return per axis the pixels' first bins, their counts and their shadows; and the gains."""
        table = self._table
        spec = self._spec
        index = np.unravel_index(pixels, self._table.shape)
        given = self._whole_vectors(np.array(index))
        shadows = np.empty((len(table.bins), 2, given.shape[1]))
        gains = np.empty(given.shape[1])
        if len(table.bins) == 1:
            entries.cast_pixels(spec, view, table.bins[0], given, shadows, gains)
        else:
            entries.cast_voxels(spec, view, (0, 0), given, shadows, gains)
        shadows = shadows[..., : len(pixels)]
        gains = gains[: len(pixels)]
        spans = table.spans[index[:-1]]
        shadows[:, 0] -= PAD + (1 - spec.degree) / 2
        with np.errstate(all="ignore"):
            reach = (spec.degree + 1 + spec.area * shadows[:, 1]) / 2
            ends = np.array(table.bins)[:, None]
            first = np.nan_to_num(np.floor(shadows[:, 0] - reach) + 1).clip(0, ends).astype(int)
            stop = np.nan_to_num(np.ceil(shadows[:, 0] + reach)).clip(0, ends).astype(int)
        counts = (stop - first) * (
            (gains > 0) & (spans[:, 0] <= index[-1]) & (index[-1] < spans[:, 1])
        )
        return first, np.maximum(counts, 0), shadows, gains

    def _of(self, view: NDArray, pixels: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return the flat bin, the pixel and the value of each entry, before the table's factor."""
        first, counts, shadows, values = self._reached(view, pixels)
        own = np.arange(len(pixels))
        bins = np.zeros(len(pixels), int)
        for axis, length in enumerate(self._table.bins):
            times = counts[axis, own]
            own, bins, values = (np.repeat(x, times) for x in (own, bins, values))
            along = (
                first[axis, own] + np.arange(len(own)) - np.repeat(np.cumsum(times) - times, times)
            )
            offsets, widths = (
                self._whole_vectors(x)
                for x in (shadows[axis, 0, own] - along, shadows[axis, 1, own])
            )
            entries.shares(self._spec, offsets, widths)
            bins = bins * length + along
            values = values * offsets[: len(own)]
        return bins, pixels[own], values
