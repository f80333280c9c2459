"""From a setup to the transform and its weighted adjoint on NumPy arrays."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._compat import dtype_of
from .._geometry.grid import grid_of
from .._geometry.rays import Rays, rays_of
from .._geometry.table import build_table
from .._kernels.cpu import chosen_path
from .._messages import import_extra
from .._projectors import make_projector
from .._projectors.base import Factors, Options, scale
from .._projectors.threads import Tick
from .setup import DEGREES, Setup
from .spaces import weights_of

#: True for a progress bar, or a function that is told the finished fraction of a call.
Progress: TypeAlias = bool | Callable[[float], object] | None


class Engine:
    """Applies one transform. It holds no state that a call changes, so threads may share it.

    The projector applies the matrix ``A`` and its transpose. For diagonal inner products the
    adjoint is then ``(image weights)⁻¹ Aᵀ (sinogram weights)``, whatever the spaces are.
    """

    def __init__(self, setup: Setup, rays: Rays | None = None) -> None:
        self.setup = setup
        self.rays = rays or take_rows(rays_of(setup.geometry), setup.geometry.motion_partition.shape, setup.rows)
        self.image = grid_of(setup.domain.partition, "vol_space")
        self.dtype = dtype_of(setup.domain)
        self.image_weights = weights_of(setup.domain, "vol_space")
        self.sinogram_weights = weights_of(setup.range, "proj_space")
        degree, real = DEGREES[setup.profile], np.finfo(self.dtype).dtype.name
        options = Options(chosen_path(), real, degree, setup.pixel == "area", setup.threads)
        self.projector = make_projector(build_table(self.image, self.rays, degree), options)
        self._flat_shape = (len(self.rays.origin), *self.rays.bins.shape)
        largest, *others = self.sinogram_weights
        weights = [largest / self.image_weights[0].item(), *others]
        self._adjoint_weights = [self._by_view(w) for w in weights]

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
        with self._ticks(progress) as tick:
            for given, target in self._real_parts(image, flat):
                self.projector.forward(given, target, tick)
        if not direct:
            out[...] = flat.reshape(out.shape)

    def transpose(
        self, sinogram: NDArray, out: NDArray, progress: Progress = None, weights: Factors = ()
    ) -> None:
        """Write the plain transpose, applied to ``weights * sinogram``, to `out`."""
        with self._ticks(progress) as tick:
            for given, target in self._real_parts(sinogram.reshape(self._flat_shape), out):
                self.projector.back(given, weights, target, tick)

    def adjoint(self, sinogram: NDArray, out: NDArray, progress: Progress = None) -> None:
        """Write the backprojection of `sinogram` to `out`."""
        self.transpose(sinogram, out, progress, self._adjoint_weights)
        with np.errstate(all="ignore"):
            for factor in self.image_weights[1:]:
                out /= factor

    def adjoint_transpose(self, image: NDArray, out: NDArray) -> None:
        """Write the plain transpose of the adjoint, applied to `image`, to `out`."""
        self.forward(math.prod((1 / w for w in self.image_weights[1:]), start=image), out)
        largest, *others = self.sinogram_weights
        scale(out, [largest / self.image_weights[0].item(), *others], out)

    def _real_parts(self, given: NDArray, out: NDArray) -> list[tuple[NDArray, NDArray]]:
        if given.dtype != self.dtype or not given.flags.aligned or np.may_share_memory(given, out):
            given = given.astype(self.dtype, casting="same_kind")
        if self.dtype.kind == "c":
            return [(given.real, out.real), (given.imag, out.imag)]
        return [(given, out)]

    @contextmanager
    def _ticks(self, progress: Progress) -> Iterator[Tick]:
        if progress is None or progress is False:
            yield None
        elif progress is True:
            style = "{l_bar}{bar}| {elapsed}<{remaining}"
            with import_extra("tqdm.auto", "progress").tqdm(total=1.0, bar_format=style) as bar:
                with self._ticks(lambda done: bar.update(done - bar.n)) as tick:
                    yield tick
        elif callable(progress):
            parts, done = 2 if self.dtype.kind == "c" else 1, 0.0
            total = parts * math.prod(self.image.shape) * self._flat_shape[0]

            def count(amount: float) -> None:
                nonlocal done
                done += amount / total
                if done < 1 - 1e-9:
                    progress(done)

            yield count
            progress(1.0)
        else:
            raise TypeError(
                f"`progress` is {progress!r}; pass True for a bar, or a function of the finished "
                "fraction"
            )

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
