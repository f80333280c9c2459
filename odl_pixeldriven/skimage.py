"""`radon` and `iradon` with the arguments and conventions of ``skimage.transform``.

An image is indexed ``[row, column]``, a sinogram ``[bin, angle]``, and angles are in degrees.
Pixels and bins have the width 1. scikit-image itself is not needed.
"""

import math
from typing import Any

import numpy as np
import odl
from numpy.typing import ArrayLike, DTypeLike, NDArray

from ._arguments import check_choice, finite_array, positive_int
from ._compat import as_numpy
from ._messages import ScanWarning, quietly, warn
from ._operators.constructors import PixelDrivenRayTransform
from ._operators.fbp.filters import response

__all__ = ["iradon", "radon", "radon_operator"]

_FILTERS = {"ramp": "ram-lak"} | {
    name: name for name in ("shepp-logan", "cosine", "hamming", "hann")
}
#: Linear steps per bin that stand in for a cubic spline.
_CUBIC_STEPS = 8


def radon_operator(
    shape: tuple[int, int],
    theta: ArrayLike | None = None,
    circle: bool = True,
    *,
    dtype: DTypeLike = "float64",
    **options: Any,
) -> PixelDrivenRayTransform:
    """Return the ODL operator behind `radon`, for solvers.

    ``A(image)`` is the transpose of ``radon(image)``, since ODL puts the angles first.

    Parameters
    ----------
    shape : tuple of int
        Of the images.
    theta : array_like, optional
        The angles in degrees; by default 0, 1, ..., 179.
    circle : bool, optional
        As for `radon`. It sets the detector and the axis, and does not crop the image.
    dtype : dtype, optional
        Of the spaces.
    **options
        The keyword arguments of `PixelDrivenRayTransform`. `pixel` is "auto" by default.

    Returns
    -------
    PixelDrivenRayTransform

    Examples
    --------
    >>> import numpy as np
    >>> from odl_pixeldriven.skimage import radon, radon_operator
    >>> image, theta = np.ones((9, 12)), [0, 30, 90]
    >>> A = radon_operator(image.shape, theta, circle=False)
    >>> bool(np.allclose(A(image).data.T, radon(image, theta, circle=False)))
    True
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"`shape` is {shape!r}; pass the image's rows and columns")
    sides = np.array([positive_int(n, "shape") for n in shape])
    bins = int(sides.min()) if circle else math.ceil(math.sqrt(2) * sides.max())
    centre = (sides - bins + 1) // 2 + bins // 2 if circle else sides // 2
    detector = odl.uniform_partition(-0.5 - bins // 2, bins - 0.5 - bins // 2, bins)
    return _operator(
        sides, centre, _angles(theta, 180), detector, dtype, {"pixel": "auto"} | options
    )


def radon(
    image: ArrayLike,
    theta: ArrayLike | None = None,
    circle: bool = True,
    *,
    preserve_range: bool = False,
) -> NDArray:
    """Return the sinogram of an image, as ``skimage.transform.radon`` does.

    Parameters
    ----------
    image : array_like
        The rotation axis is at the pixel ``(rows // 2, columns // 2)``.
    theta : array_like, optional
        The angles in degrees; by default 0, 1, ..., 179.
    circle : bool, optional
        Whether the image is 0 outside its inscribed circle. The detector is then as wide as its
        shorter side, and otherwise as wide as the diagonal of a square on its longer side.
    preserve_range : bool, optional
        Whether integers keep their values, rather than being scaled to at most 1.

    Returns
    -------
    numpy.ndarray
        Of the shape (bins, angles); float32 for float32 and float16 images, else float64.

    Examples
    --------
    >>> import numpy as np
    >>> from odl_pixeldriven.skimage import radon
    >>> radon(np.ones((3, 3)), [0], circle=False).T.round(6).tolist()
    [[0.0, 3.0, 3.0, 3.0, 0.0]]
    """
    values = _floats(image, "image", preserve_range)
    if circle:
        side = min(values.shape)
        if values[_outside(values.shape, side // 2)].any():
            warn(
                "Radon transform: image must be zero outside the reconstruction circle; "
                "pass `circle=False`",
                ScanWarning,
            )
        top, left = ((n - side + 1) // 2 for n in values.shape)
        values = values[top : top + side, left : left + side]
    A = radon_operator(values.shape, theta, circle, dtype=values.dtype, angle_weights="sparse")
    return np.ascontiguousarray(as_numpy(A(values)).T)


def iradon(
    radon_image: ArrayLike,
    theta: ArrayLike | None = None,
    output_size: int | None = None,
    filter_name: str | None = "ramp",
    interpolation: str = "linear",
    circle: bool = True,
    preserve_range: bool = True,
) -> NDArray:
    """Return the filtered backprojection of a sinogram, as ``skimage.transform.iradon`` does.

    Like that, it gives all angles the same weight. For uneven ones, use `fbp_op` on
    `radon_operator`.

    Parameters
    ----------
    radon_image : array_like
        Of the shape (bins, angles), with the rotation axis at bin ``bins // 2``.
    theta : array_like, optional
        The angles in degrees; by default they are spread evenly over half a turn.
    output_size : int, optional
        The image's side; by default the bins, or without `circle`, the bins over √2.
    filter_name : {"ramp", "shepp-logan", "cosine", "hamming", "hann", None}, optional
    interpolation : {"linear", "nearest", "cubic"}, optional
        Only "linear" runs at full speed.
    circle : bool, optional
        Whether to set the image to 0 outside its inscribed circle.
    preserve_range : bool, optional
        Whether integers keep their values, rather than being scaled to at most 1.

    Returns
    -------
    numpy.ndarray

    Examples
    --------
    >>> import numpy as np
    >>> from odl_pixeldriven.skimage import iradon, radon
    >>> image = np.pad(np.ones((20, 20)), 10)
    >>> round(float(iradon(radon(image))[20, 20]), 1)
    1.0
    """
    from scipy import fft  # not needed at start-up

    data = _floats(radon_image, "radon_image", preserve_range).T
    views, bins = data.shape
    angles = _angles(theta, len(data))
    if len(angles) != views:
        raise ValueError(
            f"`theta` has {len(angles)} angles, but `radon_image` has {views} columns; pass one "
            "angle per column"
        )
    check_choice(interpolation, "interpolation", ("linear", "nearest", "cubic"))
    if filter_name is not None:
        check_choice(filter_name, "filter_name", _FILTERS)
    usual = bins if circle else max(int(bins / math.sqrt(2)), 1)
    side = usual if output_size is None else positive_int(output_size, "output_size")
    width = math.ceil(math.sqrt(2) * bins) if circle else bins  # room for the filter's tails
    size = fft.next_fast_len(2 * width, real=True)
    first = width // 2 - bins // 2
    padded = np.zeros((views, size), data.dtype)
    padded[:, first : first + bins] = data
    factors = response(size, np.ones_like if filter_name is None else _FILTERS[filter_name], 1.0)
    filtered = fft.irfft(fft.rfft(padded) * factors.astype(data.dtype), size)[:, :width]

    backproject = _nearest if interpolation == "nearest" else _smooth
    if interpolation == "cubic" and width > 3:
        from scipy.interpolate import CubicSpline

        places = np.linspace(0, width - 1, (width - 1) * _CUBIC_STEPS + 1)
        filtered = CubicSpline(np.arange(width), filtered, axis=1)(places).astype(data.dtype)
    image = backproject(
        filtered, np.linspace(0, width - 1, filtered.shape[1]) - width // 2, angles, side
    )
    if circle:
        image[_outside(image.shape, side // 2)] = 0
    return image


def _smooth(rows: NDArray, places: NDArray, theta: NDArray, side: int) -> NDArray:
    """Backproject with linear interpolation."""
    half = (places[1] - places[0]) / 2 if len(places) > 1 else 0.5
    sides = np.array([side, side])
    detector = odl.uniform_partition(places[0] - half, places[-1] + half, len(places))
    options = {"angle_weights": np.full(len(theta), np.pi / len(theta))}
    with quietly():  # fine bins harm only projections
        A = _operator(sides, sides // 2, theta, detector, rows.dtype, options)
    image = as_numpy(A.adjoint(rows))
    if np.hypot(side // 2, side // 2) > min(-places[0], places[-1]):
        for end, sign in (0, -1), (-1, 1):
            image -= _past_the_end(rows[:, end], places[end], 2 * half * sign, theta, side)
    return image


def _past_the_end(values: NDArray, end: float, step: float, theta: NDArray, side: int) -> NDArray:
    """Return what an end bin's hat gives the pixels beyond it. scikit-image gives them nothing."""
    x = np.arange(side) - side // 2
    image = np.zeros(side * side)
    cos, sin = np.cos(np.deg2rad(theta))[:, None], -np.sin(np.deg2rad(theta))[:, None]
    # Each line along the axis that is nearer to the detector's has at most two such pixels.
    by_rows = np.abs(cos) >= np.abs(sin)
    steep = np.where(by_rows, cos, sin)
    flat = np.where(by_rows, sin, cos)
    nearest = np.floor((end + step / 2 - x * flat) / steep)
    for along in nearest, nearest + 1:
        past = (along * steep + x * flat - end) / step
        hit = (past > 0) & (past < 1) & (along >= x[0]) & (along <= x[-1])
        i = np.where(by_rows, x, along) - x[0]
        j = np.where(by_rows, along, x) - x[0]
        image += np.bincount(
            (i * side + j)[hit].astype(int), (values[:, None] * (1 - past))[hit], side**2
        )
    return image.reshape(side, side) * (np.pi / len(theta))


def _nearest(rows: NDArray, places: NDArray, theta: NDArray, side: int) -> NDArray:
    """Backproject from the nearest bin. It does not converge, and so has no kernel."""
    x = np.arange(side) - side // 2
    image = np.zeros((side, side), rows.dtype)
    for row, angle in zip(rows, np.deg2rad(theta), strict=True):
        t = x * np.cos(angle) - x[:, None] * np.sin(angle) - places[0]
        image += row.take(np.ceil(t - 0.5).astype(int), mode="clip") * (
            (t >= 0) & (t <= len(row) - 1)
        )
    return image * (np.pi / len(theta))


def _operator(
    sides: NDArray,
    centre: NDArray,
    theta: NDArray,
    detector: Any,
    dtype: Any,
    options: dict[str, Any],
) -> PixelDrivenRayTransform:
    space = odl.uniform_discr(-0.5 - centre, sides - 0.5 - centre, sides, dtype=dtype)
    # At the angle 0, the bins run along the columns.
    orientation = {"det_pos_init": (-1, 0), "det_axis_init": (0, 1)}
    return PixelDrivenRayTransform.from_angles(
        space, theta, detector, degrees=True, **orientation, **options
    )


def _angles(theta: ArrayLike | None, count: int) -> NDArray:
    angles = np.arange(count) * (180 / count) if theta is None else finite_array(theta, "theta")
    if angles.ndim != 1 or not angles.size:
        raise ValueError(f"`theta` has the shape {angles.shape}; pass a flat list of angles")
    return angles


def _outside(shape: tuple[int, ...], radius: int) -> NDArray:
    rows, columns = (np.arange(n) - n // 2 for n in shape)
    return rows[:, None] ** 2 + columns**2 > radius**2


def _floats(given: Any, name: str, preserve_range: bool) -> NDArray:
    array = as_numpy(given, name)
    if array.ndim != 2 or not array.size or array.dtype.kind not in "biuf":
        raise ValueError(
            f"`{name}` has the shape {array.shape} and the dtype {array.dtype}; pass a 2D array "
            "of real numbers"
        )
    if array.dtype.kind == "f":
        return array.astype("float32" if array.itemsize <= 4 else "float64", copy=False)
    if preserve_range or array.dtype.kind == "b":
        return array.astype(float)
    return np.maximum(array / np.iinfo(array.dtype).max, -1.0)
