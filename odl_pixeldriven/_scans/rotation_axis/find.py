"""`find_axis`, and the checks of its arguments."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._arguments import positive_float
from ..._compat import as_array, is_lazy, split_mask
from ..._messages import ScanWarning, warn
from ..._projection.geometry.angles import read_angles
from ..._projection.geometry.grid import Grid
from ..._projection.geometry.rays import Rays
from ..._solvers.measurement import Measurement
from .bands import BANDS, BandedScan
from .centre import FEWEST_VIEWS, Axis, AxisSearch, locate_axis
from .estimate import FEWEST_BINS_BESIDE_AXIS

#: The narrowest detector that leaves a range of centres to search.
FEWEST_BINS = 4 * FEWEST_BINS_BESIDE_AXIS
#: A lazy sinogram may not fit in memory, so its rows are binned to about this many.
LAZY_ROWS = 4 * BANDS

_QUANTITIES = {
    "centre": "the centre of rotation",
    "roll": "the roll of the detector",
    "direction": "the direction of rotation",
}


def find_axis(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    degrees: bool = False,
    bin_width: float = 1.0,
    src_radius: float | None = None,
    det_radius: float | None = None,
) -> Axis:
    """Find a scan's centre of rotation, the roll of its detector, and its direction of rotation.

    It needs half a turn of parallel beams, or a full turn of any beam. The axis may lie close to
    the detector's edge, and the projections may be truncated. It warns unless the centre is
    accurate to about half a bin. For a scan that drifted, use `align`.

    Parameters
    ----------
    sinogram : array_like
        Line integrals, of the shape (views, bins), or (views, bins, rows) with square bins.
        The masked values of a masked array are left out.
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

        The result is a named tuple of these three. Its further attributes `centre_error` and
        `roll_error` are standard errors, in bins and radians; infinite where nothing is known.

    Warns
    -----
    ScanWarning
        If the data determine one of the three only roughly; the message gives the uncertainty.
        Where they say nothing at all, the result is the detector's middle, no roll, and False.

    See Also
    --------
    PixelDrivenRayTransform.from_scan : Calls this, and builds the operator.
    align : Finds a shift for each projection.

    Notes
    -----
    For a full turn, the centre minimises the mismatch between conjugate rays, which run along the
    same line in opposite directions. For half a turn, it makes the last projections continue into
    the mirror image of the first ones. The roll registers whole projections with the mirror
    images of their opposites.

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
    measurement = read_sinogram(sinogram, radians)
    search = search_axis(measurement, radians, distance_in_bins(bin_width, src_radius, det_radius))
    if search.doubts:
        remedy = "check the angles, and compare the images for a few values"
        warn(f"{describe_doubts(search.doubts)}; {remedy}", ScanWarning)
    return search.axis


def describe_doubts(doubts: dict[str, str]) -> str:
    """Say what the data do not determine, and why."""
    parts = (f"{_QUANTITIES[name]}, since {reason}" for name, reason in doubts.items())
    return f"Could not determine {'; nor '.join(parts)}"


def distance_in_bins(bin_width: Any, src_radius: Any, det_radius: Any) -> float:
    """Check a scanner's lengths, and return the distance from its source to its detector."""
    width = positive_float(bin_width, "bin_width")
    if (src_radius is None) != (det_radius is None):
        raise ValueError("only one of `src_radius` and `det_radius` is given; a fan needs both")
    if src_radius is None:
        return np.inf
    to_detector = positive_float(det_radius, "det_radius") if det_radius else 0.0
    return (positive_float(src_radius, "src_radius") + to_detector) / width


def read_sinogram(sinogram: Any, angles: NDArray) -> Measurement:
    """Check a sinogram without reading a lazy one. Its rays are parallel until more is known."""
    sinogram, mask = split_mask(sinogram)
    data = sinogram if is_lazy(sinogram) else as_array(sinogram, "sinogram")
    views = len(angles)
    has_views = data.ndim in (2, 3) and data.shape[0] == views
    if not (has_views and data.size and data.dtype.kind in "iuf"):
        raise ValueError(
            f"`sinogram` has the shape {data.shape} and the dtype {data.dtype}, for {views} "
            "angles; pass real numbers as (view, bin) or (view, bin, row)"
        )
    measurement = Measurement.of(_parallel_rays(angles, data.shape[1:]), data)
    if mask is not None:
        measurement = measurement.weighted(~mask)
    if not measurement.order.size:
        raise ValueError("`sinogram` is masked everywhere; unmask the rays that were measured")
    return measurement


def _parallel_rays(angles: NDArray, shape: tuple[int, ...]) -> Rays:
    ndim = len(shape) + 1
    axes = np.zeros((len(angles), 2, 3))
    axes[:, 0, 0], axes[:, 0, 1], axes[:, 1, 2] = np.cos(angles), np.sin(angles), 1
    bins = Grid(np.zeros(ndim - 1), np.ones(ndim - 1), shape)
    return Rays(np.zeros((len(angles), ndim)), axes[:, : ndim - 1, :ndim], bins)


def is_searchable(measurement: Measurement) -> bool:
    """Tell whether a sinogram is large enough to search for its axis."""
    return len(measurement.order) >= FEWEST_VIEWS and measurement.data.shape[1] >= FEWEST_BINS


def search_axis(
    measurement: Measurement, angles: NDArray, distance: float, given_centre: float | None = None
) -> AxisSearch:
    """Check a sinogram, which may be lazy, and locate its axis."""
    if not is_searchable(measurement):
        raise ValueError(
            f"`sinogram` has the shape {measurement.data.shape}, too small to find the centre of "
            f"rotation; it needs {FEWEST_VIEWS} views and {FEWEST_BINS} bins"
        )
    row_height = 1
    if is_lazy(measurement.data) and measurement.data.ndim == 3:
        measurement, row_height = _with_binned_rows(measurement)
    measurement = measurement.loaded()
    data = measurement.data
    if not measurement.has_all_rays:
        # Values that are interpolated from their neighbours say nothing of their own.
        data = measurement.filled(measurement.order)
        angles = angles[measurement.order]
    if not all(np.isfinite(view).all() for view in data):
        raise ValueError(
            "`sinogram` holds NaN or infinity; mask those rays with `numpy.ma.masked_invalid`"
        )
    return locate_axis(BandedScan(np.atleast_3d(data), angles, distance, row_height), given_centre)


def _with_binned_rows(measurement: Measurement) -> tuple[Measurement, int]:
    """Bin the rows, dropping equally many at both ends so that the middle row stays in place."""
    count = measurement.data.shape[2]
    factor = max(count // LAZY_ROWS, 1)
    if factor % 2 == 0 and count % 2 == 1:
        factor += 1
    rows = count // factor
    rows -= (count - rows * factor) % 2
    first = (count - rows * factor) // 2
    return measurement.binned(np.array([1, factor]), rim=first), factor
