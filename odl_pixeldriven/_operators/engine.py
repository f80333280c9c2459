"""From a setup to the transform and its weighted adjoint on NumPy arrays."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._compat import dtype_of
from .._projection.geometry.grid import grid_of
from .._projection.geometry.poses import VectorGeometry
from .._projection.geometry.rays import Rays
from .._projection.geometry.reading import rays_of
from .._projection.kernels.simd.cpu import chosen_path
from .._projection.progress import Progress, ticks
from .._projection.projectors import Options, Projector, make_projector, period_of, stack_of
from .._projection.projectors.arrays import Factors, scale
from .autograd_guard import has_constant_weight
from .models import DEGREES
from .norm import inner, operator_norm
from .setup import Setup
from .spaces import weights_of


class Engine:
    """Applies one transform. It holds no state that a call changes, so threads may share it.

    The projector applies the matrix ``A`` and its transpose. For diagonal inner products the
    adjoint is then ``(image weights)⁻¹ Aᵀ (sinogram weights)``, whatever the spaces are.
    """

    def __init__(self, setup: Setup, scan: Rays | None = None) -> None:
        self.setup = setup
        #: The rays of the whole geometry, and those of this operator's views.
        self.scan = self.rays = scan or rays_of(setup.geometry)
        if setup.rows is not None:
            numbers = np.arange(len(self.scan.origin)).reshape(
                setup.geometry.motion_partition.shape
            )
            self.rays = self.scan.take(numbers[setup.rows].ravel())
        self.image = grid_of(setup.domain.partition, "vol_space")
        self.dtype = dtype_of(setup.domain)
        self.image_weights = weights_of(setup.domain, "vol_space")
        self.sinogram_weights = weights_of(setup.range, "proj_space")
        self.has_constant_weights = all(map(has_constant_weight, (setup.domain, setup.range)))
        self.options = Options(
            path=chosen_path(),
            dtype=np.finfo(self.dtype).dtype.name,
            degree=DEGREES[setup.profile],
            area=setup.pixel == "area",
            threads=setup.threads,
            period=period_of(self.image, self.scan) if setup.pixel == "sinc" else None,
        )
        self.projector = make_projector(self.image, self.rays, self.options)
        self.table = self.projector.table
        self.flat_shape = (len(self.rays.origin), *self.rays.bins.shape)
        #: Whether the spaces' arrays are those of the projector.
        self._is_direct = self.dtype.kind == "f" and setup.range.shape == self.flat_shape
        #: Pixel-views per call.
        self.work = setup.domain.size * len(self.rays.origin) * (2 if self.dtype.kind == "c" else 1)
        largest, *others = self.sinogram_weights
        self._relative_weights = [largest / self.image_weights[0].item(), *others]
        #: What the adjoint multiplies a sinogram by, before the transpose.
        self.adjoint_weights = [self.by_view(w) for w in self._relative_weights]

    @property
    def angles(self) -> NDArray | None:
        """The user's angle of each view, if the geometry has one."""
        geometry = self.setup.geometry
        if geometry.motion_partition.ndim > 1 or isinstance(geometry, VectorGeometry):
            return None
        angles = geometry.motion_grid.coord_vectors[0]
        return angles if self.setup.rows is None else angles[self.setup.rows]

    def by_view(self, factor: NDArray) -> NDArray:
        """Merge the axes of a factor that stand for Euler angles into one axis of views."""
        split = factor.ndim - len(self.rays.bins.shape)
        if max(factor.shape[:split]) > 1:
            factor = np.broadcast_to(factor, self.setup.range.shape[:split] + factor.shape[split:])
        return factor.reshape(-1, *factor.shape[split:])

    def forward(self, image: NDArray, out: NDArray, progress: Progress = None) -> None:
        """Write the sinogram of `image` to `out`."""
        if progress is None and self._is_direct:
            return self.projector.forward(image, out)
        with ticks(progress, self.work) as tick, self.by_views(out) as flat:
            for given, target in real_parts(image, flat):
                self.projector.forward(given, target, tick)

    @contextmanager
    def by_views(self, out: NDArray) -> Iterator[NDArray]:
        """Yield a sinogram to write to, with one axis of views, whose numbers end up in `out`."""
        direct = out.shape == self.flat_shape or out.flags.c_contiguous
        flat = out.reshape(self.flat_shape) if direct else np.empty(self.flat_shape, out.dtype)
        yield flat
        if not direct:
            out[...] = flat.reshape(out.shape)

    def transpose(
        self, sinogram: NDArray, out: NDArray, progress: Progress = None, weights: Factors = ()
    ) -> None:
        """Write the plain transpose, applied to ``weights * sinogram``, to `out`."""
        if progress is None and self._is_direct:
            return self.projector.back(sinogram, weights, out)
        with ticks(progress, self.work) as tick:
            for given, target in real_parts(sinogram.reshape(self.flat_shape), out):
                self.projector.back(given, weights, target, tick)

    def adjoint(self, sinogram: NDArray, out: NDArray, progress: Progress = None) -> None:
        """Write the backprojection of `sinogram` to `out`."""
        self.transpose(sinogram, out, progress, self.adjoint_weights)
        for factor in self.image_weights[1:]:
            with np.errstate(all="ignore"):
                out /= factor

    def adjoint_transpose(self, image: NDArray, out: NDArray) -> None:
        """Write the plain transpose of the adjoint, applied to `image`, to `out`."""
        for factor in self.image_weights[1:]:
            image = np.divide(image, factor, dtype=image.dtype)
        self.forward(image, out)
        scale(out, self._relative_weights, out)

    def as_stack(self, count: int) -> Projector | None:
        """Return the projector for so many real 2D problems along a last axis, if this is one."""
        if len(self.image.shape) > 2 or self.dtype.kind == "c":
            return None
        return stack_of(self.table, count, self.options)

    @cached_property
    def norm(self) -> float:
        """The operator norm.

        Without negative entries, the matrix has none in its top singular vector, and a constant
        image is a start that cannot miss it. With them, seeded noise makes sure.
        """
        start = np.ones(self.image.shape, self.options.dtype)
        if self.options.period:
            start += np.random.default_rng(0).standard_normal(start.shape, start.dtype)
        sinogram = np.empty(self.flat_shape, start.dtype)
        relative, *weights = self.adjoint_weights
        size = 0.0

        def normal(image: NDArray, out: NDArray) -> float:
            nonlocal size
            self.projector.forward(image, sinogram)
            # Dividing by the matrix's size, twice, keeps any unit of length within float32.
            size = size or math.sqrt(inner(sinogram, sinogram, ()) / image.size) or 1.0
            np.divide(sinogram, size, out=sinogram)
            self.projector.back(sinogram, [np.full_like(relative, 1 / size), *weights], out)
            for factor in self.image_weights[1:]:
                out /= factor
            return size * math.sqrt(relative.item())

        return operator_norm(normal, start, self.image_weights[1:], self.projector.threads)


def real_parts(given: NDArray, out: NDArray) -> list[tuple[NDArray, NDArray]]:
    """Pair up the real arrays that a real matrix maps onto each other."""
    if out.dtype.kind == "c":
        return [(given.real, out.real), (given.imag, out.imag)]
    return [(given, out)]
