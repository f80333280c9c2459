"""`check_scan`."""

from typing import Any

from numpy.typing import ArrayLike

from ..._operators.data import read_unchecked_data
from ..._operators.engine import Engine
from ..._operators.lookup import engine_of
from ..._projection.geometry.poses import VectorGeometry
from ..stripes import levels_of, sample_of
from .coarse_scan import CoarseScan, coarse_scan_of
from .conventions import misread_sinogram
from .diagnosis import Finding, diagnose
from .report import ScanReport

#: With fewer views or bins than this, an image can explain nearly any data.
SMALLEST_SCAN = 8


def check_scan(A: Any, data: Any, *, ray_weights: ArrayLike | None = None) -> ScanReport:
    """Test a scan against its own reconstruction, and name the likely causes of what is left.

    It finds wrong flats, a drifting beam, blank views, a missing logarithm or minus sign, swapped
    axes, a wrong centre of rotation and misaligned projections. ``from_scan`` runs it for you.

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
    align, remove_rings : Two of the remedies.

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
    values, weights = read_unchecked_data(engine, data, ray_weights, "data")
    if min(values.shape[:2]) < SMALLEST_SCAN:
        raise ValueError(
            f"`data` has the shape {values.shape}, too small to check; it needs {SMALLEST_SCAN} "
            f"views of {SMALLEST_SCAN} bins"
        )
    scan = coarse_scan_of(engine, values, weights)
    findings = _diagnose(engine, values, scan)
    figures: dict[str, Any] = {finding.kind: finding.figure for finding in findings}
    levels = levels_of(sample_of(values, weights))
    return ScanReport(
        findings={finding.kind: finding.message for finding in findings},
        excess=scan.fit.excess,
        noise=levels.noise,
        stripes=levels.stripes,
        bad_views=figures.get("views", []),
        air_level=figures.get("air", 0.0),
        centre_shift=figures.get("centre", 0.0),
        image=scan.fit.image,
        residual=scan.fit.residual,
    )


def findings_for(engine: Engine, data: Any) -> dict[str, str]:
    """Return only the `ScanReport.findings`, for data that are known to fit the operator."""
    if min(data.shape[:2]) < SMALLEST_SCAN:
        return {}
    findings = _diagnose(engine, data, coarse_scan_of(engine, data, None))
    return {finding.kind: finding.message for finding in findings}


def _diagnose(engine: Engine, data: Any, scan: CoarseScan) -> list[Finding]:
    geometry = engine.setup.geometry
    has_angles = geometry.motion_partition.ndim == 1 and not isinstance(geometry, VectorGeometry)
    angles = geometry.motion_grid.coord_vectors[0] if has_angles else None
    return diagnose(scan, lambda: misread_sinogram(data, angles))
