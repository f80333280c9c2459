"""Reading and writing an uncompressed Zarr array, whose chunks are plain files of numbers.

Zarr itself copies each chunk several times, and writes it to a new file, which takes about as long
as the projections of a step. Nothing here is atomic: no task reads what its own round writes.
"""

import json
import os
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Index: TypeAlias = slice | tuple[slice, ...]


class StoredArray:
    """An array of Zarr's format 2. Chunks that were never written hold zeros."""

    def __init__(self, path: Path) -> None:
        layout = json.loads((path / ".zarray").read_text("utf-8"))
        self._path = path
        self._chunk = tuple(layout["chunks"])
        self.shape = tuple(layout["shape"])
        self.dtype = np.dtype(layout["dtype"])
        self.ndim = len(self.shape)

    def __getitem__(self, index: Index) -> NDArray:
        ranges = self._ranges(index)
        buffer = np.empty(self._chunk, self.dtype)
        out = np.empty([len(some) for some in ranges], self.dtype)
        for path, there, here in self._chunks(ranges):
            direct = out[here].shape == self._chunk and out[here].flags.c_contiguous
            _read(path, target := out[here] if direct else buffer)
            if not direct:
                out[here] = target[there]
        return out

    def __setitem__(self, index: Index, values: NDArray) -> None:
        """Write whole chunks, or at the array's ends all that they hold."""
        ranges = self._ranges(index)
        buffer = np.zeros(self._chunk, self.dtype)
        for some, size, length in zip(ranges, self._chunk, self.shape, strict=True):
            assert some.start % size == 0
            assert some.stop % size == 0 or some.stop == length
        for path, there, here in self._chunks(ranges):
            chunk = values[here]
            whole = chunk.shape == self._chunk and chunk.dtype == self.dtype
            if not (whole and chunk.flags.c_contiguous):
                buffer[there], chunk = chunk, buffer
            with open(path, "wb", opener=_in_place) as file:
                file.write(chunk.data)

    def _ranges(self, index: Index) -> list[range]:
        given = index if isinstance(index, tuple) else (index,)
        given += (slice(None),) * (self.ndim - len(given))
        return [range(length)[some] for length, some in zip(self.shape, given, strict=True)]

    def _chunks(self, ranges: list[range]) -> Iterator[tuple[Path, tuple, tuple]]:
        """Yield each chunk's file, the part of it that lies in the ranges, and where it lies."""
        for parts in product(*map(_parts, ranges, self._chunk)):
            numbers, there, here = zip(*parts, strict=True)
            yield self._path / ".".join(map(str, numbers)), there, here


def _parts(some: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    for n in range(some.start // size, -(-some.stop // size) if some else 0):
        first, stop = max(some.start, n * size), min(some.stop, (n + 1) * size)
        yield (
            n,
            slice(first - n * size, stop - n * size),
            slice(first - some.start, stop - some.start),
        )


def _read(path: Path, out: NDArray) -> None:
    try:
        with path.open("rb") as file:
            count = file.readinto(out.data)
    except FileNotFoundError:
        out[...], count = 0, out.nbytes
    if count != out.nbytes:
        raise ValueError(f"`store` is damaged, since {str(path)!r} is cut short; use a new folder")


def _in_place(path: str, flags: int) -> int:
    """Open a file without emptying it, so that the system keeps its pages."""
    return os.open(path, flags & ~os.O_TRUNC, 0o666)
