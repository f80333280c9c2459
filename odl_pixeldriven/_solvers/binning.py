"""Means over neighbouring bins, and interpolation across missing ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def binned(values: Any, factors: Any) -> Any:
    """Return the means of `factors` neighbours along the axes after the first.

    Leftover bins are dropped. The array may be Dask's.
    """
    dtype = np.result_type(values.dtype, "float32")
    for axis, factor in enumerate(map(int, factors), 1):
        if factor > 1:
            stop = values.shape[axis] // factor * factor
            before = (slice(None),) * axis
            total = values[*before, 0:stop:factor].astype(dtype)
            for first in range(1, factor):
                total = total + values[*before, first:stop:factor]
            values = total / dtype.type(factor)
    return values.astype(dtype, copy=False)


def interpolated(values: NDArray, axis: int) -> NDArray:
    """Replace NaN by linear interpolation along an axis. A line of nothing but NaN stays so."""
    values = np.moveaxis(values, axis, -1).copy()
    count = values.shape[-1]
    lines = values.reshape(-1, count)
    gaps = np.flatnonzero(np.isnan(lines))
    if gaps.size:
        starts_run = (np.diff(gaps, prepend=-2) > 1) | (gaps % count == 0)
        run = np.cumsum(starts_run) - 1
        first = gaps[starts_run][run]
        last = gaps[np.roll(starts_run, -1)][run]
        flat = lines.ravel()
        before = np.where(first % count > 0, flat[first - 1], np.nan)
        after = np.where((last + 1) % count > 0, flat[(last + 1) % flat.size], np.nan)
        before = np.where(np.isnan(before), after, before)
        after = np.where(np.isnan(after), before, after)
        flat[gaps] = before + (after - before) * (gaps - first + 1) / (last - first + 2)
    return np.moveaxis(values, -1, axis)
