"""A scan with fewer, wider bins."""

from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from .._geometry.grid import Grid
from .._geometry.rays import Rays


def binned_rays(rays: Rays, factors: NDArray) -> Rays:
    """Return the rays with so many bins merged along each axis. Those left over are dropped."""
    bins = rays.bins
    shape = tuple(map(int, bins.shape // factors))
    first = bins.first + (factors - 1) / 2 * bins.step
    return replace(rays, bins=Grid(first, bins.step * factors, shape))


def binned(values: Any, factors: NDArray) -> Any:
    """Return the means of those bins, for a NumPy or a Dask array of views."""
    for axis, factor in enumerate(map(int, factors), 1):
        if factor > 1:
            before = values.shape[:axis]
            count = values.shape[axis] // factor
            after = values.shape[axis + 1 :]
            values = values[(*(slice(None),) * axis, slice(count * factor))]
            values = values.reshape(*before, count, factor, *after).mean(axis + 1, dtype="float32")
    return values.astype("float32")
