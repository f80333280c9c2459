"""Checking the data that a user gives with an operator, and their weights."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import shape_fault
from .._compat import as_array, compact, is_lazy, split_mask
from .engine import Engine


def read_data(engine: Engine, data: Any, ray_weights: Any, name: str = "data") -> tuple[Any, Any]:
    """Return the data with one axis of views, and their weights or None. Lazy ones stay lazy.

    Masked rays, in either array, get the weight 0.
    """
    values, weights = read_unchecked_data(engine, data, ray_weights, name)
    if not hasattr(values, "dask"):
        values = np.asarray(values)
        check_finite(values, weights, name)
    return values, weights


def read_unchecked_data(engine: Engine, data: Any, ray_weights: Any, name: str) -> tuple[Any, Any]:
    """Do the same without reading the data, even from a file, and so without a check for NaN."""
    if engine.dtype.kind == "c":
        raise ValueError(
            "`A` is on complex spaces, but complex data are not supported; use a real one"
        )
    data, data_mask = split_mask(data)
    ray_weights, weights_mask = split_mask(ray_weights)
    values = real_array(data, name, engine.setup.range.shape, "sinogram", keep_lazy=True)
    if values.shape != engine.flat_shape:
        values = as_array(values, name).reshape(engine.flat_shape)
    if weights_mask is not None:
        ray_weights = np.where(weights_mask, 0, ray_weights)
    weights = None if ray_weights is None else _read_ray_weights(ray_weights, engine)
    if data_mask is not None:
        valid = _read_ray_weights(~data_mask, engine)
        weights = valid if weights is None else np.where(valid, weights, 0)
    return values, weights


def real_array(
    values: Any, name: str, shape: tuple[int, ...], kind: str, *, keep_lazy: bool = False
) -> Any:
    """Check the shape and type of an array, which may be Dask's, or with `keep_lazy` a file's."""
    array = values if keep_lazy and is_lazy(values) else as_array(values, name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` has the dtype {array.dtype}; pass an array of real numbers")
    if array.shape != shape:
        raise ValueError(f"`{name}` {shape_fault(array.shape, shape, kind)}")
    return array


def check_finite(
    values: NDArray, mask: NDArray | None, name: str, first: Any = 0, steps: Any = 1
) -> None:
    """Refuse NaN and infinity in rays that count.

    For a part of an array, `first` is the index of its first value, and `steps` its strides.
    """
    if np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        return
    for number, view in enumerate(values):
        bad = ~np.isfinite(view)
        if mask is not None:
            bad &= mask[number % len(mask)] > 0
        if bad.any():
            index = np.multiply([number, *np.argwhere(bad)[0]], steps) + first
            where = ", ".join(map(str, index))
            raise ValueError(
                f"`{name}[{where}]` is NaN or infinite; mask such rays with "
                f"`ray_weights=numpy.isfinite({name})`"
            )


def _read_ray_weights(given: Any, engine: Engine) -> Any:
    array = as_array(given, "ray_weights")
    shape = engine.setup.range.shape
    try:
        whole = np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"`ray_weights` has the shape {array.shape}, which does not broadcast to the data's, "
            f"{shape}; pass one weight per ray, or per bin"
        ) from None
    array = whole if hasattr(whole, "dask") else compact(whole)
    if array.dtype.kind not in "biuf" or not (
        float(array.min()) >= 0 and 0 < float(array.max()) < np.inf
    ):
        raise ValueError("`ray_weights` must be finite, not negative, and not all 0; use 0 to mask")
    return array.reshape(engine.flat_shape) if hasattr(array, "dask") else engine.by_view(array)
