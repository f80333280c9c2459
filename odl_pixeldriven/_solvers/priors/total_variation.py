"""Total variation with a lower bound, ``λ Σ |∇x|`` subject to ``x ≥ floor``.

Its proximal operator is solved inexactly, by a few sweeps of `variation_kernel` that are
warm-started from the previous step.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .tiling import denoise
from .variation_kernel import Parameters, VectorField

#: The step size of a sweep times the sum of the squared axis weights. It is stable below 1/2.
SWEEP_STEP = 0.45
#: The kernel squares the radii, which must not underflow in float32.
SMALLEST_RADIUS = 1e-18


@dataclass(kw_only=True)
class TotalVariation:
    """The prior, and its dual variable. Three axes are given in the images' memory order."""

    weight: float  #: λ
    floor: float
    axis_weights: NDArray  #: the factor on the differences along each axis
    sweeps: int  #: an even number, as each overshoots on fine detail; each reaches one pixel
    dual: VectorField
    threads: int
    swaps_axes: bool = False  #: whether images have their last two axes swapped in memory
    pixel_weights: NDArray | None = None  #: a factor on each pixel's variation

    def denoise(self, noisy: NDArray, step_size: float, out: NDArray) -> None:
        """Write the proximal operator to `out`."""
        noisy, out = self._as_volume(noisy), self._as_volume(out)
        dtype = out.dtype
        axes = self.axis_weights
        sigma = SWEEP_STEP / (axes @ axes or 1.0)
        weights = self.pixel_weights
        if weights is None:
            weights = np.ones((1, 1, out.shape[2]), dtype)
        parameters = Parameters(
            primal_steps=(axes * step_size).astype(dtype),
            dual_steps=(axes * sigma / step_size).astype(dtype),
            floor=dtype.type(self.floor),
            radii=np.maximum(weights * dtype.type(self.weight), SMALLEST_RADIUS),
        )
        denoise(noisy, parameters, self.sweeps, self.dual, out, self.threads)

    def spare_edges(self, image: NDArray, height: float) -> None:
        """Weaken the regularisation where the gradient of an image exceeds `height`.

        This is a step of iterative reweighting toward a penalty that is bounded for large jumps.
        """
        x = self._as_volume(image)
        squares = sum(np.diff(x, axis=n, append=x.take([-1], n)) ** 2 for n in range(3))
        self.pixel_weights = np.ascontiguousarray(1 / (1 + squares / height**2))

    def _as_volume(self, image: NDArray) -> NDArray:
        return np.atleast_3d(image).mT if self.swaps_axes else image


def zero_field(volume: tuple[int, ...], dtype: str) -> VectorField:
    """Return a dual variable for three axes in memory order. A 2D image has one column."""
    along_columns = volume if volume[1] > 1 else (1, 1, volume[2])
    return np.zeros(volume, dtype), np.zeros(along_columns, dtype), np.zeros(volume, dtype)
