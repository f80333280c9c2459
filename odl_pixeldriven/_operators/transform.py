"""What a transform can do once it is built."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray

from .._compat import edited_geometry
from .._projection.geometry.poses import Alignment, Vectors, vectors_of
from .._projection.progress import Progress
from .._projection.projectors.arrays import read_only
from .adjoint import PixelDrivenBackProjection
from .base import ArrayOperator
from .engine import Engine
from .models import IMPL, POINT_IMPL
from .setup import Setup
from .spaces import Divisible, evened, views_partition


class KernelInfo(NamedTuple):
    """What runs when an operator is called."""

    simd: str
    threads: int
    kernel: str
    slow_paths: tuple[str, ...]


class Transform(ArrayOperator):
    """The ODL operator around an `Engine`. Users meet it as `PixelDrivenRayTransform`."""

    _takes = "image"
    #: As on ``RayTransform``.
    use_cache = True

    def _start(self, engine: Engine) -> None:
        self._engine = engine
        super().__init__(engine.setup.domain, engine.setup.range, linear=True)
        self._adjoint = PixelDrivenBackProjection(self)

    def subset(self, index: slice | ArrayLike) -> Self:
        """Return the operator on some of the views, with this operator's weights.

        Over a split of the views, the products ``A_i.adjoint * A_i`` add up to
        ``A.adjoint * A``.

        Parameters
        ----------
        index : slice or array_like
            Rows of the sinogram, as in ``sinogram[index]``: a slice, integers or a mask.

        Returns
        -------
        PixelDrivenRayTransform

        Examples
        --------
        >>> import odl_pixeldriven as pd
        >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
        >>> A.range.shape, A.subset(slice(0, None, 3)).range.shape, A.subset([7, 2]).range.shape
        ((72, 16), (24, 16), (2, 16))
        """
        setup = self._engine.setup
        count = self.range.shape[0]
        try:
            rows = np.atleast_1d(
                np.arange(count)[index if isinstance(index, slice) else np.asarray(index)]
            )
        except IndexError as error:
            raise IndexError(
                f"`index` does not pick from the {count} views ({error}); pass a slice, "
                "integers or a mask"
            ) from None
        if rows.ndim != 1 or not rows.size:
            raise ValueError(
                f"`index` picks an array of shape {rows.shape}; pass a flat list, not empty"
            )
        picked = self._rows[rows]
        views = evened(views_partition(setup.geometry.motion_grid.coord_vectors[0][picked]))
        space = Divisible.of(self.range).cut(0, rows, views.append(self.range.partition.byaxis[1:]))
        part = replace(setup, range=space, rows=picked, angle_weights=setup.angle_weights[rows])
        return wrap_engine(type(self), Engine(part, self._engine.scan))

    @property
    def _rows(self) -> NDArray:
        rows = self._engine.setup.rows
        return np.arange(self.range.shape[0]) if rows is None else rows

    @cached_property
    def geometry(self) -> Any:
        """The ODL geometry. Its angles are always sorted and distinct, unlike `angles`."""
        geometry = self._engine.setup.geometry
        used = np.unique(self._rows)
        partition = geometry.motion_partition
        if len(used) == partition.shape[0]:
            return geometry
        views = views_partition(partition.coord_vectors[0][used])
        if partition.ndim > 1:
            views = views.append(partition.byaxis[1:])
        return edited_geometry(geometry, motion_partition=views)

    @property
    def angles(self) -> NDArray:
        """The angle of each row of the sinogram, in radians.

        Of Euler angles it is the first, and for a pose per view it is the view's number.
        """
        return self._engine.setup.geometry.motion_grid.coord_vectors[0][self._rows]

    @property
    def vectors(self) -> Vectors:
        """The pose of each row of the sinogram, as the arguments of `from_vectors`.

        The attributes `centres`, `u`, `v`, `sources` and `directions` are new arrays, or None.
        The whole is also a mapping, for ``**``.

        Examples
        --------
        >>> import odl_pixeldriven as pd
        >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
        >>> poses = A.vectors
        >>> poses.centres[5] += 0.3 * poses.u[5]  # the detector had slipped in one view
        >>> B = A.from_vectors(A.domain, 16, **poses, angle_weights=A.angle_weights)
        """
        if self._engine.rays.curvature is not None:
            raise ValueError(
                "the detector is curved, which `vectors` cannot describe; correct it through the "
                "shift functions of its geometry"
            )
        return vectors_of(self._engine.rays)

    @property
    def alignment(self) -> Alignment | None:
        """What `align` found, if it made this operator: a named tuple of `shifts` and `roll`.

        The shifts are in bins, one per view, or in 3D a pair along the panel's axes as they were.
        The roll is in radians, with the sign of `find_axis`.

        Its further attributes are None unless they were fitted: `centre`, the bins to add to
        ``centre_bin``; `slant`, in radians; `distance`, from the source to the axis; and
        `angle_step`, the factor on the angles. Each has a standard error such as `centre_error`,
        and there are `roll_error` and `shift_error` too.
        """
        found = getattr(self._engine.setup.geometry, "alignment", None)
        return found and found.take(self._rows)

    @property
    def angle_weights(self) -> NDArray:
        """The weight of each view, unless a `proj_space` of other weights was given."""
        return read_only(self._engine.setup.angle_weights)

    @property
    def impl(self) -> str:
        """The name of the ``RayTransform`` back end with this pixel model, or the nearest one."""
        return self.__dict__.get("impl", POINT_IMPL if self.pixel == "point" else IMPL)

    @impl.setter
    def impl(self, name: str) -> None:
        self.__dict__["impl"] = name

    @property
    def pixel(self) -> str:
        """The pixel model in use: "point", "area" or "sinc"."""
        return self._engine.setup.pixel

    @property
    def profile(self) -> str:
        """The response of a bin: "hat", "quadratic" or "box"."""
        return self._engine.setup.profile

    @property
    def kernel_info(self) -> KernelInfo:
        """What runs: a named tuple of `simd`, `threads`, `kernel` and `slow_paths`.

        `simd` is "avx512", "avx2" or "portable". `slow_paths` has a sentence for each reason
        why this operator runs below full speed.

        Examples
        --------
        >>> import odl_pixeldriven as pd
        >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
        >>> A.kernel_info.simd in ("avx512", "avx2", "portable")
        True
        """
        projector = self._engine.projector
        return KernelInfo(
            projector.options.path, projector.threads, projector.name, tuple(projector.slow_paths)
        )

    @property
    def adjoint(self) -> PixelDrivenBackProjection:
        """The backprojection: the exact adjoint for the inner products of both spaces."""
        return self._adjoint

    def norm(self, estimate: bool = False, **kwargs: Any) -> float:
        """Estimate the operator norm, from at most 24 projections and backprojections.

        The result is the same on every run, and is remembered.

        Parameters
        ----------
        estimate : bool
            Must be True, as for ODL's own operators.
        **kwargs
            If given, they go to ``odl.power_method_opnorm``, and the result is not remembered.

        Returns
        -------
        float

        Examples
        --------
        >>> import odl_pixeldriven as pd
        >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
        >>> round(A.norm(estimate=True), 1)
        2.4
        """
        if not estimate:
            raise NotImplementedError("the norm has no closed form; call `norm(estimate=True)`")
        if kwargs:
            return float(odl.power_method_opnorm(self, **({"xstart": self.domain.one()} | kwargs)))
        return self._engine.norm

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        self._engine.forward(x, out, progress)

    def _multiply_transposed(self, x: NDArray, out: NDArray) -> None:
        self._engine.transpose(x, out)

    def _multiply_batch(self, x: NDArray, out: NDArray, transposed: bool) -> None:
        stack = self._engine.as_stack(len(x)) if len(x) > 1 else None
        if stack is None:
            super()._multiply_batch(x, out, transposed)
        elif transposed:
            stack.back(np.moveaxis(x, 0, -1), (), np.moveaxis(out, 0, -1))
        else:
            stack.forward(np.moveaxis(x, 0, -1), np.moveaxis(out, 0, -1))

    def __getstate__(self) -> dict[str, Any]:
        return self._engine.setup.to_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._start(Engine(Setup.from_state(state)))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.domain.shape} -> {self.range.shape}, "
            f"{type(self._engine.setup.geometry).__name__}, {self._engine.dtype}, "
            f"pixel={self.pixel!r}, profile={self.profile!r}, simd={self.kernel_info.simd!r})"
        )

    __str__ = __repr__


_Kind = TypeVar("_Kind", bound=Transform)


def wrap_engine(kind: type[_Kind], engine: Engine) -> _Kind:
    """Return a transform of the class `kind` for an engine whose arguments are already checked."""
    operator = kind.__new__(kind)
    operator._start(engine)
    return operator
