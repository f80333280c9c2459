"""An operator, or an expression of operators, seen as a plain matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import odl
from numpy.typing import NDArray

from ..._compat import as_numpy, dtype_of
from ..base import ArrayOperator, multiply_batch
from ..lookup import unwrapped

_LEFT = odl.OperatorLeftScalarMult, odl.OperatorLeftVectorMult
_RIGHT = odl.OperatorRightScalarMult, odl.OperatorRightVectorMult
_PAIRS = odl.OperatorSum, odl.OperatorComp


@dataclass(frozen=True)
class Matrix:
    """The matrix of an operator, or its conjugate transpose."""

    operator: odl.Operator
    transposed: bool = False

    @classmethod
    def of(cls, A: Any) -> "Matrix":
        """Return the matrix of a user's argument `A`."""
        return cls(_rebuilt(A, "is"))

    @property
    def T(self) -> "Matrix":
        """The conjugate transpose."""
        return replace(self, transposed=not self.transposed)

    @property
    def dtype(self) -> np.dtype:
        """The data type of the products."""
        return dtype_of(self.operator.domain)

    @property
    def in_shape(self) -> tuple[int, ...]:
        """The shape of the arrays that it multiplies."""
        return (self.operator.range if self.transposed else self.operator.domain).shape

    def times(self, x: NDArray) -> NDArray:
        """Multiply each array of a batch with any leading dimensions."""
        batch = x.shape[: x.ndim - len(self.in_shape)]
        x = np.require(x, self.dtype, "A")
        with np.errstate(all="ignore"):
            out = _product(self.operator, x.reshape(-1, *self.in_shape), self.transposed)
        return out.reshape(batch + self.T.in_shape)


def _rebuilt(A: Any, verb: str) -> odl.Operator:
    """Return the same expression, with our operators in place of any ``RayTransform``."""
    if isinstance(A, _PAIRS):
        left, right = _rebuilt(A.left, "contains"), _rebuilt(A.right, "contains")
        return A if left is A.left and right is A.right else type(A)(left, right)
    if isinstance(A, _LEFT + _RIGHT):
        inner = _rebuilt(A.operator, "contains")
        return A if inner is A.operator else type(A)(inner, _factor_of(A))
    operator = unwrapped(A)
    if isinstance(operator, ArrayOperator) or (verb == "contains" and _is_diagonal(A)):
        return operator
    raise TypeError(
        f"`A` {verb} a {type(A).__name__}; pass this package's operators, their adjoints, or "
        "multiples, sums and compositions of them, and apply anything else outside"
    )


def _is_diagonal(A: Any) -> bool:
    return isinstance(A, odl.ScalingOperator | odl.MultiplyOperator) and A.domain == A.range


def _factor_of(A: Any) -> Any:
    return next(
        getattr(A, name) for name in ("scalar", "vector", "multiplicand") if hasattr(A, name)
    )


def _product(A: Any, x: NDArray, transposed: bool) -> NDArray:
    """Return a new array with the products of an expression and a batch along the first axis."""
    if isinstance(A, ArrayOperator):
        out = np.empty((len(x), *(A.domain if transposed else A.range).shape), x.dtype)
        if len(x):
            multiply_batch(A, x, out, transposed)
        return out
    if isinstance(A, odl.OperatorSum):
        return _product(A.left, x, transposed) + _product(A.right, x, transposed)
    if isinstance(A, odl.OperatorComp):
        first, second = (A.left, A.right) if transposed else (A.right, A.left)
        return _product(second, _product(first, x, transposed), transposed)
    factor = as_numpy(_factor_of(A)).astype(x.dtype, copy=False)
    factor = factor.conj() if transposed else factor
    if _is_diagonal(A):
        return x * factor
    if isinstance(A, _RIGHT) == transposed:
        return _product(A.operator, x, transposed) * factor
    return _product(A.operator, x * factor, transposed)
