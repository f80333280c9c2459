"""`PixelDrivenRayTransform` and its adjoint."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray

from .._compat import edited_geometry
from .._projectors.arrays import read_only
from .base import ArrayOperator
from .build import engine_for_angles, engine_for_geometry
from .engine import Engine, take_rows
from .progress import Progress
from .setup import Setup
from .spaces import Divisible, views_partition

AngleWeights: TypeAlias = Literal["cells", "periodic", "sparse"] | ArrayLike
Pixel: TypeAlias = Literal["point", "area"]
Profile: TypeAlias = Literal["hat", "quadratic", "box"]


class KernelInfo(NamedTuple):
    """What runs when an operator is called."""

    simd: str
    threads: int
    kernel: str
    slow_paths: tuple[str, ...]


class PixelDrivenRayTransform(ArrayOperator):
    r"""The pixel-driven ray transform of Bredies and Huber, with its exact adjoint.

    It stands wherever ODL's ``RayTransform(vol_space, geometry)`` stands. Each pixel's centre
    :math:`x` is projected to the detector position :math:`t_q(x)`, and its mass is shared among
    the nearest bins :math:`s_p`. For parallel beams, pixel area :math:`a` and bin width
    :math:`\delta`,

    .. math:: (A f)_{qp} = \frac{a}{\delta} \sum_x
              \operatorname{hat}\Big(\frac{t_q(x) - s_p}{\delta}\Big) f_x .

    Call it as ``A(x)`` or ``A(x, out=y)``. With ``progress=True``, a call of ``A`` or
    ``A.adjoint`` shows a bar; a function given as `progress` is told the finished fraction.

    Parameters
    ----------
    vol_space : odl.DiscretizedSpace
        The images: uniform, on the CPU, of float32, float64, complex64 or complex128.
    geometry : odl Geometry
        A parallel or fan beam geometry in 2D, a parallel or flat cone beam geometry in 3D.
    proj_space : odl.DiscretizedSpace, optional
        The range. By default it has the paper's inner product, bin size times `angle_weights`.
    angle_weights : {"cells", "periodic", "sparse"} or array_like, optional
        The weight of each view: the cells of the angle partition, the same wrapped around the
        partition's extent, all 1, or one positive number per angle.
    pixel : {"point", "area"}, optional
        Whether a pixel's mass lands on one point, as in the paper, or is spread over its
        shadow. Use "area" unless pixels are finer than bins.
    profile : {"hat", "quadratic", "box"}, optional
        The response of a bin: a linear or a quadratic B-spline, or the bin itself. The box
        needs ``pixel="area"``.
    threads : int, optional
        By default the cores that the process may use, at most ``NUMBA_NUM_THREADS``. Results
        do not depend on it.

    Warns
    -----
    ResolutionWarning
        If pixels are more than 1.25 bins wide under ``pixel="point"``.
    UserWarning
        If the angles leave a wedge, or pixels lie outside the source's circle.

    Examples
    --------
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> A = pd.PixelDrivenRayTransform(space, tomo.parallel_beam_geometry(space, 30))
    >>> f, g = odl.phantom.shepp_logan(space, modified=True), A.range.one()
    >>> A(f).shape
    (30, 47)
    >>> bool(abs(A(f).inner(g) - f.inner(A.adjoint(g))) < 1e-12)
    True
    """

    _takes = "image"

    def __init__(
        self,
        vol_space: odl.DiscretizedSpace,
        geometry: Any,
        *,
        proj_space: odl.DiscretizedSpace | None = None,
        angle_weights: AngleWeights = "cells",
        pixel: Pixel = "point",
        profile: Profile = "hat",
        threads: int | None = None,
    ) -> None:
        self._check_geometry(geometry)
        options = proj_space, angle_weights, pixel, profile, threads
        self._start(engine_for_geometry(vol_space, geometry, *options))

    @staticmethod
    def _check_geometry(geometry: Any) -> None:
        """Refuse a geometry that this class, unlike the engine, does not take."""

    def _start(self, engine: Engine) -> None:
        self._engine = engine
        super().__init__(engine.setup.domain, engine.setup.range, linear=True)
        self._adjoint = PixelDrivenBackProjection(self)

    @classmethod
    def _around(cls, engine: Engine) -> Self:
        operator = cls.__new__(cls)
        operator._start(engine)
        return operator

    @classmethod
    def from_angles(
        cls,
        vol_space: odl.DiscretizedSpace,
        angles: ArrayLike,
        det_partition: odl.RectPartition,
        *,
        degrees: bool = False,
        **kwargs: Any,
    ) -> "PixelDrivenRayTransform":
        """Build the operator for a list of angles in any order.

        The sinogram's rows keep the order of `angles`. Angles count modulo a turn, unless the
        scan is a helix, and views of the same angle share its weight.

        Parameters
        ----------
        vol_space : odl.DiscretizedSpace
            The images or volumes.
        angles : array_like
            One angle per row of the sinogram.
        det_partition : odl.RectPartition
            The bins, with the rotation axis at 0.
        degrees : bool, optional
            Whether `angles` are in degrees rather than radians.
        **kwargs
            The keyword arguments of the class, and those of ODL's geometry, such as `axis` or
            `translation`. With `src_radius` and `det_radius` the beam is a fan or a cone.

        Returns
        -------
        PixelDrivenRayTransform

        Examples
        --------
        >>> import numpy as np
        >>> import odl
        >>> import odl_pixeldriven as pd
        >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
        >>> bins = odl.uniform_partition(-1.5, 1.5, 48)
        >>> A = pd.PixelDrivenRayTransform.from_angles(space, [120, 0, 60, 0], bins, degrees=True)
        >>> np.rad2deg(A.angle_weights).round(6).tolist()
        [60.0, 30.0, 60.0, 30.0]
        """
        return cls._around(engine_for_angles(vol_space, angles, det_partition, degrees, **kwargs))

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
        setup, count = self._engine.setup, self.range.shape[0]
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
        views = views_partition(setup.geometry.motion_grid.coord_vectors[0][picked])
        space = Divisible.of(self.range).cut(0, rows, views.append(self.range.partition.byaxis[1:]))
        part = replace(setup, range=space, rows=picked, angle_weights=setup.angle_weights[rows])
        return self._around(
            Engine(part, take_rows(self._engine.rays, setup.angle_weights.shape, rows))
        )

    @property
    def _rows(self) -> NDArray:
        rows = self._engine.setup.rows
        return np.arange(self.range.shape[0]) if rows is None else rows

    @cached_property
    def geometry(self) -> Any:
        """The ODL geometry. Its angles are always sorted and distinct, unlike `angles`."""
        geometry, used = self._engine.setup.geometry, np.unique(self._rows)
        partition = geometry.motion_partition
        if len(used) == partition.shape[0]:
            return geometry
        views = views_partition(partition.coord_vectors[0][used])
        if partition.ndim > 1:
            views = views.append(partition.byaxis[1:])
        return edited_geometry(geometry, motion_partition=views)

    @property
    def angles(self) -> NDArray:
        """The angle of each row of the sinogram, in radians; the first one of Euler angles."""
        return self._engine.setup.geometry.motion_grid.coord_vectors[0][self._rows]

    @property
    def angle_weights(self) -> NDArray:
        """The weight of each view, unless a `proj_space` of other weights was given."""
        return read_only(self._engine.setup.angle_weights)

    @property
    def pixel(self) -> str:
        """The pixel model, "point" or "area"."""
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
    def adjoint(self) -> "PixelDrivenBackProjection":
        """The backprojection: the exact adjoint for the inner products of both spaces."""
        return self._adjoint

    def norm(self, estimate: bool = False, **kwargs: Any) -> float:
        """Estimate the operator norm. The result is the same on every run, and is remembered.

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


class PixelDrivenBackProjection(ArrayOperator):
    """The adjoint of a `PixelDrivenRayTransform`."""

    _takes = "sinogram"

    def __init__(self, transform: PixelDrivenRayTransform) -> None:
        super().__init__(transform.range, transform.domain, linear=True)
        self._transform = transform

    @property
    def adjoint(self) -> PixelDrivenRayTransform:
        """The transform itself."""
        return self._transform

    @property
    def geometry(self) -> Any:
        """The transform's geometry."""
        return self._transform.geometry

    def norm(self, estimate: bool = False, **kwargs: Any) -> float:
        """Estimate the operator norm, which is the transform's."""
        if estimate and "xstart" in kwargs:
            return float(odl.power_method_opnorm(self, **kwargs))
        return self._transform.norm(estimate, **kwargs)

    def _multiply(self, x: NDArray, out: NDArray, progress: Progress = None) -> None:
        self._transform._engine.adjoint(x, out, progress)

    def _multiply_transposed(self, x: NDArray, out: NDArray) -> None:
        self._transform._engine.adjoint_transpose(x, out)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._transform, "adjoint")

    def __repr__(self) -> str:
        return f"{self._transform!r}.adjoint"

    __str__ = __repr__
