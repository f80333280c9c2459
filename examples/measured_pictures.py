"""Draw measured slices by FBP, and by total variation after `remove_rings`.

Without files it simulates a scan. docs/scan-files.md describes the files.
"""

from pathlib import Path
from typing import Any

import numpy as np
from pictures import figure, parser, save, show
from scan_file import open_scan

import odl_pixeldriven as pd


def simulated(pixels: int) -> tuple[pd.PixelDrivenRayTransform, Any]:
    angles, scanner = np.arange(180), {"bin_width": 2 / pixels, "centre_bin": (pixels - 1) / 2}
    A = pd.PixelDrivenRayTransform.from_scan(
        np.zeros((180, pixels)), angles, degrees=True, **scanner
    )
    rng = np.random.default_rng(0)
    data = pd.exact.sinogram(pd.exact.shepp_logan(), A).data
    return A, rng.normal(data, 0.002) + rng.normal(0, 0.005, pixels)


def main() -> None:
    options = parser(__doc__, "measured.png")
    options.add_argument("scans", nargs="*", type=Path, help="measured scans, as .npz")
    options.add_argument("--zoom", type=float, nargs="+", help="for each scan, by default 1")
    args = options.parse_args()
    scans = {}
    for path in args.scans:
        with np.load(path) as file:
            is_volume = file["sinogram" if "sinogram" in file else "counts"].ndim == 3
        scans[path.stem] = open_scan(path, row=0 if is_volume else None)
    scans = scans or {"simulation": simulated(48 if args.quick else 256)}

    canvas, axes = figure(2, len(scans), (4, 4.2))
    zooms = args.zoom or [1] * len(scans)
    for (name, (A, data)), zoom, panels in zip(
        scans.items(), zooms, np.reshape(axes, (2, -1)).T, strict=True
    ):
        border = round(A.domain.shape[0] * (1 - 1 / zoom) / 2)
        middle = (slice(border, -border or None),) * 2
        direct = pd.fbp_op(A, "edge", "Shepp-Logan")(data).data[middle]
        image = pd.reconstruct_tv(A, pd.remove_rings(A, data), "auto", margin="auto").data[middle]
        for panel, values, title in zip(
            panels, (direct, image), ("FBP", "rings removed, TV"), strict=True
        ):
            shift = np.median(values) - np.median(image)  # a truncated scan leaves a constant open
            show(
                panel,
                values - shift,
                f"{name}: {title}",
                vmin=0,
                vmax=1.1 * np.quantile(image, 0.995),
            )
    save(canvas, args.output)


if __name__ == "__main__":
    main()
