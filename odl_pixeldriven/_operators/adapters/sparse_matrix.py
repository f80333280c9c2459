"""`as_sparse_matrix`."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._arguments import free_memory
from ..._projection.projectors.sparse import Entries
from ..adjoint import PixelDrivenBackProjection
from ..lookup import engine_of, unwrapped

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def as_sparse_matrix(A: Any) -> "csr_array":
    """Return the plain matrix of a transform or of its adjoint, written out.

    Use it for singular values, direct solvers and covariances. The operator itself is far quicker
    to apply, and needs no memory for its entries, of which there are two or three per pixel and
    view, and up to nine in 3D.

    Parameters
    ----------
    A : odl.Operator
        A transform with points or areas, or its adjoint.

    Returns
    -------
    scipy.sparse.csr_array
        Of the shape ``(A.range.size, A.domain.size)`` and the operator's dtype, for arrays
        flattened in C order, as in `as_linear_operator`. It stores no zeros.

    Raises
    ------
    MemoryError
        At once and with its size, if the matrix would not fit.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
    >>> M, x = pd.as_sparse_matrix(A), A.domain.one()
    >>> M.shape, bool(np.allclose(M @ x.data.ravel(), A(x).data.ravel()))
    ((1152, 2116), True)
    """
    from scipy import sparse  # not needed at start-up

    operator = unwrapped(A)
    back = isinstance(operator, PixelDrivenBackProjection)
    engine = engine_of(operator.adjoint if back else operator)
    if engine.setup.pixel == "sinc":
        raise ValueError(
            '`A` has `pixel="sinc"`, whose matrix is dense; build it with `pixel="auto"`, or use '
            "`as_linear_operator`"
        )
    entries = Entries(engine.table, engine.options)
    slices = engine.table.slices
    count = entries.estimated_count() * max(slices, 1)
    size = count * (engine.dtype.itemsize + (4 if count < 2**31 else 8))
    if (needed := size * (4 if slices else 2.5)) > (free := free_memory()):
        raise MemoryError(
            f"the matrix of `A` has about {count:.3g} entries, or {size / 1e9:.3g} GB, and "
            f"building it takes {needed / 1e9:.3g} GB where {free / 1e9:.3g} GB are free; "
            "take fewer pixels or a `subset` of the views, or use `as_linear_operator`"
        )
    matrix = entries.matrix()
    if slices:
        matrix = sparse.csr_array(
            sparse.kron(matrix, sparse.eye_array(slices, dtype=matrix.dtype), "csr")
        )
    if back:
        before = np.broadcast_to(math.prod(engine.adjoint_weights), engine.flat_shape)
        matrix.data *= np.repeat(before.astype(matrix.dtype), np.diff(matrix.indptr))
        matrix = matrix.T.tocsr()
        for factor in engine.image_weights[1:]:
            after = np.broadcast_to(factor, engine.image.shape).astype(matrix.dtype)
            matrix.data /= np.repeat(after, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
    return matrix.astype(engine.dtype, copy=False)
