"""Judging a resolution by the paper's error bound, and building one that converges."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import odl
from numpy.typing import DTypeLike

from .._arguments import positive_float, positive_int
from .._compat import tomo
from .._projection.geometry.gaps import largest_step
from .._projection.geometry.poses import VectorGeometry
from .._projection.geometry.rays import Rays, normalized
from .fanbeam import paper_fan
from .lookup import engine_of, transform_of
from .models import (
    WIDEST_POINT,
    Model,
    bin_widths,
    in_plane,
    model_fault,
    pixel_ratios,
    tiling_fault,
)


@dataclass(frozen=True)
class ResolutionReport:
    r"""What `resolution_report` returns. Print it for a summary.

    Up to a constant that the paper does not give, the error in operator norm is at most the
    sum of the three terms. Lengths are in units of half the image's longest side.

    Attributes
    ----------
    bin_width : float
        :math:`\delta`, as the bins appear at the rotation axis; in 3D, along the first axis.
    pixel_ratio : float
        :math:`\delta_x / \delta`, for the pixels' longer side; in 3D, along the worse
        axis of the panel. A stack is judged as one of its slices.
    angle_ratio : float
        :math:`\delta_\varphi / \delta`, for the largest step between angles that is no wedge.
    bin_term : float
        :math:`\sqrt\delta`, times :math:`|\log\delta|^{1/2}` for a fan.
    angle_term : float
        :math:`\delta_\varphi / \delta`.
    pixel_term : float
        :math:`\sqrt{1 + \delta_x / \delta} \; \delta_x / \delta`.
    advice : tuple of str
        What to change.

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
    >>> round(pd.resolution_report(A).pixel_ratio, 2)
    0.35
    """

    bin_width: float
    pixel_ratio: float
    angle_ratio: float
    bin_term: float
    angle_term: float
    pixel_term: float
    advice: tuple[str, ...]

    def __str__(self) -> str:
        return "\n".join(
            [
                f"pixel / bin: {self.pixel_ratio:.3g}    angle step / bin: {self.angle_ratio:.3g}",
                f"error bound, up to a constant: {self.bin_term:.3g} (bins) + "
                f"{self.angle_term:.3g} (angles) + {self.pixel_term:.3g} (pixels)",
                *(f"- {line}" for line in self.advice),
            ]
        )


def resolution_report(A: Any) -> ResolutionReport:
    """Set an operator's resolution against the paper's error bound, and say what to change.

    Parameters
    ----------
    A : PixelDrivenRayTransform

    Returns
    -------
    ResolutionReport

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16, constant=8**0.5))
    >>> print(pd.resolution_report(A))  # doctest: +ELLIPSIS
    pixel / bin: 1    angle step / bin: 0.967
    error bound, up to a constant: 0.354 (bins) + 0.967 (angles) + 1.41 (pixels)
    - Views along the pixel grid and its diagonals oscillate. Pass pixel="area", or ...
    """
    transform = transform_of(A)
    engine = engine_of(A)
    image, rays = in_plane(engine.image, engine.rays)
    ratios = pixel_ratios(image, rays)
    ratio = float(ratios.max())
    width = float(bin_widths(image, rays)[0] / (image.size.max() / 2))
    bin_term = math.sqrt(width * (1 if rays.source is None else abs(math.log(width))))
    posed = isinstance(engine.setup.geometry, VectorGeometry)
    step = _largest_turn(rays) if posed else largest_step(transform.angles)
    angle_term = step / width
    pixel_term = math.sqrt(1 + ratio) * ratio
    advice = []
    if len(ratios) > 1:
        advice.append(f"Voxels are {ratios[0]:.3g} bins wide and {ratios[1]:.3g} rows tall.")
        if fault := model_fault(Model(transform.pixel, transform.profile), image, rays):
            advice.append(f'{fault.capitalize()}. Pass pixel="auto" and no profile.')
    if fault := tiling_fault(Model(transform.pixel, transform.profile), image, rays):
        advice.append(f"{fault.capitalize()}.")
    elif transform.pixel != "point":
        advice.append(f'pixel="{transform.pixel}" needs no finer pixels; their term overstates.')
    elif pixel_term > bin_term:
        finer = ratio / max(np.roots([1, 1, 0, -(bin_term**2)]).real)
        verb = "oscillate" if ratio > WIDEST_POINT / 2 else "ripple"
        advice.append(
            f'Views along the pixel grid and its diagonals {verb}. Pass pixel="area", or make '
            f"pixels {finer:.2g} times as fine to bring their term down to that of the bins."
        )
    if angle_term > bin_term:
        advice.append(
            f"Take {angle_term / bin_term:.2g} times as many views to approximate the transform "
            "between the angles too. For the measured views alone, that term does not apply."
        )
    if max(angle_term, pixel_term) <= bin_term:
        advice.append("The bins limit the accuracy; refine them, and pixels and angles faster.")
    if len(ratios) > 1:
        advice.append("The paper proves its bound in 2D only.")
    return ResolutionReport(
        width, ratio, angle_term, bin_term, angle_term, pixel_term, tuple(advice)
    )


def _largest_turn(rays: Rays) -> float:
    """Return the largest angle from a pose's middle ray to the nearest of another pose."""
    from scipy.spatial import KDTree  # not needed at start-up

    along = rays.heading if rays.source is None else rays.origin - rays.source
    along = np.unique(normalized(along), axis=0)
    return 2 * math.asin(min(KDTree(along).query(along, 2)[0][:, 1].max() / 2, 1))


