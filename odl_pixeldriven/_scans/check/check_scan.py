"""`check_scan`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._compat import is_lazy
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._solvers.measurement import Measurement
from ..._solvers.reading import open_measurement
from ..stripes import levels_of
from .conventions import misread_sinogram
from .diagnosis import Finding, diagnose
from .fit import Fit, coarse_fit
from .report import ScanReport

#: With fewer views or bins than this, an image can explain nearly any data.
SMALLEST_SCAN = 8


def check_scan(A: Any, data: Any, *, ray_weights: ArrayLike | None = None) -> ScanReport:
    """Test a scan against its own reconstruction, and name the likely causes of what is left.

    It finds wrong flats, a drifting beam, blank views, a missing logarithm or minus sign, swapped
    axes, a wrong centre of rotation or range of angles, misaligned projections and beam hardening.
    ``from_scan`` runs it for you.

    Parameters
    ----------
    A : PixelDrivenRayTransform
        A scan on real spaces, in 2D or 3D.
    data : array_like or element of ``A.range``
        The line integrals. Of a Dask array, or an HDF5 or Zarr dataset, only a sample is read.
    ray_weights : array_like, optional
        As for `reconstruct_tv`. NaN in the data counts as the weight 0.

    Returns
    -------
    ScanReport

    See Also
    --------
    line_integrals : Warns of saturation, which leaves no trace in the line integrals.
    align, correct_beam_hardening, remove_rings : Three of the remedies.

    Notes
    -----
    The scan is binned to about 80 bins across, or 32 in 3D, and reconstructed with hardly any
    regularisation. Whatever its residual holds beyond the noise belongs to no object. Faults that
    are much smaller than one of these coarse bins cannot be seen.

    Examples
    --------
    >>> import odl_pixeldriven as pd
    >>> A = pd.PixelDrivenRayTransform(*pd.convergent_setup(48, constant=3), pixel="auto")
    >>> data = pd.exact.sinogram(pd.exact.disc(), A).data
    >>> data[7] = 5  # the shutter was closed
    >>> pd.check_scan(A, data).bad_views
    [7]
    """
    engine = engine_of(A)
    measurement = open_measurement(engine, data, ray_weights, "data")
    if not _is_checkable(measurement):
        raise ValueError(
            f"`data` has the shape {measurement.data.shape}, too small to check; it needs "
            f"{SMALLEST_SCAN} views of {SMALLEST_SCAN} bins that have a weight"
        )
    fit = coarse_fit(engine, measurement)
    findings = _diagnose(measurement, fit)
    figures: dict[str, Any] = {finding.kind: finding.figure for finding in findings}
    levels = levels_of(measurement)
    hardening = fit.hardening if set(figures) <= {"hardening"} else None
    return ScanReport(
        findings={finding.kind: finding.message for finding in findings},
        excess=fit.excess,
        noise=levels.noise,
        stripes=levels.stripes,
        bad_views=figures.get("views", []),
        air_level=figures.get("air", 0.0),
        centre_shift=figures.get("centre", 0.0),
        angle_factor=figures.get("angles", 1.0),
        hardening=hardening.strength if hardening else 0.0,
        image=fit.image * fit.unit,
        residual=fit.unit * _as_listed(fit, measurement),
    )


def findings_for(engine: Engine, measurement: Measurement) -> dict[str, str]:
    """Return only the `ScanReport.findings`. Zeros pass, as a stand-in for data to come."""
    if not _is_checkable(measurement):
        return {}
    fit = coarse_fit(engine, measurement)
    if fit.has_numbers and not fit.scan.data.any():
        return {}
    findings = _diagnose(measurement, fit)
    return {finding.kind: finding.message for finding in findings}


def _is_checkable(measurement: Measurement) -> bool:
    return min(len(measurement.order), measurement.data.shape[1]) >= SMALLEST_SCAN


def _as_listed(fit: Fit, measurement: Measurement) -> NDArray:
    """Return the residual in the user's order: of all views, or of a lazy array's sample."""
    numbers = np.sort(fit.scan.numbers) if is_lazy(measurement.data) else measurement.numbers
    residual = np.zeros((len(numbers), *fit.residual.shape[1:]), fit.residual.dtype)
    residual[np.searchsorted(numbers, fit.scan.numbers)] = fit.residual
    return residual


def _diagnose(measurement: Measurement, fit: Fit) -> list[Finding]:
    return diagnose(fit, lambda: misread_sinogram(measurement, fit.angles))
