"""Any array of a user's as a Dask array, without a copy of a memory-mapped one."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._compat import as_array, is_lazy
from .._messages import import_extra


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
        whole = _mapped_file(self.array)
        offset = whole.offset + self.array.ctypes.data - whole.ctypes.data
        return _reopened, (whole.filename, self.shape, self.dtype, offset, self.array.strides)


def _reopened(path: str, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> _Mapped:
    return _Mapped(np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides))


def _mapped_file(array: NDArray) -> Any:
    """Return the memory map of a named file of which an array is a view, if it is one."""
    whole: Any = array
    while isinstance(whole.base, np.ndarray):
        whole = whole.base
    is_shared_map = isinstance(whole, np.memmap) and isinstance(whole.base, mmap.mmap)
    return whole if is_shared_map and whole.mode != "c" and whole.filename else None


def as_dask(array: Any, name: str, chunks: Any) -> Any:
    """Return a Dask array as it is, and anything else in the given chunks."""
    if hasattr(array, "dask") or not is_lazy(array):
        array = as_array(array, name)
    if hasattr(array, "dask"):
        return array
    if isinstance(array, np.ndarray) and _mapped_file(array) is not None:
        array = _Mapped(array)
    meta = np.empty(0, array.dtype)
    return import_extra("dask.array", "dask").from_array(array, chunks, name=False, meta=meta)
