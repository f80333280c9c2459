"""Binning: the same scan with fewer and wider detector bins."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.grid import Grid
from .._projection.geometry.rays import Rays

#: Added to no weight at all, so that a bin without valid rays gets the mean 0 instead of NaN.
_NO_WEIGHT = 1e-30


def binned_rays(rays: Rays, factors: NDArray) -> Rays:
    """Return the rays with `factors` bins merged along each axis. Leftover bins are dropped."""
    bins = rays.bins
    shape = tuple(map(int, bins.shape // factors))
    first = bins.first + (factors - 1) / 2 * bins.step
    return replace(rays, bins=Grid(first, bins.step * factors, shape))


def binned(values: Any, factors: NDArray) -> Any:
    """Return the float32 means over those bins, for a NumPy or a Dask array of views."""
    for axis, factor in enumerate(map(int, factors), 1):
        if factor > 1:
            count = values.shape[axis] // factor
            grouped_shape = (*values.shape[:axis], count, factor, *values.shape[axis + 1 :])
            values = values[(*(slice(None),) * axis, slice(count * factor))]
            values = values.reshape(grouped_shape).mean(axis + 1, dtype="float32")
    return values.astype("float32")


def binned_products(values: Any, weights: Any, factors: NDArray) -> tuple[Any, Any]:
    """Return the binned ``weights * values``, and the binned weights.

    Rays of weight 0 are ignored, even where they hold NaN.
    """
    weights = np.broadcast_to(weights, values.shape)
    products = np.where(weights > 0, values, 0) * weights
    return binned(products, factors), binned(weights, factors)


def weighted_binned(values: Any, weights: Any, factors: NDArray) -> tuple[Any, Any]:
    """Return the weighted mean and the mean weight of each merged bin."""
    products, weights = binned_products(values, weights, factors)
    return products / np.maximum(weights, _NO_WEIGHT), weights
