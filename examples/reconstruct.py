"""Reconstruct a scan directly, with CGLS and with total variation, and draw the results.

Without a file it simulates a noisy fan beam scan. docs/scans.md describes the files.
"""

from pathlib import Path
from typing import Any

import numpy as np
import odl
from pictures import figure, parser, save, show
from scan_file import read_scan

import odl_pixeldriven as pd
from odl_pixeldriven import exact


def simulated(pixels: int, pixel: str) -> tuple[pd.PixelDrivenRayTransform, Any]:
    space = odl.uniform_discr([-1, -1], [1, 1], (pixels, pixels), dtype="float32")
    if pixel == "sinc":  # it takes parallel beams only
        angles, bins = np.linspace(0, np.pi, pixels // 2, endpoint=False), space.partition.byaxis[0]
        A = pd.PixelDrivenRayTransform.from_angles(space, angles, bins, pixel=pixel, profile="box")
    else:
        A = pd.PixelDrivenFanbeam.from_paper(space, 4, 8, max(pixels // 2, 40), pixels, pixel=pixel)
    data = exact.sinogram(exact.shepp_logan(), A).data
    return A, data + np.random.default_rng(0).normal(0, 0.01 * data.max(), data.shape)


def measured(scan: dict[str, Any], args: Any) -> tuple[pd.PixelDrivenRayTransform, Any]:
    data, step, centre = scan["sinogram"], scan["bin_width"], scan["centre_bin"]
    _, count, rows = data.shape
    options = {key: scan[key] for key in ("src_radius", "det_radius") if key in scan}
    cone = bool(options) and (rows >= 8 or "centre_row" in scan)
    shrink = scan["src_radius"] / sum(options.values()) if options else 1

    # The rotation axis is at 0 on the detector.
    detector = odl.uniform_partition((-0.5 - centre) * step, (count - 0.5 - centre) * step, count)
    seen = 2 * max(centre, count - 1 - centre) + 1  # bins across the field of view
    seen = round(seen) if seen > 1.2 * count else count
    if not cone:
        pixels, half = args.pixels or seen, (args.width or seen * step * shrink) / 2
        space = odl.uniform_discr([-half] * 2, [half] * 2, [pixels] * 2, dtype="float32")
        data = data[..., 0]
    else:
        # A solver needs voxels for all that the rays cross, so the volume is wider than the field
        # of view, and as tall as the cone at its far side. Slightly coarser voxels pay for that.
        usual = max(int(seen * 2**0.5 / 1.25) // 16 * 16, 16)
        pixels, half = args.pixels or usual, (args.width or usual * 1.25 * step * shrink) / 2
        level = scan.get("centre_row", (rows - 1) / 2)
        ends = (np.array([-0.5, rows - 0.5]) - level) * step
        voxel = 2 * half / pixels
        low, high = np.trunc(ends * shrink * (1 + half / scan["src_radius"]) / voxel)
        slices = max(int(high - low), 1)
        corners = [-half, -half, low * voxel], [half, half, (low + slices) * voxel]
        space = odl.uniform_discr(*corners, (pixels, pixels, slices), dtype="float32")
        detector = detector.append(odl.uniform_partition(*ends, rows))
        cos, sin = (f(np.deg2rad(scan.get("roll_deg", 0))) for f in (np.cos, np.sin))
        options["det_axes_init"] = [(cos, 0, sin), (-sin, 0, cos)]
    options |= {"pixel": args.pixel, "profile": "box" if args.pixel == "sinc" else None}
    angles = scan["angles_deg"]
    return pd.PixelDrivenRayTransform.from_angles(
        space, angles, detector, degrees=True, **options
    ), data


def main() -> None:
    options = parser(__doc__, "reconstruction.png")
    options.add_argument("scan", nargs="?", type=Path, help="a measured scan, as .npz")
    options.add_argument("--pixels", type=int, help="per side of the image")
    options.add_argument("--width", type=float, help="of the image, in the scan's unit")
    options.add_argument(
        "--weight", type=float, default=5e-4, help="of TV (5e-4): more is smoother"
    )
    options.add_argument("--pixel", default="auto", choices=["auto", "point", "area", "sinc"])
    options.add_argument("--trust", action="store_true", help="skip the checks of unit and order")
    args = options.parse_args()

    if args.scan:
        A, sinogram = measured(read_scan(args.scan, trust=args.trust), args)
    else:
        A, sinogram = simulated(args.pixels or (32 if args.quick else 320), args.pixel)
    data, solid = A.range.element(sinogram.astype("float32")), A.domain.ndim == 3
    print(A)

    images = {}
    try:
        images["FDK" if solid else "FBP"] = pd.fbp_op(A, filter_type="Shepp-Logan")(data)
    except ValueError as error:
        print(f"No direct reconstruction: {error}")

    images["CGLS"], steps = A.domain.zero(), 10 if solid else 20
    odl.solvers.conjugate_gradient_normal(A, images["CGLS"], data, niter=steps)
    residual = np.linalg.norm((A(images["CGLS"]) - data).data) / np.linalg.norm(data.data)
    print(f"CGLS: relative residual {residual:.4f} after {steps} steps")

    weight, steps = args.weight / 5e-4, 2 if args.quick else 50 if solid else 150
    images["TV"] = pd.reconstruct_tv(A, data, weight, steps=steps, progress=True)

    canvas, axes = figure(3 if solid else 1, len(images), (4.2, 4.2))
    greys = {"vmin": 0, "vmax": np.quantile(images["CGLS"].data, 0.997) if args.scan else 0.5}
    for panels, (name, image) in zip(
        np.reshape(axes, (-1, len(images))).T, images.items(), strict=True
    ):
        if not solid:
            show(panels[0], image, name, **greys)
            continue
        for panel, axis in zip(panels, (2, 1, 0), strict=True):
            section = image.data.take(int(image.shape[axis] * (0.7 if axis == 2 else 0.5)), axis)
            show(panel, section, f"{name}, across {'xyz'[axis]}", **greys)
    save(canvas, args.output)


if __name__ == "__main__":
    main()
