"""`PixelDrivenRayTransform`."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import odl
from numpy.typing import ArrayLike, NDArray

from .._compat import edited_geometry
from .._geometry.poses import Vectors, vectors_of
from .._projectors.arrays import read_only
from .adjoint import PixelDrivenBackProjection
from .base import ArrayOperator
from .build import Choices, engine_for_angles, engine_for_geometry
from .engine import Engine
from .progress import Progress
from .setup import Setup
from .spaces import Divisible, evened, views_partition
from .vectors import geometry_from_matrices, geometry_from_vectors

AngleWeights: TypeAlias = Literal["cells", "periodic", "sparse"] | ArrayLike
Pixel: TypeAlias = Literal["auto", "point", "area", "sinc"]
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
        Any of ODL's geometries, or a subclass of its base classes, with a flat or cylindrical
        detector.
    proj_space : odl.DiscretizedSpace, optional
        The range. By default it has the paper's inner product, bin size times `angle_weights`.
    angle_weights : {"cells", "periodic", "sparse"} or array_like, optional
        The weight of each view: the cells of the angle partition, the same wrapped around the
        partition's extent, all 1, or one positive number per angle.
    pixel : {"point", "auto", "area", "sinc"}, optional
        "point" gives the paper's sums, which are accurate only for pixels far finer than bins.
        "area" spreads each pixel over its shadow. **Pass "auto"** to get whichever of the two
        is accurate. "sinc" takes the image as band-limited, and is the fastest for large
        parallel beam scans; its matrix has small negative entries, which rules out MLEM, and
        one NaN spreads everywhere.
    profile : {"hat", "quadratic", "box"}, optional
        The response of a bin: a linear or a quadratic B-spline, or the bin itself. By default
        it is the hat, unless "auto" picks the area model, which then gets the box. Points
        cannot have the box.
    threads : int, optional
        By default the cores that the process may use. Results do not depend on it.
    use_cache : bool, optional
        Accepted as by ``RayTransform``. It changes nothing, since no arrays are kept.

    Warns
    -----
    ResolutionWarning
        If the pixel model and the profile are known to be several percent off for this scan.
    UserWarning
        If the angles leave a wedge, or pixels come too near to the source and are left out.

    Examples
    --------
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> A = pd.PixelDrivenRayTransform(space, tomo.parallel_beam_geometry(space, 30), pixel="auto")
    >>> f, g = odl.phantom.shepp_logan(space, modified=True), A.range.one()
    >>> A(f).shape
    (30, 47)
    >>> bool(abs(A(f).inner(g) - f.inner(A.adjoint(g))) < 1e-12)
    True
    """

    _takes = "image"
    #: As on ``RayTransform``.
    impl, use_cache = "pixel_driven", True

    def __init__(
        self,
        vol_space: odl.DiscretizedSpace,
        geometry: Any,
        *,
        proj_space: odl.DiscretizedSpace | None = None,
        angle_weights: AngleWeights = "cells",
        pixel: Pixel = "point",
        profile: Profile | None = None,
        threads: int | None = None,
        use_cache: bool = True,
    ) -> None:
        self._check_geometry(geometry)
        choices = Choices(
            proj_space=proj_space,
            angle_weights=angle_weights,
            pixel=pixel,
            profile=profile,
            threads=threads,
        )
        self._start(engine_for_geometry(vol_space, geometry, choices))
        self.use_cache = use_cache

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

    @staticmethod
    def from_vectors(
        vol_space: odl.DiscretizedSpace,
        det_shape: int | tuple[int, ...],
        centres: ArrayLike,
        u: ArrayLike,
        v: ArrayLike | None = None,
        *,
        sources: ArrayLike | None = None,
        directions: ArrayLike | None = None,
        **options: Any,
    ) -> "PixelDrivenRayTransform":
        """Build the operator for a pose per view, as in tomosynthesis, C-arms and robots.

        Each array has one row per view, in the coordinates of `vol_space`; a single vector
        stands for all views. `u` and `v` may be skew, and oblique to the rays.

        Parameters
        ----------
        vol_space : odl.DiscretizedSpace
            The images or volumes.
        det_shape : int or tuple of int
            The number of bins along `u` and, for a volume, along `v`.
        centres : array_like
            The middle of the detector.
        u, v : array_like
            The steps from one bin to the next. An image has no `v`.
        sources, directions : array_like, optional
            Give one: the source of a fan or cone, or the direction of parallel rays.
        **options
            The keyword arguments of the class. Each view weighs 1, unless you pass
            `angle_weights`.

        Returns
        -------
        PixelDrivenRayTransform

        Examples
        --------
        A source that slides along a fixed detector:

        >>> import odl
        >>> import odl_pixeldriven as pd
        >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
        >>> sources = [(x, -5) for x in (-1, 0, 1)]
        >>> A = pd.PixelDrivenRayTransform.from_vectors(
        ...     space, 41, (0, 1.5), (0.1, 0), sources=sources, pixel="auto"
        ... )
        >>> A(space.one()).data[:, 20].round(2).tolist()
        [2.02, 2.0, 2.02]
        """
        given: Any = centres, u, v, sources, directions
        geometry = geometry_from_vectors(vol_space, det_shape, Vectors(*given))
        return PixelDrivenRayTransform(vol_space, geometry, **options)

    @staticmethod
    def from_matrices(
        vol_space: odl.DiscretizedSpace,
        det_shape: int | tuple[int, ...],
        matrices: ArrayLike,
        **options: Any,
    ) -> "PixelDrivenRayTransform":
        """Build the operator for a projection matrix per view, as calibrations give them.

        Parameters
        ----------
        vol_space, det_shape, **options
            As for `from_vectors`.
        matrices : array_like
            Of the shape (views, 3, 4), or (views, 2, 3) for an image. Each maps a point
            ``(x, y, z, 1)`` to a multiple of ``(column, row, 1)``, with bin 0 centred at 0. Its
            scale and sign are free: the middle of `vol_space` is taken to be in front of the
            source, and the range measures its bins there.

        Returns
        -------
        PixelDrivenRayTransform

        Examples
        --------
        >>> import odl
        >>> import odl_pixeldriven as pd
        >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
        >>> A = pd.PixelDrivenRayTransform.from_matrices(space, 41, [[[65, 20, 100], [0, 1, 5]]])
        >>> (A.vectors.sources.round(6) + 0).tolist()
        [[0.0, -5.0]]
        """
        geometry = geometry_from_matrices(vol_space, det_shape, matrices)
        return PixelDrivenRayTransform(vol_space, geometry, **options)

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
        views = evened(views_partition(setup.geometry.motion_grid.coord_vectors[0][picked]))
        space = Divisible.of(self.range).cut(0, rows, views.append(self.range.partition.byaxis[1:]))
        part = replace(setup, range=space, rows=picked, angle_weights=setup.angle_weights[rows])
        return self._around(Engine(part, self._engine.scan))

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
    def angle_weights(self) -> NDArray:
        """The weight of each view, unless a `proj_space` of other weights was given."""
        return read_only(self._engine.setup.angle_weights)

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
