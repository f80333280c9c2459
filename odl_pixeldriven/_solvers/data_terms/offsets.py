"""Total variation with an unknown offset for each pixel of the detector. The method is our own.

The data are ``g = A x + s`` plus noise, where ``s`` is the same in all views. A ring in ``x``
explains a stripe nearly as well as ``s`` does, so the priors decide: total variation for ``x``, and
a Gaussian for ``s``, whose covariance ``K`` is relative to the variance of the noise in the mean
view. At the minimiser, ``s = -K ȳ``, where ``ȳ`` is the mean of the dual variable over the views.
Inserting this into the dual step of `primal_dual` gives its next value as the solution of

    (Σ⁻¹ + 1 + K) ȳ' = Σ⁻¹ ȳ + r̄,

for the mean residual ``r̄`` without offsets. That is one view, so conjugate gradients are cheap.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._projection.projectors import Projector
from ..ramp import cosine_filtered
from ..solver import Solver
from ..tv.problem import Problem

#: Conjugate gradients start from their previous solution, so their errors do not add up. They need
#: many iterations only for a very large covariance, which would magnify an unconverged solution.
CG_ITERATIONS = 300
CG_TOLERANCE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """The matrix ``K = D V D + E`` over a view, with a filter ``V`` and diagonal ``D``, ``E``."""

    spectrum: NDArray  #: of V, at each cosine frequency
    mask: NDArray  #: the diagonal of D
    diagonal: NDArray  #: of E

    def __call__(self, view: NDArray) -> NDArray:
        """Multiply a view by the matrix."""
        return self.mask * _filtered(self.mask * view, self.spectrum) + self.diagonal * view

    def times(self, factor: float) -> "Covariance":
        """Return a multiple of the matrix."""
        return replace(self, spectrum=factor * self.spectrum, diagonal=factor * self.diagonal)


class SolverWithOffsets(Solver):
    """A solver that also estimates the `offsets`, in the unit of the data."""

    def __init__(self, problem: Problem, projector: Projector, covariance: Covariance) -> None:
        super().__init__(problem, projector)
        self.covariance = covariance
        self.offsets = np.zeros(problem.data.shape[1:])
        self._mean_dual = np.zeros(self.offsets.size)

    def spare_edges(self, height: float) -> None:
        """Weaken the regularisation where the image's gradient exceeds `height`, in its own scale.

        This is a step of iterative reweighting toward a penalty that is bounded for large jumps.
        """
        x = self._in_memory_order(self.x)
        squares = sum(np.diff(x, axis=n, append=x.take([-1], n)) ** 2 for n in range(3))
        self._tv_weights = np.ascontiguousarray(1 / (1 + squares / height**2))

    @cached_property
    def _view_shares(self) -> NDArray:
        weights = self._problem.weight_per_view
        return (weights / weights.sum()).astype(self._problem.dtype)

    @cached_property
    def _mean_data(self) -> NDArray:
        """The mean view of the scaled data. It is first used after `start` has fixed the margin."""
        return self._mean_view(self._problem.valid_data(slice(None))) / self.method.image_scale

    def _mean_view(self, sinogram: NDArray) -> NDArray:
        return np.einsum("q,q...->...", self._view_shares, sinogram).astype(float)

    def _project_relaxed(self, iteration: int) -> None:
        super()._project_relaxed(iteration)
        method = self.method
        residual = (self._mean_view(self._sinogram) - self._mean_data) / method.operator_scale
        if method.has_slack:
            residual -= self._mean_view(self._slack)
        mean_dual = self._next_mean_dual(method.dual_step_sizes(iteration), residual)
        offsets = -method.operator_scale * self.covariance(mean_dual)
        self._sinogram += offsets.astype(self._sinogram.dtype)
        self.offsets = offsets * method.image_scale

    def _next_mean_dual(self, sigma: NDArray, residual: NDArray) -> NDArray:
        from scipy.sparse.linalg import LinearOperator, cg  # not needed at start-up

        def matrix(vector: NDArray) -> NDArray:
            view = vector.reshape(residual.shape)
            return _filtered(view, 1 / sigma + 1) + self.covariance(view)

        def preconditioner(vector: NDArray) -> NDArray:
            view = vector.reshape(residual.shape)
            return _filtered(view, 1 / (1 / sigma + 1 + self.covariance.spectrum))

        shape = residual.size, residual.size
        right_side = _filtered(self._mean_view(self._dual), 1 / sigma) + residual
        self._mean_dual, _ = cg(
            LinearOperator(shape, matrix, dtype=float),
            right_side.ravel(),
            self._mean_dual,
            rtol=CG_TOLERANCE,
            maxiter=CG_ITERATIONS,
            M=LinearOperator(shape, preconditioner, dtype=float),
        )
        return self._mean_dual.reshape(residual.shape)


def _filtered(view: NDArray, response: NDArray) -> NDArray:
    return cosine_filtered(view[None].copy(), response)[0]
