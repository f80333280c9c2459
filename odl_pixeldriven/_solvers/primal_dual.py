"""The primal-dual iteration for weighted least squares plus total variation.

It minimises ``½ ‖A x - g‖²_w + λ TV(x)``, in variables that are scaled so that the image's values
and the norm of ``A`` are near 1. The method is the primal-dual hybrid gradient method of Chambolle
and Pock (J. Math. Imaging Vis. 40, 2011), with the over-relaxation of Condat (J. Optim. Theory
Appl. 158, 2013). One iteration from the relaxed image ``u`` and the dual variable ``y`` is

    Δy = Σ (1 + Σ)⁻¹ (A u - g - z - y)                     dual step
    x  = denoise(u - τ A* (y + 2 Δy))                      primal step
    u += ρ (x - u),  y += ρ Δy                             over-relaxation

Three choices are our own:

- The dual step size ``Σ`` is a ramp filter, so that fine detail converges as fast as coarse.
- The proximal operator of TV is solved inexactly, by a few sweeps of `variation_kernel` that are
  warm-started from the previous iteration.
- A filter does not commute with weights per ray. So ``w r²`` is written as the minimum over a
  *slack variable* ``z`` of ``(r - z)² + z² w / (1 - w)``, and ``z`` is a second primal variable.
  Without such weights it is 0.

The methods here work on parts of arrays, so that the solvers in memory and on Dask share them.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._projection.geometry.grid import Grid
from .._projection.projectors.arrays import Factors
from .priors import variation_kernel as variation
from .priors.tiling import denoise
from .ramp import cosine_filtered

#: The first primal step size is ``STEP_FACTOR * pixels * weight ** STEP_EXPONENT``, for an image
#: that is `pixels` wide. These values gave the fewest iterations on simulated and measured scans.
STEP_FACTOR = 0.45
STEP_EXPONENT = -0.3
#: Below this weight, the step size grows no further.
SMALLEST_STEP_WEIGHT = 1e-3
#: Long primal steps fill in the image, and short ones fit the dual variable to inconsistent data.
#: So after these first iterations the step size decays like ``1 / k``, and over-relaxation starts.
WARM_UP_ITERATIONS = 4
#: The fraction of the first step size at which that decay ends, for images and for volumes.
FINAL_STEP_FRACTION = {2: 0.35, 3: 0.15}
#: The over-relaxation ρ. Convergence needs less than 2, and the inexact denoising some room.
RELAXATION = 1.75
#: Lanczos iterations for the largest eigenvalue of ``A* ramp A``, and a safety factor, since they
#: approach it from below.
LANCZOS_ITERATIONS = 6
SAFETY_FACTOR = 1.15
#: The step sizes must satisfy ``τ ‖A* Σ A‖ + τ_z ‖Σ‖ ≤ 1``. The slack variable gets this part.
SLACK_SHARE = 0.3
#: A denoising sweep costs as much as projecting this many views.
SWEEP_COST = 16
#: Sweeps per iteration. Fewer slow down the convergence, and more no longer speed it up.
FEWEST_SWEEPS = 4
MOST_SWEEPS = 6
#: The denoiser's step size times the sum of its squared axis weights. It is stable below 1/2.
DENOISING_STEP = 0.45


@dataclass(frozen=True, kw_only=True)
class PrimalDual:
    """The constants and the update rules of one minimisation. Iterations count from 1."""

    image: Grid  #: the user's image, without any margin
    weight: float  #: of the regularisation, as the user gives it
    lower_bound: float  #: on the image's values
    image_scale: float  #: the value of the constant image whose projections match the data's norm
    operator_scale: float  #: approximately the norm of A
    ramp: NDArray
    eigenvalue: float  #: the largest one of ``A* ramp A``, for the scaled A
    views: int
    has_slack: bool  #: whether there are weights per ray

    @cached_property
    def _pixels(self) -> float:
        """The image's width in pixels."""
        return float(np.median(self.image.shape))

    @cached_property
    def _axis_weights(self) -> NDArray:
        """The weights of the differences along three axes. A 2D image lacks the last one."""
        has_neighbours = np.array(self.image.shape) > 1
        weights = np.where(has_neighbours, np.median(self.image.step) / self.image.step, 0.0)
        return np.pad(weights, (0, 3 - len(weights)))

    @cached_property
    def sweeps(self) -> int:
        """Denoising sweeps per iteration. The number is even, as each overshoots on fine detail."""
        affordable = int(np.clip(self.views // SWEEP_COST, FEWEST_SWEEPS, MOST_SWEEPS))
        return affordable // 2 * 2

    def primal_step_size(self, iteration: int) -> float:
        """Return τ."""
        weight = max(self.weight, SMALLEST_STEP_WEIGHT)
        first = STEP_FACTOR * self._pixels * weight**STEP_EXPONENT
        decay = max(WARM_UP_ITERATIONS / iteration, FINAL_STEP_FRACTION[len(self.image.shape)])
        return max(first * min(decay, 1.0), 1.0)

    def dual_step_sizes(self, iteration: int) -> NDArray:
        """Return Σ, at each cosine frequency of the detector."""
        share = 1 - SLACK_SHARE if self.has_slack else 1.0
        tau = self.primal_step_size(iteration)
        return self.ramp * (share / (tau * SAFETY_FACTOR * self.eigenvalue))

    def relaxation(self, iteration: int) -> float:
        """Return ρ."""
        return RELAXATION if iteration > WARM_UP_ITERATIONS else 1.0

    def backprojection_factor(self, iteration: int) -> float:
        """Return the factor of the unscaled backprojection in the primal step."""
        return -self.primal_step_size(iteration) / self.operator_scale

    def dual_step(
        self,
        iteration: int,
        sinogram: NDArray,
        data: NDArray,
        weights: NDArray,
        view_weights: Factors,
        dual: NDArray,
        slack: NDArray,
    ) -> float:
        """Update `dual` and `slack`, and replace ``A u`` in `sinogram` by ``y + 2 Δy``.

        Return the weighted squared norm of ``A u - g``, in the unit of the data.
        """
        sigma = self.dual_step_sizes(iteration)
        relaxation = self.relaxation(iteration)
        self._to_residual(sinogram, data)
        weighted = np.atleast_3d(sinogram * weights if self.has_slack else sinogram)
        per_view = np.einsum("qpr,qpr->q", weighted, np.atleast_3d(sinogram)).astype(float)
        squares = times_view_weights(per_view, view_weights).sum()
        sinogram -= dual
        if self.has_slack:
            sinogram -= slack
        change = cosine_filtered(sinogram, sigma / (1 + sigma))
        extrapolated = dual + 2 * change
        dual += relaxation * change
        sinogram[...] = extrapolated
        if self.has_slack:
            step_size = float(SLACK_SHARE / sigma.max())
            shrinkage = (1 - weights) / (1 - weights + step_size * weights)
            updated = (slack + step_size * sinogram) * shrinkage
            slack += relaxation * (updated - slack)
        return float(squares) * (self.image_scale * self.operator_scale) ** 2

    def initial_slack(self, projections: NDArray, data: NDArray, weights: NDArray) -> NDArray:
        """Return the best slack for an initial image, and overwrite its `projections`."""
        self._to_residual(projections, data)
        return projections * (1 - weights)

    def _to_residual(self, projections: NDArray, data: NDArray) -> None:
        projections -= np.multiply(data, 1 / self.image_scale, dtype=projections.dtype)
        projections *= projections.dtype.type(1 / self.operator_scale)

    def denoise(
        self,
        iteration: int,
        noisy: NDArray,
        tv_dual: variation.VectorField,
        x: NDArray,
        order: tuple[int, int, int],
        threads: int,
        tv_weights: NDArray | None = None,
    ) -> None:
        """Write the denoised image to `x`, and update `tv_dual`. Each sweep reaches one pixel.

        The arrays are contiguous, and have the image's three axes in the given `order`. The
        `tv_weights` are a factor on each pixel's total variation.
        """
        axes = self._axis_weights[list(order)]
        tau = self.primal_step_size(iteration)
        sigma = DENOISING_STEP / max(axes @ axes, 1e-3)
        if tv_weights is None:
            tv_weights = np.ones((1, 1, x.shape[2]), x.dtype)
        parameters = variation.Parameters(
            primal_steps=(axes * tau).astype(x.dtype),
            dual_steps=(axes * sigma / tau).astype(x.dtype),
            floor=x.dtype.type(self.lower_bound),
            radii=np.maximum(tv_weights * x.dtype.type(self.weight / self._pixels), 1e-18),
        )
        denoise(noisy, parameters, self.sweeps, tv_dual, x, threads)

    def relax(self, iteration: int, x: NDArray, relaxed: NDArray, visibility: NDArray) -> NDArray:
        """Update the `relaxed` image. Return the squared norms of that update and of `x`.

        Both are weighted by the pixels' `visibility`.
        """
        update = (x - relaxed) * x.dtype.type(self.relaxation(iteration))
        relaxed += update
        weights = visibility.ravel()
        flat = update.ravel(), x.ravel()
        return np.array([np.einsum("n,n,n", y, y, weights, dtype=float) for y in flat])


def times_view_weights(per_view: NDArray, view_weights: Factors) -> NDArray:
    """Multiply one number per view by the weights that are constant within each view."""
    return math.prod((weights.ravel() for weights in view_weights), start=per_view)


def relative_update(squared_norms: NDArray) -> float:
    """Return the relative size of an update, from the summed results of `PrimalDual.relax`."""
    return math.sqrt(squared_norms[0] / max(squared_norms[1], 1e-300))


def lanczos_start(shape: tuple[int, ...], slices: range, dtype: str) -> NDArray:
    """Return some slices of the seeded noise from which the Lanczos iteration starts.

    Its mean is slightly above 0, so that it also excites the smoothest eigenvectors.
    """
    plane = np.random.default_rng(0).random(shape[:2], dtype)  # type: ignore[call-overload]
    plane -= plane.dtype.type(0.47)
    if len(shape) == 2:
        return plane
    # The leading eigenvectors vary little from slice to slice, so all slices share one pattern.
    amplitudes = np.random.default_rng(1).normal(1, 1, shape[2])
    return plane[..., None] * amplitudes[slices].astype(dtype)
