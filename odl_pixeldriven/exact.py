"""Sums of ellipses as exact images and sinograms, for data that no discrete operator made.

A *phantom* is a sequence of `Ellipse`, whose values add up where they overlap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import odl
from numpy.typing import NDArray

from ._arguments import check_space, finite_array, positive_int, shape_fault
from ._compat import as_numpy, element_of
from ._operators.lookup import engine_of
from ._projection.geometry.ellipses import Shape, integrals, samples
from ._projection.geometry.grid import grid_of
from ._projection.geometry.rays import Rays, dot
from ._projection.geometry.reading import rays_of

__all__ = ["Ellipse", "cell_averages", "disc", "l2_errors", "shepp_logan", "sinogram"]


class Ellipse(NamedTuple):
    """A constant `value` on an ellipse with half `axes`, turned anticlockwise by `angle`.

    Examples
    --------
    >>> from odl_pixeldriven import exact
    >>> ring = [exact.Ellipse(1.0, (0.8, 0.5)), exact.Ellipse(-1.0, (0.7, 0.4))]
    """

    value: float
    axes: tuple[float, float]
    centre: tuple[float, float] = (0.0, 0.0)
    angle: float = 0.0


def disc(radius: float = 0.6, centre: tuple[float, float] = (0.0, 0.0)) -> list[Ellipse]:
    """Return a disc of value 1, by default the paper's.

    Examples
    --------
    >>> from odl_pixeldriven import exact
    >>> exact.disc()
    [Ellipse(value=1.0, axes=(0.6, 0.6), centre=(0.0, 0.0), angle=0.0)]
    """
    return [Ellipse(1.0, (radius, radius), centre)]


def shepp_logan(modified: bool = True) -> list[Ellipse]:
    """Return the Shepp–Logan phantom on [-1, 1]², by default with raised contrast.

    Examples
    --------
    >>> from odl_pixeldriven import exact
    >>> len(exact.shepp_logan())
    10
    """
    rows = np.array(odl.phantom.shepp_logan_ellipsoids(2, modified=modified)).tolist()
    return [Ellipse(value, (a, b), (x, y), angle) for value, a, b, x, y, angle in rows]


def cell_averages(phantom: Sequence[Ellipse], space: odl.DiscretizedSpace) -> Any:
    """Return the exact mean of a phantom over each pixel.

    Parameters
    ----------
    phantom : sequence of Ellipse
    space : odl.DiscretizedSpace
        A uniform 2D space.

    Returns
    -------
    element of `space`

    Examples
    --------
    >>> import odl
    >>> from odl_pixeldriven import exact
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> round(float(exact.cell_averages(exact.disc(1.0), space).inner(space.one())), 10)
    3.1415926536
    """
    check_space(space, "space")
    _check_plane(space.ndim, "space")
    grid = grid_of(space.partition, "space")
    shapes = _shapes(phantom)
    image = space.element()
    rows = max(2**20 // grid.shape[1], 1)
    y = grid.centres(1)
    for start in range(0, grid.shape[0], rows):
        x = grid.centres(0)[start : start + rows]
        as_numpy(image)[start : start + rows] = sum(
            shape.value * shape.covered(x, y, grid.step) for shape in shapes
        )
    return image


def sinogram(phantom: Sequence[Ellipse], scan: Any, *, average: bool = True) -> Any:
    """Return a phantom's line integrals. For a fan, it must lie inside the source's circle.

    Parameters
    ----------
    phantom : sequence of Ellipse
    scan : PixelDrivenRayTransform or odl Geometry
        Any supported 2D scan.
    average : bool, optional
        Whether to take the mean over each bin, as a detector does, or the value at its centre.

    Returns
    -------
    element of ``scan.range``, or numpy.ndarray for a geometry

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
    >>> data = pd.exact.sinogram(pd.exact.disc(), A)
    >>> round(float(data.data[0].sum() * A.range.cell_sides[1]), 4)  # the disc's area
    1.131
    """
    is_operator = isinstance(scan, odl.Operator)
    rays = engine_of(scan, "scan").rays if is_operator else rays_of(scan)
    _check_plane(rays.origin.shape[1], "scan")
    shapes = _shapes(phantom)
    if average:
        rows = [
            np.bincount(bins, dot(weights, values))
            for bins, weights, values in samples(shapes, rays)
        ]
        result = np.array(rows) / rays.bins.step
    else:
        result = integrals(shapes, rays, rays.bins.centres(0)[None])
    return element_of(scan.range, result) if is_operator else result


def l2_errors(
    phantom: Sequence[Ellipse], A: Any, data: Any = None, *, subangles: int = 1
) -> tuple[float, NDArray]:
    """Return the paper's L² distances from a discrete sinogram to the continuous transform.

    The discrete sinogram counts as constant on each bin, and the distance is taken over the
    detector. So it is not 0 even for exact bin averages.

    Parameters
    ----------
    phantom : sequence of Ellipse
    A : PixelDrivenRayTransform
        A 2D scan. Its `angle_weights` weigh the views.
    data : array_like or element of ``A.range``, optional
        By default `A` applied to the phantom's cell averages.
    subangles : int, optional
        How many angles stand for each view's cell in the whole error. With 1, only the views'
        own angles count, which is exact for sparse angles and for a centred disc.

    Returns
    -------
    whole : float
    per_view : numpy.ndarray

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(16))
    >>> whole, per_view = pd.exact.l2_errors(pd.exact.disc(), A)
    >>> round(whole, 2), per_view.shape
    (0.22, (72,))
    """
    engine = engine_of(A)
    _check_plane(A.domain.ndim, "A")
    rays = engine.rays
    shapes = _shapes(phantom)
    count = positive_int(subangles, "subangles")
    data = as_numpy(A(cell_averages(phantom, A.domain)) if data is None else data, "data")
    if data.shape != A.range.shape:
        raise ValueError(f"`data` {shape_fault(data.shape, A.range.shape, 'sinogram')}")

    def squares(rays: Rays) -> NDArray:
        pieces = zip(data, samples(shapes, rays), strict=True)
        return np.array(
            [np.sum(w * np.abs(v - row[bins, None]) ** 2) for row, (bins, w, v) in pieces]
        )

    per_view = squares(rays)
    weights = engine.setup.angle_weights
    in_cells = per_view
    if count > 1:
        centre = engine.setup.geometry.translation
        offsets = (np.arange(count) + 0.5) / count - 0.5
        in_cells = np.mean([squares(rays.turned(centre, o * weights)) for o in offsets], axis=0)
    return float(np.sqrt(weights @ in_cells)), np.sqrt(per_view)


def _shapes(phantom: Sequence[Ellipse]) -> list[Shape]:
    shapes = []
    for n, ellipse in enumerate([phantom] if isinstance(phantom, Ellipse) else phantom):
        if not isinstance(ellipse, Ellipse):
            raise TypeError(f"`phantom[{n}]` is a {type(ellipse).__name__}; pass an `Ellipse`")
        numbers = finite_array(np.hstack(ellipse), f"phantom[{n}]")
        if len(numbers) != 6 or numbers[1:3].min() <= 0:
            raise ValueError(
                f"`phantom[{n}]` is {ellipse}; give it two positive axes and a 2D centre"
            )
        cos, sin = np.cos(ellipse.angle), np.sin(ellipse.angle)
        shapes.append(
            Shape(numbers[0], numbers[3:5], np.array([[cos, -sin], [sin, cos]]) / numbers[1:3])
        )
    if not shapes:
        raise ValueError("`phantom` is empty; pass at least one `Ellipse`")
    return shapes


def _check_plane(ndim: int, name: str) -> None:
    if ndim != 2:
        raise ValueError(f"`{name}` has {ndim} dimensions, but ellipses are flat; pass a 2D one")