def convergent_setup(
    num_bins: int,
    rate: float = 0.5,
    *,
    src_radius: float | None = None,
    det_radius: float | None = None,
    constant: float = 1.0,
    dtype: DTypeLike = "float32",
) -> tuple[odl.DiscretizedSpace, Any]:
    r"""Return an image space on [-1, 1]² and a geometry from a family that converges.

    The detector just covers the unit disc. For its bin width :math:`\delta` at the axis,
    pixels and angle steps are at most :math:`c\,\delta^{1 + \varepsilon}`, so that the error
    falls like :math:`\delta^\varepsilon` as `num_bins` grows.

    Parameters
    ----------
    num_bins : int
        The number of bins.
    rate : float, optional
        :math:`\varepsilon`: up to 1/2 in operator norm (below 1/2 for a fan), and up to 1 for
        data that are smooth enough.
    src_radius, det_radius : float, optional
        Give both for a full turn of a fan beam, neither for a half turn of parallel beams.
    constant : float, optional
        :math:`c`. A larger one is cheaper and has the same rate.
    dtype : dtype, optional
        Of the space.

    Returns
    -------
    space : odl.DiscretizedSpace
    geometry : odl Geometry

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> space, geometry = pd.convergent_setup(32, rate=0.5)
    >>> space.shape, geometry.partition.shape
    ((128, 128), (202, 32))
    """
    num_bins = positive_int(num_bins, "num_bins")
    constant = positive_float(constant, "constant")
    if positive_float(rate, "rate") > 1:
        raise ValueError(f"`rate` is {rate}, but no refinement beats the rate 1; pass at most 1")
    if (src_radius is None) != (det_radius is None):
        raise ValueError("only one of `src_radius` and `det_radius` is given; a fan needs both")
    width = 2 / num_bins
    if src_radius is not None:
        if positive_float(src_radius, "src_radius") <= 1:
            raise ValueError(f"`src_radius` is {src_radius}, within the image; pass more than 1")
        width *= src_radius / math.sqrt(src_radius**2 - 1)
    step = constant * width ** (1 + rate)
    pixels = math.ceil(2 / step - 1e-9)
    space = odl.uniform_discr([-1, -1], [1, 1], (pixels, pixels), dtype=dtype)
    if src_radius is None or det_radius is None:
        angles = odl.uniform_partition(0, np.pi, math.ceil(np.pi / step))
        return space, tomo.Parallel2dGeometry(angles, odl.uniform_partition(-1, 1, num_bins))
    distance = src_radius + (det_radius and positive_float(det_radius, "det_radius"))
    return space, paper_fan(space, src_radius, distance, math.ceil(2 * np.pi / step), num_bins)
