"""`PixelDrivenFanbeam`."""

import math
from typing import Any, Self

import numpy as np
import odl
from numpy.typing import ArrayLike

from .._arguments import check_space, positive_float, positive_int
from .._compat import tomo
from .constructors import PixelDrivenRayTransform


class PixelDrivenFanbeam(PixelDrivenRayTransform):
    r"""The pixel-driven fanbeam transform, with its exact adjoint.

    It has the arguments and methods of `PixelDrivenRayTransform`, but takes only a
    ``FanBeamGeometry``. With the source at :math:`R_E` from the axis and :math:`R` from a flat
    detector, and the depth :math:`d = x \cdot \theta_q^\perp + R_E`,

    .. math:: (A f)_{qp} = \frac{a}{\delta} \sqrt{s_p^2 + R^2} \sum_x \operatorname{hat}
              \Big(\frac{R \, x \cdot \theta_q / d - s_p}{\delta}\Big) \frac{f_x}{d} .

    Examples
    --------
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> from odl.applications import tomo
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> geometry = tomo.cone_beam_geometry(space, 4, 4, num_angles=60, det_shape=48)
    >>> pd.PixelDrivenFanbeam(space, geometry)(space.one()).shape
    (60, 48)
    """

    @staticmethod
    def _check_geometry(geometry: Any) -> None:
        if not isinstance(geometry, tomo.FanBeamGeometry):
            raise TypeError(
                f"`geometry` is a {type(geometry).__name__}, not a FanBeamGeometry; use "
                "`PixelDrivenRayTransform`, which takes the other geometries too"
            )

    @classmethod
    def from_angles(  # type: ignore[override]
        cls,
        vol_space: odl.DiscretizedSpace,
        angles: ArrayLike,
        det_partition: odl.RectPartition,
        src_radius: float,
        det_radius: float,
        *,
        degrees: bool = False,
        **kwargs: Any,
    ) -> PixelDrivenRayTransform:
        """Build the operator for a list of angles in any order.

        Parameters
        ----------
        vol_space, angles, det_partition, degrees, **kwargs
            As for `PixelDrivenRayTransform.from_angles`.
        src_radius, det_radius : float
            The distances from the rotation axis to the source and to the detector.

        Returns
        -------
        PixelDrivenFanbeam
            For a volume, the `PixelDrivenRayTransform` of the cone beam.

        Examples
        --------
        >>> import numpy as np
        >>> import odl
        >>> import odl_pixeldriven as pd
        >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
        >>> angles, bins = [360, 270, 180, 90, 0], odl.uniform_partition(-3, 3, 48)
        >>> A = pd.PixelDrivenFanbeam.from_angles(space, angles, bins, 4, 4, degrees=True)
        >>> np.rad2deg(A.angle_weights).round(6).tolist()
        [45.0, 90.0, 90.0, 90.0, 45.0]
        """
        kwargs |= {"degrees": degrees, "src_radius": src_radius, "det_radius": det_radius}
        if getattr(vol_space, "ndim", None) == 3:
            return PixelDrivenRayTransform.from_angles(vol_space, angles, det_partition, **kwargs)
        return super().from_angles(vol_space, angles, det_partition, **kwargs)

    @classmethod
    def from_paper(
        cls,
        vol_space: odl.DiscretizedSpace,
        R_E: float,
        R: float,
        num_angles: int,
        num_bins: int,
        *,
        det_width: float | None = None,
        **kwargs: Any,
    ) -> Self:
        """Build the operator for a full turn, in the paper's terms.

        Parameters
        ----------
        vol_space : odl.DiscretizedSpace
            The images.
        R_E : float
            The distance from the source to the rotation axis.
        R : float
            The distance from the source to the detector, at least `R_E`.
        num_angles, num_bins : int
            The shape of the sinogram.
        det_width : float, optional
            By default the detector just covers the disc inscribed in the image.
        **kwargs
            The keyword arguments of the class.

        Returns
        -------
        PixelDrivenFanbeam

        Examples
        --------
        >>> import odl
        >>> import odl_pixeldriven as pd
        >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
        >>> A = pd.PixelDrivenFanbeam.from_paper(space, R_E=3, R=5, num_angles=60, num_bins=32)
        >>> round(float(A.geometry.det_partition.extent[0]), 4)  # 2 R / sqrt(R_E² - 1)
        3.5355
        """
        check_space(vol_space, "vol_space")
        return cls(
            vol_space, paper_fan(vol_space, R_E, R, num_angles, num_bins, det_width), **kwargs
        )


def paper_fan(
    vol_space: Any,
    R_E: float,
    R: float,
    num_angles: int,
    num_bins: int,
    det_width: float | None = None,
) -> Any:
    """Return the paper's fan geometry."""
    R_E = positive_float(R_E, "R_E")
    R = positive_float(R, "R")
    if R < R_E:
        raise ValueError(
            f"`R` is {R:g}, less than `R_E`, {R_E:g}; measure it from the source to the detector"
        )
    if det_width is None:
        reach = vol_space.partition.extent.min() / 2 + np.linalg.norm(vol_space.partition.mid_pt)
        if reach >= R_E:
            raise ValueError(
                f"`R_E` is {R_E:g}, which puts the source inside the image's inscribed disc; "
                f"make it larger than {reach:g}, or give `det_width`"
            )
        det_width = 2 * R * reach / math.sqrt(R_E**2 - reach**2)
    half = positive_float(det_width, "det_width") / 2
    angles = odl.uniform_partition(0, 2 * np.pi, positive_int(num_angles, "num_angles"))
    bins = odl.uniform_partition(-half, half, positive_int(num_bins, "num_bins"))
    return tomo.FanBeamGeometry(angles, bins, src_radius=R_E, det_radius=R - R_E)
