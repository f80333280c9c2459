"""The SciPy operator. Only `as_linear_operator` imports this file."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from ..._compat import as_numpy
from . import as_linear_operator
from .matrix import Matrix


class MatrixOperator(LinearOperator):
    """A `Matrix` on flattened arrays. Several columns go through as one batch."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix.dtype, (math.prod(matrix.T.in_shape), math.prod(matrix.in_shape)))
        self._matrix = matrix

    def _matmat(self, x: Any) -> NDArray:
        return _times_columns(self._matrix, x)

    def _rmatmat(self, x: Any) -> NDArray:
        return _times_columns(self._matrix.T, x)

    def _matvec(self, x: Any) -> NDArray:
        return self._matmat(as_numpy(x).reshape(-1, 1))

    def _rmatvec(self, x: Any) -> NDArray:
        return self._rmatmat(as_numpy(x).reshape(-1, 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return as_linear_operator, (self._matrix.operator,)


def _times_columns(matrix: Matrix, x: Any) -> NDArray:
    x = as_numpy(x.toarray() if hasattr(x, "toarray") else x)
    if np.iscomplexobj(x) and matrix.dtype.kind != "c":
        return _times_columns(matrix, x.real) + 1j * _times_columns(matrix, x.imag)
    products = matrix.times(x.T.reshape(x.shape[1], *matrix.in_shape))
    return products.reshape(x.shape[1], math.prod(matrix.T.in_shape)).T
