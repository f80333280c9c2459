"""Scratch memory with named fields.

A kernel gets a whole record as one pointer, and finds each field at a constant offset from it.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .memory import CACHE_LINE


def aligned(shape: Any, dtype: DTypeLike, make: Callable[..., NDArray]) -> NDArray:
    """Return an array from `make` that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    spare: Any = make(size * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(spare)) % CACHE_LINE
    return np.ndarray(shape, dtype, spare, skip)


def field(length: int, dtype: DTypeLike | None = None) -> Any:
    """Declare an array in a `Record`, by default of the kernel's own precision."""
    return dtype, length


class Record:
    """A class whose attributes are `field`s. It describes a NumPy record, and has no instances."""

    @classmethod
    def new(cls, dtype: str) -> Self:
        """Return a record that is not cleared, for kernels of some precision."""
        kind: Any = cls
        return aligned(1, _layout(kind, dtype), np.empty)[0]


@cache
def _layout(kind: type, dtype: str) -> np.dtype:
    fields = {name: getattr(kind, name) for name in kind.__annotations__}
    return np.dtype([(name, own or dtype, (length,)) for name, (own, length) in fields.items()])
