"""What differs between ODL 0.8 and 1.0, and the few places where we reach into ODL."""

import copy
import sys
from importlib import import_module
from typing import Any, Protocol

import numpy as np
import odl
from numpy.typing import NDArray

from ._messages import warn

_OLD = odl.__version__.startswith("0.")
_TOMO = "odl.tomo" if _OLD else "odl.applications.tomo"

tomo: Any = import_module(_TOMO)
functionals: Any = import_module("odl.solvers" if _OLD else "odl.functionals")
#: The module with the classes of translated and scaled functionals.
functional_types: Any = import_module(functionals.Functional.__module__)
RAY_TRAFO_IMPLS: Any = import_module(f"{_TOMO}.operators.ray_trafo").RAY_TRAFO_IMPLS


class Image(Protocol):
    """An element of an ODL space, as far as type checkers need to know it: ODL has no types."""

    @property
    def data(self) -> NDArray[Any]:
        """The numbers."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Their shape."""

    def __array__(self) -> NDArray[Any]: ...
    def __getattr__(self, name: str) -> Any: ...
    def __getitem__(self, index: Any) -> Any: ...
    def __neg__(self) -> "Image": ...
    def __add__(self, other: Any) -> "Image": ...
    def __sub__(self, other: Any) -> "Image": ...
    def __mul__(self, other: Any) -> "Image": ...
    def __rmul__(self, other: Any) -> "Image": ...
    def __truediv__(self, other: Any) -> "Image": ...


def as_numpy(values: Any, name: str = "x") -> NDArray:
    """Return the numbers of an ODL element, tensor or array, sharing memory where possible.

    Errors call the argument `name`.
    """
    if isinstance(values, odl.DiscretizedSpaceElement):
        values = values.data
        if type(values) is np.ndarray:
            return values
    refuse_masked(values, name)
    if hasattr(values, "space"):
        values = values.data
    if hasattr(values, "detach"):
        warn_if_gradient_is_lost(values, name)
        values = values.detach().resolve_conj().resolve_neg()
        return values.numpy()
    return np.asarray(values)


def warn_if_gradient_is_lost(values: Any, name: str) -> None:
    """Warn of a tensor whose history autograd is recording, and which is about to leave PyTorch."""
    if getattr(values, "requires_grad", False) and sys.modules["torch"].is_grad_enabled():
        warn(
            f"`{name}` requires a gradient, but none flows through this call; use "
            "`as_torch_module`, whose module takes images and poses as tensors, or pass "
            f"`{name}.detach()`",
            UserWarning,
        )


def may_be_masked(values: Any) -> bool:
    """Tell whether an array has masked values, or is a Dask array that can have some."""
    if hasattr(values, "dask"):
        return isinstance(getattr(values, "_meta", None), np.ma.MaskedArray)
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def refuse_masked(values: Any, name: str) -> None:
    """Refuse a masked array, whose hidden values would otherwise count as data."""
    if may_be_masked(values):
        raise ValueError(
            f"`{name}` has masked values, which this call cannot leave out; fill them in, such as "
            "with `line_integrals`, or use `reconstruct_tv`, which ignores masked rays"
        )


def split_mask(values: Any) -> tuple[Any, Any]:
    """Return an array without its mask, and the mask or None. A Dask array stays lazy."""
    if not may_be_masked(values):
        return values, None
    masked = import_module("dask.array").ma if hasattr(values, "dask") else np.ma
    return masked.getdata(values), masked.getmaskarray(values)


def is_lazy(values: Any) -> bool:
    """Tell whether an array is read only when it is sliced, as those of Dask, h5py and Zarr are."""
    return hasattr(values, "dask") or type(values).__module__.startswith(("h5py", "zarr"))


def as_array(values: Any, name: str) -> Any:
    """Return a Dask array, even from within an xarray, or else a NumPy array."""
    if hasattr(values, "coords"):  # an xarray
        values = values.data
    if not hasattr(values, "dask"):
        return as_numpy(values, name)
    refuse_masked(values, name)
    return values


def is_lazy_view(element: Any) -> bool:
    """Tell whether an element is a PyTorch view that conjugates or negates its memory when read."""
    return hasattr(element.data, "is_conj") and (element.data.is_conj() or element.data.is_neg())


