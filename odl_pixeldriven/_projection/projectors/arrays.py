"""Small things that projectors do to NumPy arrays."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..kernels.simd.records import aligned

#: A product of arrays that each broadcast to the same shape, which is never formed.
Factors: TypeAlias = Sequence[NDArray]

ALL = slice(None)


def scale(values: NDArray, factors: Factors, out: NDArray) -> None:
    """Write `values` times all `factors` to `out`, passing NaN and infinity on in silence."""
    with np.errstate(all="ignore"):
        # The first factor takes in the scalars, which may be huge and tiny to its own tiny or huge.
        first, *others = factors
        for factor in others:
            if factor.size == 1:
                first = first * factor.item()
        np.multiply(values, first.astype(out.dtype), out=out)
        for factor in others:
            if factor.size > 1:
                out *= factor.astype(out.dtype, copy=False)


def part(factor: NDArray, *index: slice | NDArray) -> NDArray:
    """Slice a factor as the array that it broadcasts to would be sliced."""
    pairs = zip(factor.shape, index, strict=False)
    return factor[tuple(slice(None) if n == 1 else some for n, some in pairs)]


def zeros(shape: Any, dtype: DTypeLike) -> NDArray:
    """Return zeros that start on a cache line."""
    return aligned(shape, dtype, np.zeros)


def empty(shape: Any, dtype: DTypeLike) -> NDArray:
    """Return an array like `zeros`, without clearing it."""
    return aligned(shape, dtype, np.empty)


def read_only(array: NDArray) -> NDArray:
    """Return a view that kernels cannot write to; one compiled version then serves all input."""
    view = array.view()
    view.flags.writeable = False
    return view
