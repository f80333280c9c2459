"""The ODL operator around a real matrix that acts on NumPy arrays."""

from functools import partial
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from .._arguments import shape_fault
from .._compat import as_numpy, dtype_of, element_of, is_lazy_view, refuse_masked
from .._messages import import_extra
from .._projection.progress import Progress
from .._projection.threads import spread
from .autograd_guard import factor_for_wrapper
from .engine import Engine


class ArrayOperator(odl.Operator):
    """A linear operator that takes elements and arrays of any layout, and names bad ones."""

    #: What errors call the operator's input.
    _takes: str
    #: Of the transform that this operator is, or belongs to.
    _engine: Engine

    def __call__(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Apply the operator to an element or array, optionally into `out`."""
        is_plain = out is None and not kwargs and type(self)._call is ArrayOperator._call
        if is_plain and getattr(x, "space", None) is self.domain:
            return self._call(x)  # ODL's checks would cost as much as projecting a view
        refuse_masked(x, "x")
        if isinstance(x, list | tuple):
            x = np.asarray(x)
        if getattr(x, "space", None) is not self.domain and getattr(x, "shape", None):
            x = as_element(self.domain, x, self._takes)
        if out is not None and getattr(out, "space", None) is not self.range:
            self._check_out(out)
        return super().__call__(x, out=out, **kwargs)

    def _check_out(self, out: Any) -> None:
        shape = tuple(getattr(out, "shape", self.range.shape))
        if shape != self.range.shape:
            gives = "image" if self._takes == "sinogram" else "sinogram"
            raise odl.OpRangeError(f"`out` {shape_fault(shape, self.range.shape, gives)}")
        if out not in self.range:
            raise odl.OpRangeError(
                "`out` is no element of the operator's range; make it with `range.element()`"
            )

    def _call(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        progress = kwargs.pop("progress", None)
        if kwargs:
            raise TypeError(
                f"unknown arguments {sorted(kwargs)}; a call takes `out` and `progress`"
            )
        multiply = self._multiply
        if not self._engine.has_constant_weights:
            factor = factor_for_wrapper(self.domain, self.range)
            multiply = multiply if factor is None else partial(self._transpose_adjoint, factor)
        result = self.range.element() if out is None else out
        given = as_numpy(x)
        target = as_numpy(result)
        dtype = self._engine.dtype
        if out is not None and (not target.flags.writeable or 0 in _strides_in_use(target)):
            raise ValueError("`out` is read-only; pass a writable element, or leave `out` out")
        if given.dtype != dtype or not given.flags.aligned or np.may_share_memory(given, target):
            given = given.astype(dtype, casting="same_kind")
        if target.dtype == dtype and target.flags.aligned:
            multiply(given, target, progress)
        else:
            exact = np.empty(target.shape, dtype)
            multiply(given, exact, progress)
            np.copyto(target, exact)
        if is_lazy_view(result):  # then `target` is a copy
            result.data.copy_(import_extra("torch", "torch").from_numpy(target))
        # ODL compares a returned `out` with itself number by number, and fails on NaN.
        return result if out is None else None

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        """Write the matrix times `x` to `out`; both are aligned, apart, and of our dtype."""
        raise NotImplementedError

    def _multiply_transposed(self, x: NDArray, out: NDArray) -> None:
        """Do the same with the plain transpose, which knows nothing of the spaces' weights."""
        raise NotImplementedError

    def _transpose_adjoint(
        self, factor: float, x: NDArray, out: NDArray, progress: Progress = None
    ) -> None:
        self.adjoint._multiply_transposed(x, out)
        out *= factor

    def _multiply_batch(self, x: NDArray, out: NDArray, transposed: bool) -> None:
        """Apply the matrix or its transpose to each array along the first axis."""
        multiply = self._multiply_transposed if transposed else self._multiply
        work = self._engine.work
        threads = self._engine.projector.threads
        spread(lambda n, _: multiply(x[n], out[n]), len(x), work, threads)


def as_element(space: Any, x: Any, kind: str) -> Any:
    """Wrap an array as an element of `space`, which errors call an image or a sinogram by `kind`.

    ODL 1.0 itself would keep the array's data type, and refuses some memory layouts.
    """
    if tuple(x.shape) != space.shape:
        raise odl.OpDomainError(f"`x` {shape_fault(tuple(x.shape), space.shape, kind)}")
    values = as_numpy(x)
    dtype = dtype_of(space)
    if not np.can_cast(values.dtype, dtype, "same_kind"):
        raise odl.OpDomainError(
            f"`x` has the dtype {values.dtype}, which does not convert to the operator's "
            f"{dtype}; convert it, or build the operator on a complex space"
        )
    if values.dtype == dtype and values.flags.carray and space.impl == "numpy":
        return space.element(values)
    return element_of(space, values)


def multiply_batch(operator: ArrayOperator, x: NDArray, out: NDArray, transposed: bool) -> None:
    """Apply an operator's matrix, or its transpose, to each array along the first axis of `x`."""
    operator._multiply_batch(x, out, transposed)


def _strides_in_use(array: NDArray) -> list[int]:
    return [stride for stride, n in zip(array.strides, array.shape, strict=True) if n > 1]
