"""Reading a scan from an .npz file, as docs/scan-files.md describes it, or naming what is wrong."""

import difflib
import re
import sys
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import odl_pixeldriven as pd

SCALARS = "bin_width", "centre_bin", "src_radius", "det_radius", "centre_row", "roll_deg"
FRAMES = "sinogram", "counts", "flats", "darks"
KEYS = *FRAMES, "angles_deg", *SCALARS
#: The findings of `check_scan` which say that the numbers are not what their keys say.
MISREAD = "radians", "order", "logarithm", "sign"
#: How other programs call a fan's distances.
DISTANCES = (
    r"rad(?!ian)|dist|source|src|origin|focus|magnif|^(s[aodi]d|[oa]dd|d(so|sd|od)|f[od]d|sid)($|_)"
)


def open_scan(
    path: Path, *, trust: bool = False, row: int | None = None, **options: Any
) -> tuple[pd.PixelDrivenRayTransform, NDArray]:
    """Return a file's operator and line integrals, or exit with the cause.

    With `trust`, signs of a wrong unit, sign or order do not stop it. With a `row`, only that
    slice of a parallel volume is taken.
    """
    try:
        scan = _entries(path)
        data, angles = _line_integrals(scan), scan["angles_deg"].squeeze().astype(float)
        if angles.ndim != 1 or len(data) != len(angles):
            raise ValueError(
                f"the views have the shape {data.shape}, `angles_deg` has {angles.shape}; store "
                "one angle per view, and the views as (view, bin) or (view, bin, row)"
            )
        if row is not None:
            if data.ndim < 3 or "src_radius" in scan or not 0 <= row < data.shape[2]:
                raise ValueError(f"it has no row {row} of a parallel volume; leave out --row")
            data = data[:, :, row]
            scan = {key: x for key, x in scan.items() if key not in ("centre_row", "roll_deg")}
        options |= {key: scan[key] for key in SCALARS if key in scan}
        if "roll_deg" in options:
            options["roll"] = np.deg2rad(options.pop("roll_deg"))
        A, report = _checked_operator(data, angles, options)
        misread = [report.findings[kind] for kind in MISREAD if kind in report.findings]
        if misread and not trust:
            raise ValueError(f"{misread[0]} Pass --trust if the file is right as it is.")
    except ValueError as error:
        sys.exit(f"{path}: {error}")
    panel, step = A.geometry.det_partition, A.vectors.u[0]
    roll = np.rad2deg(np.arcsin(step[2:].sum() / np.linalg.norm(step)))
    centre = -panel.min_pt[0] / panel.cell_sides[0] - 0.5
    print(f"The axis is at bin {centre:.2f}, rolled by {roll:.2f}°")
    if not np.allclose(np.rad2deg(A.angles), angles):
        print("The scan turned the other way than `angles_deg` say, so they are negated")
    print(report)
    return A, data


def _checked_operator(
    data: NDArray, angles: NDArray, options: dict[str, Any]
) -> tuple[pd.PixelDrivenRayTransform, pd.ScanReport]:
    from_scan = partial(pd.PixelDrivenRayTransform.from_scan, data, angles, degrees=True, **options)
    try:
        A = from_scan(check=False)
    except ValueError:
        A = from_scan()  # it fails again, and names the likely cause too
    return A, pd.check_scan(A, data)


def _entries(path: Path) -> dict[str, Any]:
    try:
        with np.load(path) as file:
            names, scan = list(file), {key: file[key] for key in KEYS if key in file}
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"it cannot be read ({error}); write it with numpy.savez") from None
    _check_names(
        [name for name in names if name not in KEYS], [key for key in KEYS if key not in scan]
    )
    if ("sinogram" in scan) == ("counts" in scan) or "angles_deg" not in scan:
        raise ValueError(
            "it needs `angles_deg`, and either `sinogram` or `counts`; see docs/scan-files.md"
        )
    if "src_radius" in scan and "bin_width" not in scan:
        raise ValueError("it lacks `bin_width`, which a fan needs, in the unit of its radii")
    for key, values in scan.items():
        if values.dtype.kind not in "iuf":
            raise ValueError(f"`{key}` has the dtype {values.dtype}; store real numbers")
        if key not in FRAMES[1:] and not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
            raise ValueError(f"`{key}` holds NaN or infinity at {where}; fill in a finite value")
        if key in SCALARS and values.size != 1:
            raise ValueError(f"`{key}` has the shape {values.shape}; store one number")
    return scan | {key: float(scan[key].item()) for key in SCALARS if key in scan}


def _check_names(unknown: list[str], missing: list[str]) -> None:
    for name in unknown:
        meant = difflib.get_close_matches(name.lower(), missing, 1, 0.65)
        if "src_radius" in missing and re.search(DISTANCES, name.lower()):
            meant = meant or ["src_radius` and `det_radius"]
        if meant:
            raise ValueError(f"it has the unknown key `{name}`; was `{meant[0]}` meant?")
    if unknown:
        print(f"Ignoring the keys {', '.join(f'`{name}`' for name in unknown)}")


def _line_integrals(scan: dict[str, Any]) -> NDArray:
    if "counts" in scan:
        data = pd.line_integrals(scan["counts"], scan.get("flats"), scan.get("darks"))
    elif unused := [key for key in FRAMES[2:] if key in scan]:
        raise ValueError(f"it has `{unused[0]}` beside `sinogram`; store raw frames as `counts`")
    else:
        data = scan["sinogram"].astype("float32")
    if data.ndim not in (2, 3) or not data.size:
        raise ValueError(
            f"`sinogram` has the shape {data.shape}; store (view, bin) or (view, bin, row)"
        )
    return data[..., 0] if data.shape[2:] == (1,) else data
