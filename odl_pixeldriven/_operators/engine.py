"""From a setup to the transform and its weighted adjoint on NumPy arrays."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._compat import dtype_of
from .._geometry.grid import grid_of
from .._geometry.rays import Rays
from .._geometry.reading import rays_of
from .._geometry.table import build_table
from .._kernels.cpu import chosen_path
from .._projectors import make_projector
from .._projectors.arrays import Factors, scale
from .._projectors.base import Options
from .progress import Progress, ticks
from .setup import DEGREES, Setup
from .spaces import weights_of


class Engine:
    """Applies one transform. It holds no state that a call changes, so threads may share it.

    The projector applies the matrix ``A`` and its transpose. For diagonal inner products the
    adjoint is then ``(image weights)⁻¹ Aᵀ (sinogram weights)``, whatever the spaces are.
    """

    def __init__(self, setup: Setup, rays: Rays | None = None) -> None:
        self.setup = setup
        self.rays = rays or take_rows(
            rays_of(setup.geometry), setup.geometry.motion_partition.shape, setup.rows
        )
        self.image = grid_of(setup.domain.partition, "vol_space")
        self.dtype = dtype_of(setup.domain)
        self.image_weights = weights_of(setup.domain, "vol_space")
        self.sinogram_weights = weights_of(setup.range, "proj_space")
        degree, real = DEGREES[setup.profile], np.finfo(self.dtype).dtype.name
        options = Options(chosen_path(), real, degree, setup.pixel == "area", setup.threads)
        self.projector = make_projector(build_table(self.image, self.rays, degree), options)
        self._flat_shape = (len(self.rays.origin), *self.rays.bins.shape)
        #: Pixel-views per call.
        self.work = setup.domain.size * len(self.rays.origin) * (2 if self.dtype.kind == "c" else 1)
        largest, *others = self.sinogram_weights
        self._relative_weights = [largest / self.image_weights[0].item(), *others]
        self._adjoint_weights = [self._by_view(w) for w in self._relative_weights]

    def _by_view(self, factor: NDArray) -> NDArray:
        """Merge the axes of a factor that stand for Euler angles into one axis of views."""
        split = factor.ndim - len(self.rays.bins.shape)
        if max(factor.shape[:split]) > 1:
            factor = np.broadcast_to(factor, self.setup.range.shape[:split] + factor.shape[split:])
        return factor.reshape(-1, *factor.shape[split:])

    def forward(self, image: NDArray, out: NDArray, progress: Progress = None) -> None:
        """Write the sinogram of `image` to `out`."""
        direct = out.shape == self._flat_shape or out.flags.c_contiguous
        flat = out.reshape(self._flat_shape) if direct else np.empty(self._flat_shape, out.dtype)
        with ticks(progress, self.work) as tick:
            for given, target in real_parts(image, flat):
                self.projector.forward(given, target, tick)
        if not direct:
            out[...] = flat.reshape(out.shape)

    def transpose(
        self, sinogram: NDArray, out: NDArray, progress: Progress = None, weights: Factors = ()
    ) -> None:
        """Write the plain transpose, applied to ``weights * sinogram``, to `out`."""
        with ticks(progress, self.work) as tick:
            for given, target in real_parts(sinogram.reshape(self._flat_shape), out):
                self.projector.back(given, weights, target, tick)

    def adjoint(self, sinogram: NDArray, out: NDArray, progress: Progress = None) -> None:
        """Write the backprojection of `sinogram` to `out`."""
        self.transpose(sinogram, out, progress, self._adjoint_weights)
        with np.errstate(all="ignore"):
            for factor in self.image_weights[1:]:
                out /= factor

    def adjoint_transpose(self, image: NDArray, out: NDArray) -> None:
        """Write the plain transpose of the adjoint, applied to `image`, to `out`."""
        for factor in self.image_weights[1:]:
            image = np.divide(image, factor, dtype=image.dtype)
        self.forward(image, out)
        scale(out, self._relative_weights, out)

    @cached_property
    def norm(self) -> float:
        """The operator norm, by power iteration.

        The matrix has no negative entry, so neither has its top singular vector, and a constant
        image is a start that cannot miss it.
        """
        real = self.projector.options.dtype
        image, sinogram = np.ones(self.image.shape, real), np.empty(self._flat_shape, real)
        weights = [self._by_view(w) for w in self.sinogram_weights]
        estimate = 0.0
        for _ in range(200):
            self.projector.forward(image, sinogram)
            largest = float(sinogram.max())
            if largest == 0:
                return 0.0
            sinogram /= largest  # keeps any unit of length within float32
            previous = estimate
            estimate = largest * _norm(sinogram, weights) / _norm(image, self.image_weights)
            if estimate - previous <= 1e-7 * estimate:
                break
            self.projector.back(sinogram, weights[1:], image)
            for factor in self.image_weights[1:]:
                image /= factor
            image /= image.max()
        return estimate


def real_parts(given: NDArray, out: NDArray) -> list[tuple[NDArray, NDArray]]:
    """Pair up the real arrays that a real matrix maps onto each other."""
    if out.dtype.kind == "c":
        return [(given.real, out.real), (given.imag, out.imag)]
    return [(given, out)]


def _norm(values: NDArray, weights: Factors) -> float:
    squares = np.square(values)
    for factor in weights[1:]:
        squares *= factor
    return math.sqrt(weights[0].item()) * math.sqrt(squares.sum(dtype=float))


def take_rows(rays: Rays, shape: tuple[int, ...], rows: NDArray | None) -> Rays:
    """Return the views in some `rows`, where the views form an array of the given shape."""
    if rows is None:
        return rays
    return rays.take(np.arange(len(rays.origin)).reshape(shape)[rows].ravel())
