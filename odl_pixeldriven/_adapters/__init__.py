"""The operators as other libraries want them: plain matrices for SciPy and PyTorch."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._messages import import_extra
from .matrix import Matrix

if TYPE_CHECKING:
    import torch
    from scipy.sparse.linalg import LinearOperator


def as_linear_operator(A: Any) -> "LinearOperator":
    """Return a SciPy ``LinearOperator`` on flattened arrays, with the plain matrix transpose.

    SciPy and PyLops measure with plain sums, so their adjoint is the transpose. ``A.adjoint``
    differs from it by the spaces' weights.

    Parameters
    ----------
    A : odl.Operator
        A transform, a filtered backprojection, or the adjoint of either.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Of shape ``(A.range.size, A.domain.size)``, for arrays flattened in C order.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> M = pd.as_linear_operator(pd.PixelDrivenRayTransform(*pd.convergent_setup(16)))
    >>> f, g = np.arange(M.shape[1]), np.ones(M.shape[0])
    >>> bool(np.isclose((M @ f) @ g, f @ (M.T @ g)))
    True
    """
    from scipy.sparse.linalg import LinearOperator  # not needed at start-up

    matrix = Matrix.of(A)

    def product(matrix: Matrix, x: NDArray) -> NDArray:
        if np.iscomplexobj(x) and matrix.dtype.kind != "c":
            return product(matrix, x.real) + 1j * product(matrix, x.imag)
        return matrix.times(np.asarray(x).reshape(matrix.in_shape)).ravel()

    return LinearOperator(
        (A.range.size, A.domain.size),
        matvec=lambda x: product(matrix, x),
        rmatvec=lambda x: product(matrix.T, x),
        dtype=matrix.dtype,
    )


def as_torch_module(A: Any) -> "torch.nn.Module":
    """Return a PyTorch module with true gradients, whatever the spaces' weights.

    The module takes tensors with any leading batch dimensions. It computes on the CPU in the
    operator's precision, and returns its result on the input's device in the input's precision.
    It needs the extra ``torch``.

    Parameters
    ----------
    A : odl.Operator
        A transform, a filtered backprojection, or the adjoint of either.

    Returns
    -------
    torch.nn.Module

    Examples
    --------
    >>> import torch
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
    >>> images = torch.ones(5, 1, 46, 46, requires_grad=True)
    >>> sinograms = pd.as_torch_module(A)(images)
    >>> sinograms.sum().backward()
    >>> tuple(sinograms.shape), tuple(images.grad.shape)
    ((5, 1, 72, 16), (5, 1, 46, 46))
    """
    import_extra("torch", "torch")
    from .torch_module import OperatorModule

    return OperatorModule(Matrix.of(A).operator)
