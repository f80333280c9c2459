"""`find_axis`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._checks import positive_float
from .._compat import as_numpy
from .._geometry.angles import read_angles
from .._messages import warn
from .centre import BANDS, Axis, Found, locate
from .estimate import NARROWEST


def find_axis(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    degrees: bool = False,
    bin_width: float = 1.0,
    src_radius: float | None = None,
    det_radius: float | None = None,
) -> Axis:
    """Find where a scan's rotation axis lies on its detector, and which way it turned.

    It takes half a turn of parallel beams, and a full turn of any beam, even with the axis
    close to the detector's edge or an object that is wider than the detector. It tests its answer
    against other parts of the data and against rival answers, and warns unless the centre is
    good to about half a bin. For a scan that drifted, use `align`.

    Parameters
    ----------
    sinogram : array_like
        Line integrals, of the shape (views, bins), or (views, bins, rows) with square bins.
    angles : array_like
        One angle per view, in any order.
    degrees : bool, optional
        Whether `angles` are in degrees rather than radians.
    bin_width : float, optional
        On the detector, in the unit of the radii.
    src_radius, det_radius : float, optional
        Give both for a fan or a cone: from the source to the axis, and on to the detector.

    Returns
    -------
    centre_bin : float
        The bin, counted from 0, onto which the axis falls; on a panel, in the middle row.
    roll : float
        The panel's turn in its own plane, in radians: ``t`` in
        ``det_axes_init=[(cos t, 0, sin t), (-sin t, 0, cos t)]``. It is 0 for fewer than six rows.
    reversed : bool
        Whether a fan or cone turned the other way than `angles` say; then negate them. Parallel
        beams only give a mirrored image either way, and get False.

    Warns
    -----
    UserWarning
        Where the data do not decide one of the three. What they do not tell at all comes back as
        the detector's middle, no roll, and False.

    Examples
    --------
    >>> import numpy as np
    >>> import odl
    >>> import odl_pixeldriven as pd
    >>> space, angles = odl.uniform_discr([-1, -1], [1, 1], (8, 8)), np.arange(0, 360, 2)
    >>> bins = odl.uniform_partition(-45.5 * 0.04, 54.5 * 0.04, 100)  # the axis is on bin 45
    >>> A = pd.PixelDrivenFanbeam.from_angles(
    ...     space, -angles, bins, 3, 1, degrees=True, pixel="auto"
    ... )
    >>> data = pd.exact.sinogram(pd.exact.shepp_logan(), A)
    >>> axis = pd.find_axis(data, angles, degrees=True, bin_width=0.04, src_radius=3, det_radius=1)
    >>> round(axis.centre_bin), axis.reversed
    (45, True)
    """
    radians = read_angles(angles, degrees)
    data = read_sinogram(sinogram, len(radians))
    found = search_axis(data, radians, distance_in_bins(bin_width, src_radius, det_radius))
    if found.doubts:
        warn(f"{doubted(found.doubts)}; check the angles, and compare images for a few values")
    return found.axis


def doubted(doubts: dict[str, str]) -> str:
    """Say what the data do not decide."""
    parts = (f"the {name}, since {why}" for name, why in doubts.items())
    return f"`sinogram` does not decide {'; nor '.join(parts)}"


def distance_in_bins(bin_width: Any, src_radius: Any, det_radius: Any) -> float:
    """Check a scanner's lengths, and return the distance from its source to its detector."""
    width = positive_float(bin_width, "bin_width")
    if (src_radius is None) != (det_radius is None):
        raise ValueError("only one of `src_radius` and `det_radius` is given; a fan needs both")
    if src_radius is None:
        return np.inf
    beyond = det_radius and positive_float(det_radius, "det_radius")
    return (positive_float(src_radius, "src_radius") + beyond) / width


def read_sinogram(sinogram: Any, views: int) -> Any:
    """Check a sinogram's shape and type, without reading a lazy one."""
    data = sinogram if hasattr(sinogram, "dask") else as_numpy(sinogram)
    if (
        data.dtype.kind not in "iuf"
        or data.ndim not in (2, 3)
        or len(data) != views
        or not data.size
    ):
        raise ValueError(
            f"`sinogram` has the shape {data.shape} and the dtype {data.dtype}, for {views} "
            "angles; pass real numbers as (view, bin) or (view, bin, row)"
        )
    return data


def search_axis(data: Any, angles: NDArray, distance: float, near: float | None = None) -> Found:
    """Do what `locate` does, for a sinogram that may be unfit for it."""
    if len(data) < 8 or data.shape[1] < 4 * NARROWEST:
        raise ValueError(
            f"`sinogram` has the shape {data.shape}, too small to find an axis in; it needs 8 "
            f"views and {4 * NARROWEST} bins"
        )
    tall = 1
    if hasattr(data, "dask") and data.ndim == 3:  # it may not fit in memory, so rows are averaged
        tall = max(data.shape[2] // (4 * BANDS), 1)
        tall += tall % 2 == 0 and data.shape[2] % 2  # so that as many rows are left on both sides
        rows = data.shape[2] // tall
        rows -= (data.shape[2] - rows * tall) % 2
        first = (data.shape[2] - rows * tall) // 2
        data = (
            data[..., first : first + rows * tall].reshape(*data.shape[:2], rows, tall).mean(axis=3)
        )
    data = np.atleast_3d(np.asarray(data))
    if not all(np.isfinite(view).all() for view in data):
        raise ValueError("`sinogram` holds NaN or infinity; fill those bins from their neighbours")
    return locate(data, angles, distance, tall, near)
