"""From the data that a user gives with an operator to a `Measurement`.

Masked arrays, Dask arrays and datasets in files are recognised here, for every public function.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arguments import shape_fault
from .._compat import as_array, compact, is_lazy, may_be_masked, split_mask
from .._messages import import_extra
from .._operators.engine import Engine
from .measurement import Measurement


def read_measurement(
    engine: Engine, data: Any, ray_weights: Any, name: str = "data"
) -> Measurement:
    """Check the data and their weights. Dask arrays stay lazy, and are not checked for NaN."""
    measurement = open_measurement(engine, data, ray_weights, name)
    if not measurement.is_on_dask:
        measurement = measurement.loaded()
        check_finite(measurement, name)
    return measurement


def open_measurement(engine: Engine, data: Any, ray_weights: Any, name: str) -> Measurement:
    """Do the same without reading the data, even from a file."""
    return measurement_of(engine, *read_arrays(engine, data, ray_weights, name))


def measurement_of(engine: Engine, values: Any, weights: Any) -> Measurement:
    """Return the measurement of checked arrays. Its weights include those of the range."""
    measurement = Measurement.of(engine.rays, values, weights)
    for factor in engine.sinogram_weights[1:]:
        measurement = measurement.weighted(engine.by_view(factor))
    return measurement


def read_arrays(engine: Engine, data: Any, ray_weights: Any, name: str) -> tuple[Any, Any]:
    """Return the data with one axis of views, and the user's weights or None.

    Masked rays, in either array, get the weight 0.
    """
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


def like_given(corrected: Any, data: Any, engine: Engine) -> Any:
    """Return corrected data in the shape of the operator's range, with the mask of `data`."""
    corrected = corrected.reshape(engine.setup.range.shape)
    if not may_be_masked(data):
        return corrected
    masked = import_extra("dask.array", "dask").ma if hasattr(corrected, "dask") else np.ma
    return masked.masked_array(corrected, split_mask(data)[1])


def check_finite(measurement: Measurement, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity in rays that count. The rows may be a part of the user's."""
    data = measurement.data
    if np.isfinite([data.min(initial=0), data.max(initial=0)]).all():
        return
    for view, number in enumerate(measurement.numbers):
        refuse_non_finite(measurement.values(slice(view, view + 1)), name, [number, 0, first_row])


def refuse_non_finite(values: NDArray, name: str, first: list[int]) -> None:
    """Refuse NaN and infinity in a part of an array, which starts at the index `first`."""
    is_bad = ~np.isfinite(values)
    if is_bad.any():
        where = ", ".join(map(str, np.argwhere(is_bad)[0] + first[: values.ndim]))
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
