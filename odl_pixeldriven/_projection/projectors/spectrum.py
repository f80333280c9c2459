"""An image's spectrum on a fine grid, ready for `kernels.fourier`, and the transpose of that."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..kernels.fourier import padding
from ..threads import CHUNK, FFT_COST, in_chunks
from . import plan
from .arrays import empty, read_only, zeros

#: Grid points per pixel, at least. Finer grids need longer FFTs, coarser ones wider bells.
OVERSAMPLING = 1.4
#: The bell's width in grid points, for errors below 1e-4 and 1e-9 at that oversampling.
TAPS = {"float32": 8, "float64": 16}


def fast_length(least: float) -> int:
    """Return the least even number from `least` on that has no prime factor above 5."""
    from scipy import fft  # not needed at start-up

    return 2 * fft.next_fast_len(int(np.ceil(least / 2)), real=True)


def _beta(dtype: str) -> float:
    """Return the parameter of the Kaiser-Bessel bell that leaves the least aliasing."""
    return np.pi * np.sqrt((TAPS[dtype] * (1 - 0.5 / OVERSAMPLING)) ** 2 - 0.8)


@cache
def bell_polynomials(dtype: str) -> NDArray:
    """Return each tap's weight, twice in a row, as a polynomial about a cell's middle."""
    taps = TAPS[dtype]
    beta = _beta(dtype)
    places = np.cos(np.pi * (np.arange(64) + 0.5) / 64)
    distances = (np.arange(taps) - (taps - 1) / 2 - places[:, None] / 2) / (taps / 2)
    weights = np.i0(beta * np.sqrt(1 - distances**2)) / np.i0(beta)
    coefficients = np.polyfit(places, weights, taps - 1) * 2.0 ** np.arange(taps)[::-1, None]
    table = empty((taps, 2 * taps), dtype)
    table[...] = np.repeat(coefficients, 2, axis=1)
    return table


class Spectrum:
    """Transforms images of one shape. Pixel ``shape // 2`` is the origin.

    The grid has the frequencies from 0 up along the last axis, and all of them along the first,
    with 0 in the middle. It has a margin of a bell's width on every side.
    """

    def __init__(self, shape: tuple[int, ...], dtype: str) -> None:
        self.shape = shape
        self.dtype = dtype
        self.margin = TAPS[dtype]
        self.size = [fast_length(max(n * OVERSAMPLING, 4 * self.margin)) for n in shape]
        self._complex = np.result_type(dtype, "complex64")
        self._half = self.size[1] // 2 + 1
        self._grid_shape = (
            self.size[0] + 2 * self.margin,
            plan.odd_pitch(self._half + 2 * self.margin, 8),
        )
        down, across = (self._undoing_the_bell(n, m) for n, m in zip(shape, self.size, strict=True))
        down[(shape[0] // 2 + 1) % 2 :: 2] *= -1  # moves frequency 0 to the middle row
        self._down = down.astype(dtype)
        self._across = across.astype(dtype)

    def _undoing_the_bell(self, count: int, size: int) -> NDArray:
        beta = _beta(self.dtype)
        taps = self.margin
        root = np.sqrt(beta**2 - (np.pi * taps * (np.arange(count) - count // 2) / size) ** 2)
        return np.i0(beta) * root / (taps * np.sinh(root))

    @property
    def origin(self) -> tuple[float, float]:
        """The row and column at which the square of frequency 0 starts."""
        return self.size[0] / 2 + self.margin / 2 + 1, self.margin / 2 + 1

    def zeros_and(self, *shape: int) -> tuple[NDArray, NDArray]:
        """Return a grid of zeros, and more zeros of some `shape`.

        As one block, the C library keeps them for the next call instead of mapping new pages.
        """
        size = math.prod(self._grid_shape)
        both = zeros(size + math.prod(shape), self._complex)
        return both[:size].reshape(self._grid_shape), both[size:].reshape(shape)

    def _along_rows(self, function: Callable[[slice, slice], None], threads: int) -> None:
        """Call a function of some rows of the image, and their rows of the grid, for all."""
        middle = self.shape[0] // 2
        size = self.size[1]

        def work(some: slice) -> None:
            for start, stop in (
                (some.start, min(some.stop, middle)),
                (max(some.start, middle), some.stop),
            ):
                if start < stop:
                    first = (start - middle) % self.size[0] + self.margin
                    function(slice(start, stop), slice(first, first + stop - start))

        chunk = max(CHUNK // size // 8, 1) * 8
        in_chunks(work, self.shape[0], chunk, FFT_COST * size // 2, threads)

    def _along_columns(self, transform: Any, grid: NDArray, threads: int) -> None:
        def work(some: slice) -> None:
            columns = grid[self.margin : -self.margin, some]
            found = transform(columns, axis=0, overwrite_x=True)
            if not np.may_share_memory(found, columns):
                columns[...] = found

        in_chunks(
            work,
            self._half + 2 * self.margin,
            plan.FFT_COLUMNS,
            FFT_COST * self.size[0],
            threads,
        )

    def of(self, image: NDArray, threads: int) -> NDArray:
        """Return the grid of an image."""
        from scipy import fft

        grid = self.zeros_and(0)[0]
        margin = self.margin
        image = read_only(image)

        def transform(some: slice, to: slice) -> None:
            padded = np.empty((some.stop - some.start, self.size[1]), self.dtype)
            padding.pad(image[some], self._down[some], self._across, padded)
            padding.extend(fft.rfft(padded), margin, grid[to])

        self._along_rows(transform, threads)
        self._along_columns(fft.fft, grid, threads)
        grid[:margin], grid[-margin:] = grid[-2 * margin : -margin], grid[margin : 2 * margin]
        return grid

    def transposed(self, grid: NDArray, out: NDArray, threads: int) -> None:
        """Write the transpose of `of` to `out`, and spoil the `grid`."""
        from scipy import fft

        margin = self.margin
        half = self._half
        down = 0.5 * self._down
        with np.errstate(all="ignore"):
            grid[-2 * margin : -margin] += grid[:margin]
            grid[margin : 2 * margin] += grid[-margin:]
        self._along_columns(lambda *x, **k: fft.ifft(*x, norm="forward", **k), grid, threads)

        def transform(some: slice, to: slice) -> None:
            padding.fold_margins(grid[to], margin, half - 1)
            padded = fft.irfft(grid[to, margin : margin + half], norm="forward")
            padding.pad_transposed(padded, down[some], self._across, out[some])

        self._along_rows(transform, threads)