def compact(array: NDArray) -> NDArray:
    """Return a broadcast array with length 1 along the axes where it repeats."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def dtype_of(space: Any) -> np.dtype:
    """Return the NumPy data type of a space on any array back end."""
    return np.dtype(getattr(space, "dtype_identifier", space.dtype))


def device_of(space: Any) -> str:
    """Return the name of the device that holds a space's elements."""
    return str(getattr(space, "device", "cpu"))


def element_of(space: Any, values: NDArray) -> Any:
    """Return a new element of `space` that holds `values`, in the space's own precision."""
    element = space.element()
    as_numpy(element)[...] = values
    return element


class _WeightedElement(odl.DiscretizedSpaceElement):
    """An element of a `_WeightedSpace`. ODL's own class raises when sliced."""

    __module__ = "odl_pixeldriven"  # pickles refer to it there

    def astype(self, dtype: Any) -> Any:
        space = self.space.astype(dtype)
        return element_of(space, as_numpy(self).astype(dtype_of(space)))

    def __getitem__(self, index: Any) -> Any:
        index = index.data if hasattr(index, "space") else index
        values = self.data[index]
        if not np.ndim(values):
            return super().__getitem__(index)
        if 0 in values.shape:
            return self.space.tspace_type(tuple(values.shape), dtype=self.dtype).element()
        weights = compact(as_numpy(self.space.weighting.array[index]))
        shape = tuple(values.shape)
        partition = odl.uniform_partition([0] * len(shape), shape, shape)
        weighting = weights if np.ptp(weights) else float(weights.flat[0])
        return space_like(self.space, partition, weighting, None).element(values)


class _WeightedSpace(odl.DiscretizedSpace):
    """A space with an array weighting that can be printed, compared, sliced and converted.

    ODL's own class raises when printed, and in 1.0 when compared with a constant weighting.
    """

    __module__ = "odl_pixeldriven"  # pickles refer to it there
    __hash__ = odl.DiscretizedSpace.__hash__

    @property
    def element_type(self) -> type:
        return _WeightedElement

    def _astype(self, dtype: Any) -> Any:
        like = odl.uniform_discr(0, 1, 1, dtype=self.dtype, impl=self.impl).astype(dtype)
        if dtype_of(like).kind not in "fc":
            return odl.uniform_discr_frompartition(self.partition, dtype=like.dtype, impl=self.impl)
        weights = compact(as_numpy(self.weighting.array))
        return space_like(like, self.partition, weights, self.axis_labels)

    def __eq__(self, other: Any) -> bool:
        return other is self or (
            isinstance(other, odl.DiscretizedSpace)
            and hasattr(other.weighting, "array")
            and other.partition == self.partition
            and other.tspace == self.tspace
        )

    def __deepcopy__(self, memo: Any) -> "_WeightedSpace":
        return self  # it never changes, and on ODL 0.8 a copy would be another space

    def __repr__(self) -> str:
        return f"DiscretizedSpace(shape={self.shape}, dtype={dtype_of(self)}, weighting=<array>)"


def space_like(space: Any, partition: Any, weighting: float | NDArray, labels: Any) -> Any:
    """Return a space on `partition` with the data type and array back end of `space`."""
    given: Any = weighting
    if isinstance(weighting, np.ndarray):
        given = weighting.astype(np.finfo(dtype_of(space)).dtype)
        if _OLD:
            given = np.broadcast_to(given, partition.shape)
        else:  # wrapped here, since ODL would check a bare array at its full size
            arrays = space.array_namespace
            given = arrays.broadcast_to(arrays.asarray(given), partition.shape)
            kind = import_module("odl.core.space.weightings.weighting").ArrayWeighting
            given = kind(given, impl=space.impl, device=space.device)
    tspace = space.tspace_type(partition.shape, dtype=space.dtype, weighting=given)
    space_type = _WeightedSpace if isinstance(weighting, np.ndarray) else odl.DiscretizedSpace
    return space_type(partition, tspace, axis_labels=labels)


def edited_geometry(geometry: Any, **changes: Any) -> Any:
    """Return a copy of a geometry with some read-only properties replaced.

    ODL's own slicing translates parallel geometries twice, and its constructors round.
    """
    edited = copy.copy(geometry)
    changes["implementation_cache"] = {}
    for attribute in vars(edited):
        name = attribute.rpartition("__")[2]
        if name in changes:
            setattr(edited, attribute, changes[name])
    return edited


def backend_class_of(ray_transform: Any) -> type:
    """Return the class of a ``RayTransform``'s back end, without making an instance of it."""
    return ray_transform._impl_type
