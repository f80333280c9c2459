"""The ODL operator around a function on NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from .._compat import as_numpy, dtype_of, element_of
from .checks import shape_fault


class ArrayOperator(odl.Operator):
    """A linear operator that takes elements and arrays of any layout, and names bad ones."""

    #: What errors call the operator's input.
    _takes: str

    def __call__(self, x: Any, out: Any = None, **kwargs: Any) -> Any:
        """Apply the operator to an element or array, optionally into `out`."""
        if x not in self.domain and hasattr(x, "shape") and x.shape:
            x = self._adopt(x)
        if out is not None and tuple(getattr(out, "shape", self.range.shape)) != self.range.shape:
            gives = "image" if self._takes == "sinogram" else "sinogram"
            fault = shape_fault(tuple(out.shape), self.range.shape, gives)
            raise odl.OpRangeError(f"`out` {fault}")
        return super().__call__(x, out=out, **kwargs)

    def _adopt(self, x: Any) -> Any:
        """Wrap foreign data; ODL 1.0 would leave their dtype, and refuses some layouts."""
        if tuple(x.shape) != self.domain.shape:
            fault = shape_fault(tuple(x.shape), self.domain.shape, self._takes)
            raise odl.OpDomainError(f"`x` {fault}")
        values, dtype = as_numpy(x), dtype_of(self.domain)
        if not np.can_cast(values.dtype, dtype, "same_kind"):
            raise odl.OpDomainError(
                f"`x` has the dtype {values.dtype}, which does not convert to the operator's "
                f"{dtype}; convert it, or build the operator on a complex space"
            )
        if values.dtype == dtype and values.flags.carray and self.domain.impl == "numpy":
            return self.domain.element(values)
        return element_of(self.domain, values)

    def _apply(self, function: Callable[..., None], x: Any, out: Any, *args: Any) -> Any:
        """Let `function` write from array to array, and return what `_call` has to."""
        result = self.range.element() if out is None else out
        target: NDArray = as_numpy(result)
        if not target.flags.writeable or 0 in _strides_in_use(target):
            raise ValueError("`out` is read-only; pass a writable element, or leave `out` out")
        if target.dtype == dtype_of(self.range) and target.flags.aligned:
            function(as_numpy(x), target, *args)
        else:
            exact = np.empty(target.shape, dtype_of(self.range))
            function(as_numpy(x), exact, *args)
            np.copyto(target, exact)
        # ODL compares a returned `out` with itself number by number, and fails on NaN.
        return result if out is None else None


def _strides_in_use(array: NDArray) -> list[int]:
    return [stride for stride, n in zip(array.strides, array.shape, strict=True) if n > 1]
