"""`PixelDrivenRayTransform`, and the ways to build one."""

from typing import Any, Literal, TypeAlias

import odl
from numpy.typing import ArrayLike, DTypeLike

from .._projection.geometry.poses import Vectors
from .build import Choices, engine_for_angles, engine_for_geometry
from .transform import Transform, wrap_engine
from .vectors import geometry_from_matrices, geometry_from_vectors

AngleWeights: TypeAlias = Literal["cells", "periodic", "sparse"] | ArrayLike
Pixel: TypeAlias = Literal["auto", "point", "area", "sinc"]
Profile: TypeAlias = Literal["hat", "quadratic", "box"]


class PixelDrivenRayTransform(Transform):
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
        The default, "point", gives the paper's sums, which need pixels far finer than bins.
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
        Accepted as by ``RayTransform``. It changes nothing.
    impl : {"pixel_driven", "pixel_driven_point"}, optional
        As for ``RayTransform``: these stand for ``pixel="auto"`` and ``pixel="point"``.

    Warns
    -----
    ResolutionWarning
        If the pixel model and the profile are known to be several percent off for this scan.
    ScanWarning
        If the angles leave a missing wedge, or pixels are too near to the source and are left out.

    See Also
    --------
    from_scan : Builds the operator for a measured sinogram.
    resolution_report : Tells how well the resolutions suit the point model.

    References
    ----------
    K. Bredies and R. Huber, "Convergence analysis of pixel-driven Radon and fanbeam transforms",
    SIAM J. Numer. Anal. 59(3), 2021, doi:10.1137/20M1326635.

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

    def __init__(
        self,
        vol_space: odl.DiscretizedSpace,
        geometry: Any,
        *,
        proj_space: odl.DiscretizedSpace | None = None,
        angle_weights: AngleWeights = "cells",
        pixel: Pixel | None = None,
        profile: Profile | None = None,
        threads: int | None = None,
        use_cache: bool = True,
        impl: Literal["pixel_driven", "pixel_driven_point"] | None = None,
    ) -> None:
        self._check_geometry(geometry)
        choices = Choices(
            proj_space=proj_space,
            angle_weights=angle_weights,
            pixel=pixel,
            impl=impl,
            profile=profile,
            threads=threads,
        )
        self._start(engine_for_geometry(vol_space, geometry, choices))
        self.use_cache = use_cache

    @staticmethod
    def _check_geometry(geometry: Any) -> None:
        """Refuse a geometry that this class, unlike the engine, does not take."""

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
        return wrap_engine(
            cls, engine_for_angles(vol_space, angles, det_partition, degrees, **kwargs)
        )

    @staticmethod
    def from_scan(
        sinogram: ArrayLike,
        angles: ArrayLike,
        *,
        degrees: bool = False,
        bin_width: float = 1.0,
        src_radius: float | None = None,
        det_radius: float | None = None,
        centre_bin: float | None = None,
        centre_row: float | None = None,
        roll: float | None = None,
        reversed: bool | None = None,
        pixel_size: float | None = None,
        dtype: DTypeLike = "float32",
        check: bool = True,
        **options: Any,
    ) -> "PixelDrivenRayTransform":
        """Build the operator for a measured scan: a slice, a parallel volume or a cone.

        The image just holds the field of view, with the rotation axis in its middle and along its
        last axis. What you leave out of the centre, the roll and the direction is found as by
        `find_axis`. A parallel volume is a stack, with a slice per row, unless its roll moves the
        end of a row or column by half a bin.

        Parameters
        ----------
        sinogram : array_like or dask.array.Array
            Line integrals, of the shape (views, bins), or (views, bins, rows) with square bins.
            The masked values of a masked array are left out.
        angles : array_like
            One angle per view, in any order.
        degrees : bool, optional
            Whether `angles` are in degrees rather than radians.
        bin_width : float, optional
            On the detector. It sets the unit of all lengths.
        src_radius, det_radius : float, optional
            Give both for a fan or a cone: from the source to the axis, and on to the detector.
        centre_bin : float, optional
            The bin, counted from 0, onto which the axis falls in the row `centre_row`.
        centre_row : float, optional
            The row at the height 0, which in a cone is level with the source; by default the
            middle one.
        roll : float, optional
            The panel's turn about that point, always in radians, as `find_axis` returns it.
        reversed : bool, optional
            Whether a fan or cone turned the other way than `angles` say.
        pixel_size : float, optional
            By default the width of a bin as seen at the axis.
        dtype : dtype, optional
            Of the spaces.
        check : bool, optional
            Whether to run `check_scan`, which takes up to about a second.
        **options
            The keyword arguments of the class. Defaults to ``pixel="area", profile="box"``.

        Returns
        -------
        PixelDrivenRayTransform

        Raises
        ------
        ValueError
            If the data do not determine the centre of rotation; then pass `centre_bin`.

        Warns
        -----
        ScanWarning
            If they determine the centre or the roll only roughly, or if `check_scan` finds
            something that would spoil the image.

        See Also
        --------
        line_integrals : Makes the sinogram from raw counts.
        from_angles : For an image and a detector of your own choice.

        Examples
        --------
        >>> import numpy as np
        >>> import odl_pixeldriven as pd
        >>> angles, bins = np.arange(0, 360, 3), np.arange(64) - 30.0  # the axis is on bin 30
        >>> data = np.exp(-((bins - 9 * np.cos(np.deg2rad(angles))[:, None]) ** 2) / 20)
        >>> A = pd.PixelDrivenRayTransform.from_scan(data, angles, degrees=True)
        >>> A.domain.shape, round(float(A.geometry.det_partition.min_pt[0]), 1)
        ((67, 67), -30.5)
        """
        # These are the only imports that run upward, so that this can be a constructor.
        from .._scans.from_scan import transform_for_scan
        from .._scans.layout import Scanner

        given = Scanner(bin_width, src_radius, det_radius, centre_bin, centre_row, roll, reversed)
        return transform_for_scan(
            sinogram,
            angles,
            given,
            degrees=degrees,
            pixel_size=pixel_size,
            dtype=dtype,
            check=check,
            options=options,
        )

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
