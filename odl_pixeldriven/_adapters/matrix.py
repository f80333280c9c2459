"""An operator seen as a plain matrix."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._compat import dtype_of
from .._operators.backend import unwrapped
from .._operators.base import ArrayOperator


@dataclass(frozen=True)
class Matrix:
    """The real matrix of an operator, or its transpose."""

    operator: ArrayOperator
    transposed: bool = False

    @classmethod
    def of(cls, A: Any) -> "Matrix":
        """Return the matrix of a user's argument `A`."""
        operator = unwrapped(A)
        if not isinstance(operator, ArrayOperator):
            raise TypeError(
                f"`A` is a {type(A).__name__}; pass one of this package's operators or its "
                "adjoint, and compose afterwards"
            )
        return cls(operator)

    @property
    def T(self) -> "Matrix":
        """The transpose."""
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
        batch, x = x.shape[: x.ndim - len(self.in_shape)], np.require(x, self.dtype, "A")
        out = np.empty(batch + self.T.in_shape, self.dtype)
        multiply = (
            self.operator._multiply_transposed if self.transposed else self.operator._multiply
        )
        for index in np.ndindex(batch):
            multiply(x[index], out[index])
        return out
