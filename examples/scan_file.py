"""Reading a scan from an .npz file, as docs/scans.md describes it, or naming what is wrong."""

import difflib
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import odl_pixeldriven as pd

SCALARS = "bin_width", "centre_bin", "src_radius", "det_radius", "centre_row", "roll_deg"
KEYS = "sinogram", "angles_deg", *SCALARS


def read_scan(path: Path, *, trust: bool = False) -> dict[str, Any]:
    """Return a file's checked entries, with the axis found if it is missing.

    With `trust`, the numbers are not searched for signs of a wrong unit or order.
    """
    try:
        scan = _entries(path)
        if not trust and (fault := _suspicion(scan["sinogram"], scan["angles_deg"])):
            raise ValueError(f"{fault} (or pass --trust if it is right as it is)")
        if "centre_bin" not in scan:
            _add_axis(scan)
    except ValueError as error:
        sys.exit(f"{path}: {error}")
    return scan


def _entries(path: Path) -> dict[str, Any]:
    try:
        with np.load(path) as file:
            names, scan = list(file), {key: file[key] for key in KEYS if key in file}
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"it cannot be read ({error}); write it with numpy.savez") from None
    missing = [key for key in KEYS if key not in scan]
    for name in (name for name in names if name not in KEYS):
        meant = difflib.get_close_matches(name.lower(), missing, 1, 0.65)
        if "src_radius" in missing and re.search(
            "rad(?!ian)|dist|^(sod|sdd|odd|dso|dsd)$", name.lower()
        ):
            meant = meant or ["src_radius` and `det_radius"]
        if meant:
            raise ValueError(f"it has the unknown key `{name}`; was `{meant[0]}` meant?")
    if lacking := [key for key in KEYS[:3] if key in missing]:
        raise ValueError(f"it lacks {lacking}; docs/scans.md lists the keys of a scan")
    if ("src_radius" in scan) != ("det_radius" in scan):
        raise ValueError("it has only one of `src_radius` and `det_radius`; a fan needs both")
    for key, values in scan.items():
        if values.dtype.kind not in "iuf":
            raise ValueError(f"`{key}` has the dtype {values.dtype}; store real numbers")
        if not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist()
            raise ValueError(f"`{key}` holds NaN or infinity at {where}; fill in a finite value")
        if key in SCALARS and values.size != 1:
            raise ValueError(f"`{key}` has the shape {values.shape}; store one number")
    scan |= {key: float(scan[key].item()) for key in SCALARS if key in scan}
    if min(scan["bin_width"], scan.get("src_radius", 1)) <= 0 or scan.get("det_radius", 0) < 0:
        raise ValueError("`bin_width` and the radii must be positive; negate the angles instead")
    data, angles = scan["sinogram"], scan["angles_deg"].squeeze()
    if angles.ndim != 1 or data.ndim not in (2, 3) or len(data) != len(angles) or not data.size:
        raise ValueError(
            f"`sinogram` has the shape {data.shape} and `angles_deg` has {angles.shape}; store one "
            "angle per view, and the sinogram as (view, bin) or (view, bin, row)"
        )
    return scan | {
        "sinogram": np.atleast_3d(data).astype("float32"),
        "angles_deg": angles.astype(float),
    }


def _suspicion(data: NDArray, angles: NDArray) -> str | None:
    """Return the first sign that the numbers are not what their keys say."""
    span = np.ptp(angles)
    half_turns = np.array([span, span + span / max(len(angles) - 1, 1)]) / np.pi
    if span < 7 or (span < 70 and np.abs(half_turns - half_turns.round()).min() < 1e-3):
        return f"`angles_deg` span only {span:.3g}, so they look like radians; use numpy.rad2deg"
    # Each view of a row sums to about the same, while its bins change as the object turns.
    if data.shape[2] > 1 and _change(data.mean(axis=1)) > 1.5 * _change(data.mean(axis=2)):
        return "`sinogram` looks ordered (view, row, bin); store sinogram.transpose(0, 2, 1)"
    plane = data.mean(axis=2)
    if plane.shape[0] == plane.shape[1] and plane.mean(axis=1).std() > 2 * plane.mean(axis=0).std():
        return "`sinogram` looks ordered (bin, view); store its transpose"
    profile = plane.mean(axis=0)
    dimmer, brighter = sorted(profile[[0, -1]])
    if brighter > max(0.85 * profile.max(), profile.mean()) and dimmer > 0.15 * brighter:
        return (
            "`sinogram` is brightest at its edges, so it looks like counts; store "
            "-log((counts - dark) / (flat - dark))"
        )
    return None


def _change(lines: NDArray) -> float:
    """Return how much lines change from view to view, apart from flicker."""
    return float((lines - lines.mean(axis=1, keepdims=True)).std(axis=0).mean())


def _add_axis(scan: dict[str, Any]) -> None:
    lengths = {key: scan[key] for key in ("bin_width", "src_radius", "det_radius") if key in scan}
    axis = pd.find_axis(scan["sinogram"], scan["angles_deg"], degrees=True, **lengths)
    above = scan.get("centre_row", middle := (scan["sinogram"].shape[2] - 1) / 2) - middle
    scan["centre_bin"] = axis.centre_bin + above * np.tan(axis.roll)
    scan.setdefault("roll_deg", float(np.rad2deg(axis.roll)))
    print(f"Found the axis at bin {scan['centre_bin']:.2f}, rolled by {np.rad2deg(axis.roll):.2f}°")
    if axis.reversed:
        print("The scan turned the other way than `angles_deg` say, so they are negated")
        scan["angles_deg"] = -scan["angles_deg"]
