"""Arrays in files, which workers open for themselves and read in pieces."""

import mmap
import os
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._compat import as_numpy
from .._messages import import_extra


@dataclass(frozen=True)
class Dataset:
    """An HDF5 dataset that opens its file for each access, and so can be pickled."""

    path: str
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __getitem__(self, index: Any) -> NDArray:
        with import_extra("h5py", "dask").File(self.path, "r") as file:
            return file[self.name][index]

    def __setitem__(self, index: Any, values: NDArray) -> None:
        with import_extra("h5py", "dask").File(self.path, "r+") as file:
            file[self.name][index] = values


class _Mapped:
    """A memory map that Dask does not copy, and that is pickled as its place in the file."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

    def __getitem__(self, index: Any) -> NDArray:
        return np.array(self.array[index])

    def __reduce__(self) -> tuple[Any, ...]:
        whole = self.array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if not isinstance(whole.base, mmap.mmap) or whole.mode == "c" or whole.filename is None:
            return _Mapped, (np.asarray(self.array),)  # its numbers are not those of a named file
        offset = whole.offset + self.array.ctypes.data - whole.ctypes.data
        return _reopened, (whole.filename, self.shape, self.dtype, offset, self.array.strides)


def _reopened(path: str, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> _Mapped:
    return _Mapped(np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides))


def as_dask(array: Any, chunks: Any) -> Any:
    """Return a Dask array as it is, and anything else in the given chunks."""
    arrays = import_extra("dask.array", "dask")
    if isinstance(array, arrays.Array):
        return array
    if hasattr(array, "space") or not hasattr(array, "shape"):
        array = as_numpy(array)
    if isinstance(array, np.memmap):
        array = _Mapped(array)
    return arrays.from_array(array, chunks, name=False, meta=np.empty(0, array.dtype))


def write_whole(array: Any, path: Path, name: str) -> None:
    """Compute an array into a file of its own, and only then make it the dataset `name`."""
    arrays = import_extra("dask.array", "dask")
    h5py = import_extra("h5py", "dask")
    if path.exists():
        try:
            with h5py.File(path, "r+") as file:
                taken = name in file
        except OSError as error:
            raise OSError(
                f"`path` is {str(path)!r}, which cannot be written to ({error}); close the file "
                "where it is open and use `read_hdf5` for it, or choose another"
            ) from error
        if taken:
            raise ValueError(f"`name` is {name!r}, which {path} has already; choose another")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        with h5py.File(draft, "x") as file:
            # One slice per chunk suits any slabs, and stays within HDF5's limit on a chunk's size.
            file.create_dataset(name, array.shape, array.dtype, chunks=(*array.shape[:-1], 1))
        # With ``lock=True``, Dask 2024.8 takes a lock that works within one process only.
        lock = import_extra("dask.utils", "dask").get_scheduler_lock(array)
        arrays.store(array, Dataset(str(draft), name, array.shape, array.dtype), lock=lock)
        if not path.exists():
            os.replace(draft, path)
            return
        with h5py.File(draft, "r") as source, h5py.File(path, "r+") as file:
            try:
                file.copy(source[name], draft.name)
                file.move(draft.name, name)
            finally:
                file.pop(draft.name, None)
    finally:
        with suppress(FileNotFoundError):
            draft.unlink()
