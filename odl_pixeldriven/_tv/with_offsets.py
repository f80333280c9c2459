"""Total variation with an unknown offset for each pixel of the detector. The method is our own.

The data are ``g = A x + s`` plus noise, where ``s`` is the same in all views. A ring in ``x``
explains a stripe nearly as well as ``s`` does, so the priors decide: total variation for ``x``, and
a Gaussian for ``s``, whose variance ``V(k)`` at each cosine frequency is relative to that of the
noise in the mean view. At the minimiser, ``s = -V ȳ``, where ``ȳ`` is the mean of the dual variable
over the views. Inserting this into the dual step of `primal_dual` gives

    s = -V (ȳ + Σ r̄) / (1 + Σ + Σ V),

for the mean residual ``r̄`` without offsets. So ``s`` needs no iteration of its own.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._projectors import Projector
from .._sinograms.ramp import cosine_filtered
from .in_memory import Solver
from .primal_dual import times_view_weights
from .problem import Problem


class SolverWithOffsets(Solver):
    """A solver that also estimates the `offsets`, in the unit of the data."""

    def __init__(self, problem: Problem, projector: Projector, variances: NDArray) -> None:
        super().__init__(problem, projector)
        self._variances = variances
        #: From 1 where offsets are allowed to 0 where the object must explain the data.
        self.allowed = np.zeros(problem.data.shape[1:], problem.dtype)
        #: The mean over the views of the image's projections, in the unit of the data.
        self.mean_projection = np.zeros_like(self.allowed)
        self.offsets = np.zeros(problem.data.shape[1:], problem.dtype)

    def problem_of_own_image(self) -> Problem:
        """Return the same problem, with the projections of the current image as its data."""
        projections = self._zeros(self._problem.data.shape)
        self._projector.forward(self.x, projections)
        projections *= self.method.image_scale
        return replace(self._problem, data=projections, background=None)

    @cached_property
    def _view_shares(self) -> NDArray:
        problem = self._problem
        weights = times_view_weights(np.ones(len(problem.data)), problem.view_weights)
        return (weights / weights.sum()).astype(problem.dtype)

    @cached_property
    def _mean_data(self) -> NDArray:
        """The mean view of the scaled data. It is first used after `start` has fixed the margin."""
        return self._mean_view(self._problem.valid_data(slice(None))) / self.method.image_scale

    def _mean_view(self, sinogram: NDArray) -> NDArray:
        return np.einsum("q,q...->...", self._view_shares, sinogram)[None]

    def _project_relaxed(self, iteration: int) -> None:
        super()._project_relaxed(iteration)
        method = self.method
        projection = self._mean_view(self._sinogram)
        residual = (projection - self._mean_data) / method.operator_scale
        if method.has_slack:
            residual -= self._mean_view(self._slack)
        sigma = method.dual_step_sizes(iteration)
        response = -self._variances / (1 + sigma + sigma * self._variances)
        offsets = cosine_filtered(self.allowed * self._mean_view(self._dual), response)
        offsets += cosine_filtered(self.allowed * residual, sigma * response)
        offsets *= self.allowed
        self._sinogram += offsets * method.operator_scale
        self.mean_projection = projection[0] * method.image_scale
        self.offsets = offsets[0] * (method.operator_scale * method.image_scale)
