"""The time from a sinogram to its TV image, beside a git commit. Each side is a process.

Run as a script, this is such a process: it prints the seconds for the scan that it is given.
"""

import os
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from commits import ROOT, checked_out
from problems import QUICK
from timing import duration, table

import odl_pixeldriven as pd
from odl_pixeldriven import exact

#: The bins, the views, and the object's width in detectors.
SLICES = {
    "twice as wide as the detector, 512², 400 views": (512, 400, 2),
    "1024², 800 views": (1024, 800, 1),
    "1536², 1,100 views": (1536, 1100, 1),
}
#: The voxels along each side, the views, the panel's roll, and the fraction of dead pixels.
CONES = {
    "rolled cone, 96³, 300 views": (96, 300, 0.02, 0),
    "cone with dead pixels, 128³, 300 views": (128, 300, 0, 0.002),
}
#: The weight of each measured scan. With None, each side takes its own automatic one.
MEASURED = {"walnut": 0.4, "tooth": 0.5, "dendrite": None, "cylinder": 2.0}


def _operator(data: Any, angles: Any, **scanner: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return pd.PixelDrivenRayTransform.from_scan(data, angles, degrees=True, **scanner)


def _problem(name: str, folder: str) -> tuple[Any, Any, Any]:
    rng = np.random.default_rng(0)
    if name in MEASURED:
        scan = np.load(Path(folder) / f"{name}.npz")
        keys = "bin_width", "src_radius", "det_radius", "centre_bin", "centre_row"
        scanner = {key: float(scan[key]) for key in keys if key in scan}
        if "roll_deg" in scan:
            scanner["roll"] = np.deg2rad(float(scan["roll_deg"]))
        data = scan["sinogram"].astype("float32")
        return _operator(data, scan["angles_deg"], **scanner), data, MEASURED[name] or "auto"
    if name in CONES:
        n, views, roll, _ = CONES[name]
        scanner = {"src_radius": 400, "det_radius": 0, "centre_bin": (n - 1) / 2, "reversed": False}
        A = _operator(np.zeros((views, n, n)), np.arange(views) * 360 / views, roll=roll, **scanner)
        x, y, z = A.domain.meshgrid
        ball = x * x + y * y + z * z < (5 * n / 12) ** 2
        clean = A(1.0 * ball * (np.sin(x / 5) * np.cos(z / 4) < 0.5)).data
    else:
        bins, views, width = (32, 20, 1) if QUICK else SLICES[name]
        angles, scanner = np.arange(views) * 180 / views, {"bin_width": 2 / bins / width}
        A = _operator(np.zeros((views, bins)), angles, centre_bin=(bins - 1) / 2, **scanner)
        spots = zip(rng.uniform(-0.5, 0.8, 25), rng.uniform(-0.5, 0.5, (25, 2)), strict=True)
        phantom = [*exact.disc(0.9), *(exact.Ellipse(v, (0.05, 0.08), c) for v, c in spots)]
        clean = exact.sinogram(phantom, A, average=False).data
    return A, rng.normal(clean, 0.01 * clean.max()).astype("float32"), 1.5


def seconds_for(name: str, folder: str) -> float:
    """Return the least of a few times, after a short call that compiles."""
    A, data, weight = _problem(name, folder)
    options: dict[str, Any] = {"margin": "auto"}
    if name in CONES and CONES[name][3]:
        options["ray_weights"] = np.random.default_rng(1).random(data.shape[1:]) > CONES[name][3]
    times: list[float] = []
    with warnings.catch_warnings(action="ignore"):
        pd.reconstruct_tv(A, data, weight, steps=1, **options)
        while not times or (not QUICK and (len(times) < 2 or sum(times) < 3)):
            start = time.perf_counter()
            pd.reconstruct_tv(A, data, weight, **options)
            times.append(time.perf_counter() - start)
    return min(times)


def time_to_image(commit: str | None, scans: Path | None) -> None:
    names = list(SLICES)[:1] if QUICK else [*(MEASURED if scans else ()), *SLICES, *CONES]
    with ExitStack() as stack:
        other = commit and stack.enter_context(checked_out(commit))

        def in_process(name: str, folder: Path) -> float:
            command = [sys.executable, __file__, name, str(scans)]
            return float(
                subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
            )

        def row(name: str) -> list[str]:
            seconds = seconds_for(name, "") if QUICK else in_process(name, ROOT)
            ratio = [f"{in_process(name, other) / seconds:.2f}×"] if other else []
            return [name, duration(seconds), *ratio]

        head = ["", "time", *([f"speed-up over {commit}"] if commit else [])]
        table('`reconstruct_tv` with `margin="auto"`', head, map(row, names))


if __name__ == "__main__":
    print(seconds_for(*sys.argv[1:3]))
