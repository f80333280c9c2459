"""The operators as other libraries want them: plain matrices for SciPy and PyTorch."""

from typing import TYPE_CHECKING, Any

from ..._messages import import_extra
from .matrix import Matrix

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from .torch_module import OperatorModule


def as_linear_operator(A: Any) -> "LinearOperator":
    """Return a SciPy ``LinearOperator`` on flattened arrays, with the plain matrix transpose.

    SciPy and PyLops measure with plain sums, so their adjoint is the transpose. ``A.adjoint``
    differs from it by the spaces' weights.

    Parameters
    ----------
    A : odl.Operator
        A transform, a filtered backprojection, the adjoint of either, or multiples, sums and
        compositions of these.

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
    from .scipy_operator import MatrixOperator  # not needed at start-up

    return MatrixOperator(Matrix.of(A))


def as_torch_module(A: Any) -> "OperatorModule":
    """Return a PyTorch module with true gradients, whatever the spaces' weights.

    The module takes tensors with any leading batch dimensions. It computes on the CPU in the
    operator's precision, and returns its result on the input's device in the input's precision.
    It needs the extra ``torch``.

    The module of a transform or of its adjoint also takes poses as tensors, under the names of
    ``from_vectors``: ``module(x, sources=sources, centres=centres)``. Those left out are the
    operator's own. Gradients flow to each. They are first derivatives of the continuous transform,
    and are accurate for images that are smooth over a few pixels.

    Parameters
    ----------
    A : odl.Operator
        A transform, a filtered backprojection, the adjoint of either, or multiples, sums and
        compositions of these.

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
