"""An array on disk, as a folder of chunks that are written once and never changed.

Each chunk is a plain file of numbers in C order, named by its indices. It gets its name only when
it is complete, so a file is either whole or absent, and an absent one is an error.
"""

import math
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .file_system import sync

Index: TypeAlias = slice | tuple[slice, ...]


@dataclass(frozen=True)
class StoredArray:
    """The array in the folder `path`; or zeros, if that is None."""

    path: Path | None
    shape: tuple[int, ...]
    chunk_shape: tuple[int, ...]
    dtype: np.dtype
    durable: bool = False  #: whether a write returns only when the numbers are on the disk

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __getitem__(self, index: Index) -> NDArray:
        ranges = self._ranges(index)
        shape = [len(each) for each in ranges]
        if self.path is None:
            return np.zeros(shape, self.dtype)
        out = np.empty(shape, self.dtype)
        buffer = np.empty(self.chunk_shape, self.dtype)
        for path, in_chunk, in_array in self._chunks(ranges):
            target = out[in_array]
            if target.shape == self.chunk_shape and target.flags.c_contiguous:
                read_exactly(path, target)
            else:
                read_exactly(path, buffer)
                target[...] = buffer[in_chunk]
        return out

    def __setitem__(self, index: Index, values: NDArray) -> None:
        """Write whole chunks. Those at the array's ends are padded."""
        ranges = self._ranges(index)
        for each, size, length in zip(ranges, self.chunk_shape, self.shape, strict=True):
            assert each.start % size == 0
            assert each.stop % size == 0 or each.stop == length
        buffer = np.zeros(self.chunk_shape, self.dtype)
        for path, in_chunk, in_array in self._chunks(ranges):
            chunk = values[in_array]
            is_whole = chunk.shape == self.chunk_shape and chunk.dtype == self.dtype
            if not (is_whole and chunk.flags.c_contiguous):
                buffer[in_chunk] = chunk
                chunk = buffer
            write_atomically(path, chunk.data, self.durable)

    def verify(self) -> None:
        """Raise an error unless all chunks are there, at their full size."""
        if self.path is None:
            return
        size = math.prod(self.chunk_shape) * self.dtype.itemsize
        for path, _, _ in self._chunks(self._ranges(())):
            if not path.is_file() or path.stat().st_size != size:
                raise _missing(path)

    def _ranges(self, index: Index) -> list[range]:
        slices = index if isinstance(index, tuple) else (index,)
        slices += (slice(None),) * (self.ndim - len(slices))
        return [range(length)[each] for length, each in zip(self.shape, slices, strict=True)]

    def _chunks(self, ranges: list[range]) -> Iterator[tuple[Path, tuple, tuple]]:
        """Yield each chunk's file, and its overlap with the ranges as an index into either."""
        assert self.path is not None
        for overlaps in product(*map(_overlaps, ranges, self.chunk_shape)):
            numbers, in_chunk, in_array = zip(*overlaps, strict=True)
            yield self.path / ".".join(map(str, numbers)), in_chunk, in_array


def _overlaps(wanted: range, size: int) -> Iterator[tuple[int, slice, slice]]:
    for number in range(wanted.start // size, -(-wanted.stop // size) if wanted else 0):
        offset = number * size
        start, stop = max(wanted.start, offset), min(wanted.stop, offset + size)
        in_chunk = slice(start - offset, stop - offset)
        yield number, in_chunk, slice(start - wanted.start, stop - wanted.start)


def read_exactly(path: Path, out: NDArray, offset: int = 0) -> None:
    """Fill a contiguous array from a file, from a byte `offset` on."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            count = file.readinto(out.data)
    except FileNotFoundError:
        raise _missing(path) from None
    if count != out.nbytes:
        raise _missing(path)


def write_atomically(path: Path, content: bytes | memoryview, durable: bool) -> None:
    """Write a file under another name, and then rename it. Its folder must exist."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.draft")
    try:
        with draft.open("xb") as file:
            file.write(content)
            if durable:
                file.flush()
                sync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _missing(path: Path) -> ValueError:
    return ValueError(
        f"`store` is damaged, deleted, or has been run further: {str(path)!r} is missing or cut "
        "short. Save a result elsewhere before you use its store again, make sure that all workers "
        "reach the folder, and replace a damaged store by a new one"
    )
