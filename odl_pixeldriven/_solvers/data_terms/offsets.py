"""Least squares with an unknown offset for each pixel of the detector. The method is our own.

The data are ``g = A x + s`` plus noise, where ``s`` is the same in all views. A ring in ``x``
explains a stripe nearly as well as ``s`` does, so the priors decide: that of ``x``, and a Gaussian
for ``s``, whose covariance ``K`` is relative to the variance of the noise in the mean view. At the
minimiser, ``s = -K ȳ``, where ``ȳ`` is the mean of the dual variable over all views. Inserting this
into the dual step of `least_squares`, for a subset that has the share ``m`` of the weight, gives
the change ``d`` of that subset's mean dual variable as the solution of

    (Σ⁻¹ + 1 + m K) d = r̄ - K ȳ,

where ``r̄`` is the subset's mean of ``A u - g - z - y``. That is one view, so conjugate gradients
are cheap.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..measurement import Views
from ..primal_dual import Step
from ..ramp import cosine_filtered
from .least_squares import LeastSquares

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


class WithOffsets:
    """Another data term, with offsets added to the projections."""

    def __init__(self, term: LeastSquares, covariance: Covariance) -> None:
        self._term = term
        self.covariance = covariance
        weights = term.measurement.row_weights
        totals = weights.sum(axis=0)
        self._shares = np.divide(weights, totals, out=np.zeros_like(weights), where=totals > 0)
        self._mean_dual = self._sum(slice(None), term.dual)
        self._next_mean_dual = self._mean_dual

    @property
    def dual(self) -> NDArray:
        """That of the other term."""
        return self._term.dual

    @property
    def has_slack(self) -> bool:
        """Whether the other term has a slack variable."""
        return self._term.has_slack

    @property
    def offsets(self) -> NDArray:
        """The latest offsets, in the unit of the data."""
        return -self._term.unit * self.covariance(self._next_mean_dual)

    def propose(self, views: Views, sinogram: NDArray, ramp: NDArray, step: Step) -> float:
        """Replace the projections in `sinogram` by ``Δy``, and return ``⟨Δy, ramp⁻¹ Δy⟩``."""
        term = self._term
        residual = sinogram - term.data(views) - term.dual[views]
        if term.slack is not None:
            residual -= term.slack[views]
        self._solve(self._sum(views, residual), self._shares[views].sum(axis=0), step.dual * ramp)
        sinogram -= self.covariance(self._next_mean_dual).astype(sinogram.dtype)
        return term.propose(views, sinogram, ramp, step)

    def accept(self, views: Views, change: NDArray, ramp: NDArray, step: Step) -> None:
        """Update the other term, and the mean of its dual variable."""
        self._term.accept(views, change, ramp, step)
        self._mean_dual = self._mean_dual + step.relaxation * self._sum(views, change)

    def _sum(self, views: Views, sinogram: NDArray) -> NDArray:
        """Return the part that some views add to the mean view."""
        shares = self._shares[views].astype(sinogram.dtype)
        return np.einsum("q...,q...->...", shares, sinogram).astype(float)

    def _solve(self, residual: NDArray, share: NDArray, sigma: NDArray) -> None:
        """Find ``ȳ' = ȳ + m d``, given ``m r̄``."""
        from scipy.sparse.linalg import LinearOperator, cg  # not needed at start-up

        # Rows may differ in their shares. The matrix does not couple rows, so it stays symmetric.
        diagonal = 1 / sigma + 1

        def matrix(vector: NDArray) -> NDArray:
            view = vector.reshape(residual.shape)
            return _filtered(view, diagonal) + share * self.covariance(view)

        def preconditioner(vector: NDArray) -> NDArray:
            response = 1 / (diagonal + share.mean() * self.covariance.spectrum)
            return _filtered(vector.reshape(residual.shape), response)

        shape = residual.size, residual.size
        solution, _ = cg(
            LinearOperator(shape, matrix, dtype=float),
            (_filtered(self._mean_dual, diagonal) + residual).ravel(),
            self._next_mean_dual.ravel(),
            rtol=CG_TOLERANCE,
            maxiter=CG_ITERATIONS,
            M=LinearOperator(shape, preconditioner, dtype=float),
        )
        self._next_mean_dual = solution.reshape(residual.shape)


def _filtered(view: NDArray, response: NDArray) -> NDArray:
    return cosine_filtered(view[None].copy(), response)[0]
